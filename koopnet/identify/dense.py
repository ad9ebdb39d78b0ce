"""Dense laws in many variables, in which every variable acts on every other.

Screening looks for a few strong terms, and finds none where each of hundreds is weak. But a pairwise coupling is a
function of the variable that it acts on times a function of one other, and those candidates grow only as d.
"""

from dataclasses import replace

from koopnet.identify import budget
from koopnet.identify.matching import IntegralMatching
from koopnet.identify.parameters import Entries
from koopnet.identify.prior import keys_of
from koopnet.identify.refined import Matched
from koopnet.identify.starts import Starts


def dense_law(starts: Starts) -> Matched | None:
    """Integral matching on all pairwise couplings, if on average an equation then holds half of the variables."""
    problem, data, dictionary = starts.problem, starts.data, starts.dictionary
    if starts.libraries or problem.prior.restricted:
        return None
    factors = [term[0] for term in dictionary.up_to(1) if term]
    offers = [
        [(), *((f,) for f in factors), *dictionary.up_to(min(2, starts.top), [i])[1:]]
        + [tuple(sorted([own, f])) for own in factors if own[0] == i for f in factors if f[0] != i and starts.top > 1]
        for i in range(data.states)
    ]
    offers = [list(dict.fromkeys(terms)) for terms in offers]
    library = problem.prior.library(offers)
    widest, rows = max(map(len, library)), int(budget.STORED / len({term for _, term in keys_of(library)}))
    every = -(-len(data.steps) // rows)
    if len(data.steps) / every / data.lag < 2 * widest or (every > 1 and data.lag > 1):
        return None
    problem = replace(problem, data=replace(data, every=every))
    matching, entries, error = IntegralMatching(problem, library, dense=True), Entries(), 1.0
    for rounds in (1, 20):
        match = matching.run(entries, error, rounds)
        entries, error = match.theta.entries, match.typical
        problem.trace.note(
            "integral matching on all pairwise couplings", f"{len(match.theta)} terms, residual {match.error:.2g}"
        )
        if len({(i, v) for i, term in entries for v, _ in term}) < data.states**2 / 2:
            return None
    if not starts.complete(match) and starts.first[1].error < 1.5 * match.error:
        return None  # the many terms only take up what a sparse law explains as well
    own = tuple(tuple(term for term in terms if (i, term) in entries) for i, terms in enumerate(library))
    return Matched(problem, replace(match, library=own), "integral matching on all pairwise couplings")
