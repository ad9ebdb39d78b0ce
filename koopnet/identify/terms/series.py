"""Sums that look like the truncated series of another function."""

import numpy as np

from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import ATOM, Term, divisors
from koopnet.identify.candidates.candidate import Candidate
from koopnet.identify.terms.selection import subsets_of

# The terms of a series fade into the misfit. A sum is no series if all weights are this many standard errors from 0.
SHARP, SHARP_IF_CLEAN = 1e3, 1e5
# A sum of this many weights and constants can mimic most smooth functions.
LONG = 8


def series_like(candidate: Candidate) -> list[int]:
    """List the equations with successive powers, down to terms that the data barely determine."""
    theta, dictionary = candidate.theta, candidate.prior.dictionary
    rows = [
        i
        for i in range(candidate.problem.data.states)
        if _builds_up([term for row, term in theta.free_weights if row == i], dictionary)
    ]
    if not rows or not np.isfinite(candidate.fit.score):
        return []
    if not candidate.complete:  # standard errors mean little under a systematic misfit
        return rows
    return _blurred(candidate, rows)


def patchworks(candidate: Candidate) -> list[int]:
    """List the equations that match clean data by a long sum of non-polynomial terms, which may also be a series."""
    theta, atoms, rows = candidate.theta, candidate.prior.dictionary.atoms, []
    for i in range(candidate.problem.data.states if atoms and candidate.numerical else 0):
        terms = [term for row, term in theta.free_weights if row == i]
        own = {atoms[k] for term in terms for v, k in term if v == ATOM}
        rows += [i] * (bool(own) and len(terms) + len({k for atom in own for k in atom.constants}) >= LONG)
    return _blurred(candidate, rows) if rows else []


def _blurred(candidate: Candidate, rows: list[int]) -> list[int]:
    """Return those of these equations that have a weight which is not sharply determined."""
    theta = candidate.theta
    wide = subsets_of(candidate.likelihood, candidate.fit, () if candidate.fit.exact else candidate.library)
    blurred = np.abs(theta.values) < (SHARP_IF_CLEAN if candidate.numerical else SHARP) * np.linalg.norm(
        wide.spread(theta), axis=1
    )
    return [i for i in rows if blurred[candidate.prior.groups(theta) == i].any()]


def _builds_up(terms: list[Term], dictionary: Dictionary) -> bool:
    """Whether a term with a power has two divisors among the others; from the third degree on, one is enough."""
    plain = {term for term in terms if ATOM not in dict(term)}
    return any(
        len(plain.intersection(divisors(term, dictionary.bases))) > (1 if dictionary.degree(term) > 2 else 2)
        for term in plain
        if dictionary.degree(term) > len(term)
    )
