"""Sums that look like the truncated series of another function."""

import numpy as np

from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import ATOM, Term, divisors
from koopnet.identify.candidate import Refined
from koopnet.identify.terms.selection import candidates

# A series fades into the misfit. Where every weight is this many standard errors from zero, the sum has a real end.
SHARP, SHARP_IF_CLEAN = 1e3, 1e5
# A sum of this many weights and constants can mimic most smooth functions.
LONG = 8


def series_like(found: Refined) -> list[int]:
    """The equations in which powers build on each other, down to terms that the data barely show."""
    theta, dictionary = found.theta, found.problem.prior.dictionary
    rows = [
        i
        for i in range(found.problem.data.states)
        if _builds_up([term for row, term in theta.keys if row == i], dictionary)
    ]
    if not rows or not np.isfinite(found.fit.score):
        return []
    if not found.complete:  # beside a misfit, standard errors mean little
        return rows
    return _blurred(found, rows)


def patchworks(found: Refined) -> list[int]:
    """The equations that match clean data by a long sum with atoms, which is then a series of another kind."""
    theta, atoms, rows = found.theta, found.problem.prior.dictionary.atoms, []
    for i in range(found.problem.data.states if atoms and found.numerical else 0):
        terms = [term for row, term in theta.keys if row == i]
        own = {atoms[k] for term in terms for v, k in term if v == ATOM}
        rows += [i] * (bool(own) and len(terms) + len({k for atom in own for k in atom.constants}) >= LONG)
    return _blurred(found, rows) if rows else []


def _blurred(found: Refined, rows: list[int]) -> list[int]:
    """Those of these equations that have a weight which is not sharp."""
    theta = found.theta
    wide = candidates(found.likelihood, found.fit, () if found.fit.exact else found.library)
    blurred = np.abs(theta.values) < (SHARP_IF_CLEAN if found.numerical else SHARP) * np.linalg.norm(
        wide.spread(theta), axis=1
    )
    return [i for i in rows if blurred[theta.rows == i].any()]


def _builds_up(terms: list[Term], dictionary: Dictionary) -> bool:
    """Whether a term with a power has two divisors among the others; from the third degree on, one is enough."""
    plain = {term for term in terms if ATOM not in dict(term)}
    return any(
        len(plain.intersection(divisors(term, dictionary.bases))) > (1 if dictionary.degree(term) > 2 else 2)
        for term in plain
        if dictionary.degree(term) > len(term)
    )
