"""How far the answer to a query can be trusted: terms that were no candidates, noise in the rows, standard errors."""

from collections.abc import Sequence

import numpy as np

from koopnet.dictionary.terms import Equations, Term
from koopnet.errors import KoopnetError, listing
from koopnet.koopman.estimation import guards
from koopnet.koopman.estimation.amuset import TOLERATED_INFLUENCE, Estimate
from koopnet.koopman.estimation.uncertainty import column_gains
from koopnet.koopman.reading import queries


def candidates(estimate: Estimate, row: Term) -> frozenset[Term] | None:
    """The terms whose weights in this row were estimated. None if the data chose among all terms."""
    frame, local = estimate.frame, estimate.local
    if local is not None:
        derived = estimate.standard.dictionary.degree(row) > 1
        return None if local.searched or derived else local.terms
    if frame.rank > len(frame.terms) + estimate.learned:
        return None
    probes = guards.probe_factors(estimate.standard.dictionary, estimate.inputs) if estimate.learned_rows else []
    return None if any(row == (probes[k],) for k in estimate.learned_rows) else frame.held


def never_candidates(estimate: Estimate, rows: Sequence[Term], terms: Sequence[Term]) -> list[str]:
    """A warning if the frame gave some of these coefficients no chance."""
    if not any(known := [candidates(estimate, row) for row in rows]):
        return []
    dictionary = estimate.standard.dictionary
    held = next(filter(None, known))
    if not (absent := [term for term in terms if term not in held]):
        return []
    closed = [dictionary.label(row) for row, own in zip(rows, known, strict=True) if own]
    degree = max(map(dictionary.degree, absent))
    search = "" if estimate.stochastic else ", or learn=True to search all terms for the variables' rows"
    return [
        f"{listing(map(dictionary.label, absent), 4)} was never a candidate in the row of {listing(closed, 4)}: the "
        f"frame does not hold it, so the coefficient is no estimate, even if it is zero. Pass keep_degree={degree}"
        f"{search}."
    ]


def forgotten_share(estimate: Estimate) -> list[str]:
    """A warning if the equations rest on modes that hold only noise, about which the spectrum does not warn."""
    doubtful = guards.near_cut(estimate.log, estimate.dt)
    if estimate.local is not None or not estimate.process.forgetful or not doubtful.any():
        return []
    probes = guards.probes(estimate.standard, estimate.frame, estimate.inputs)[1]
    if (share := guards.influence(estimate.log, estimate.reduced, probes, doubtful)) <= TOLERATED_INFLUENCE:
        return []
    return [
        f"modes that die out within a step, or suffer aliasing, carry up to {share:.0%} of the equations, and their "
        "rates are not known. The slow modes are not affected. For equations, sample more finely or lower keep_degree."
    ]


def standard_errors(estimate: Estimate, terms: Sequence[Term]) -> np.ndarray:
    """(states, len(terms)), of the coefficients of these terms in the equations."""
    if (local := estimate.local) is not None and local.errors:  # a term outside its cone has no error
        return np.array([[local.errors[cone.entry].get(term, np.nan) for term in terms] for cone in local.drifts])
    rows = queries.row_vectors(estimate, queries.state_rows(estimate))[0]
    if estimate.row_noise is None:
        raise KoopnetError(
            "this generator has no error estimate: it has keep_degree=0, or comes from koopnet.fit or a file of "
            "version 1. Use the model's standard_errors(), or estimate_generator with keep_degree ≥ 1."
        )
    units = np.abs(np.sum(rows * guards.probes(estimate.standard, estimate.frame, estimate.inputs)[1], axis=1))
    gains = column_gains(estimate.reduced, queries.column_vectors(estimate, terms))
    with np.errstate(invalid="ignore"):
        return np.where(gains > 0, np.outer(units * estimate.row_noise, gains), np.inf)


def errors_of(estimate: Estimate, equations: Equations) -> dict[str, dict[str, float]]:
    """The standard error of each coefficient in these equations."""
    dictionary = estimate.standard.dictionary
    slots = {term: slot for slot, term in enumerate(sorted({term for row in equations.values() for term in row}))}
    errors = standard_errors(estimate, [dictionary.parse(term) for term in slots]).tolist()
    return {name: {t: errors[dictionary.variable(name)][slots[t]] for t in row} for name, row in equations.items()}
