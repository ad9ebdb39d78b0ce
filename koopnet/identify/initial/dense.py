"""Dense laws in many variables, in which every variable acts on every other.

Screening looks for a few strong terms, and finds none where each of hundreds is weak. But a pairwise coupling is a
function of the variable that it acts on times a function of one other, and those candidates grow only as d.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from koopnet.dictionary.terms import Term
from koopnet.identify.initial.matching import IntegralMatching, Match
from koopnet.identify.initial.starts import Starts
from koopnet.statespace import budget
from koopnet.statespace.inference.problem import Problem
from koopnet.statespace.model.parameters import Entries, Parameters
from koopnet.statespace.model.prior import Offers

NAME = "integral matching on all pairwise couplings"
# This many equations are tried first. The rest follow only if these use this fraction of the variables on average.
PROBED, PROBED_SHARE = 8, 0.3
# A law is probably sparse if a few terms explain this fraction of the rates' variance. That is confirmed if its
# residual is below this many standard deviations.
SPARSE_SHARE, NEGLIGIBLE = 0.9, 1e-7


def _couplings(starts: Starts, equations: Iterable[int]) -> Offers:
    """Return the pairwise couplings as candidate terms for these equations. The other equations get no terms."""
    dictionary = starts.dictionary
    factors = [term[0] for term in dictionary.up_to(1) if term]
    offers: list[Iterable[Term]] = [()] * starts.data.states
    for i in equations:
        own = [factor for factor in factors if factor[0] == i and starts.top > 1]
        products = (tuple(sorted([first, second])) for first in own for second in factors if second[0] != i)
        offers[i] = dict.fromkeys([(), *((f,) for f in factors), *dictionary.up_to(min(2, starts.top), [i]), *products])
    return starts.prior.offers(offers)


def _couples(theta: Parameters) -> int:
    return len({(i, variable) for i, term in theta.weights for variable, _ in term})


def _explains_as_well(screened: Match, dense: Match, states: int) -> bool:
    """Say whether the screened law fits as well as the dense one. It gets a margin only if it is itself sparse."""
    sparse = _couples(screened.theta) < PROBED_SHARE * states**2
    return screened.error < (1.5 if sparse else 1.0) * dense.error


def dense_law(starts: Starts) -> tuple[Problem, Match] | None:
    """Fit all pairwise couplings by integral matching. Return None unless the mean equation uses half the variables."""
    problem, data, dictionary = starts.problem, starts.data, starts.dictionary
    if starts.libraries or (problem.prior.max_terms or data.states) < data.states / 2:
        return None
    probed = np.random.default_rng(0).permutation(data.states)[:PROBED].tolist()
    library = _couplings(starts, probed)
    every = -(-len(data.steps) // max(int(budget.STORED / dictionary.count(min(2, starts.top))), 1))
    if len(data.steps) / every / data.lag < 2 * max(map(len, library)) or (every > 1 and data.lag > 1):
        problem.trace.skip(NAME, "there are too few steps or too many terms")
        return None
    problem = replace(problem, data=replace(data, every=every))
    matching = IntegralMatching(problem, library, dense=True)
    first = matching.refitted(*matching.evaluate(problem.prior.parameters({}), 1.0), select=True)
    if _couples(first) < PROBED_SHARE * len(probed) * data.states:
        return None
    # On clean data the error of straight paths makes any term significant, so a likely sparse law is tried first.
    if starts.screened_share(probed) > SPARSE_SHARE and starts.first[1].error < NEGLIGIBLE:
        return None
    library = _couplings(starts, range(data.states))
    matching, entries, error = IntegralMatching(problem, library, dense=True), Entries(), 1.0
    for rounds in (1, 20):
        match = matching.run(entries, error, rounds)
        entries, error = match.theta.entries, match.typical
        problem.trace.note(NAME, f"{len(match.theta)} terms, residual {match.error:.2g}")
        if _couples(match.theta) < data.states**2 / 2:
            return None
    if not starts.complete(match) and _explains_as_well(starts.first[1], match, data.states):
        return None
    own = tuple(tuple(term for term in terms if (i, term) in entries) for i, terms in enumerate(library))
    return problem, replace(match, offers=own)
