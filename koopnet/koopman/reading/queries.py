"""Many entries of L at once, and functions of the state, from sweeps through the frame."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from koopnet.checks import points
from koopnet.data.pairs import embedded
from koopnet.data.pod import is_field
from koopnet.dictionary.terms import Term
from koopnet.errors import KoopnetError, listing
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.koopman.estimation.cones import Local
from koopnet.koopman.estimation.guards import OUTSIDE_FRAME, TOLERATED_MISFIT
from koopnet.koopman.estimation.moments import block_size
from koopnet.koopman.estimation.reduced import Reduced
from koopnet.koopman.reading.local_operator import LocalOperator
from koopnet.koopman.reading.network import Trains
from koopnet.train.frame import Frame
from koopnet.train.search import distance


def _digits(estimate: Estimate, terms: Sequence[Term]) -> np.ndarray:
    dictionary = estimate.standard.dictionary
    return np.array([dictionary.digits(term) for term in terms], dtype=int).reshape(len(terms), len(dictionary.names))


def row_vectors(estimate: Estimate, rows: Sequence[Term]) -> tuple[np.ndarray, list[str]]:
    """The upper train at these rows, (len(rows), r), and a warning if the frame does not hold them all."""
    digits = _digits(estimate, rows)
    factors = [inverse[digits[:, i]].T for i, (_, inverse) in enumerate(estimate.standard.matrices())]
    vectors = estimate.frame.project(factors).T
    norms = np.prod([np.sum(factor**2, axis=0) for factor in factors], axis=0)
    if estimate.local is not None:  # its rows do not come from the frame
        return vectors, []
    if estimate.frame.fills[-1].size:
        outside = np.sum(vectors**2, axis=1) < (1 - OUTSIDE_FRAME) * norms
    else:
        outside = np.array([row not in estimate.frame.held for row in rows])
    label = estimate.standard.dictionary.label
    lost = [label(row) for row, out in zip(rows, outside, strict=True) if out]
    if not lost:
        return vectors, _unclosed(estimate, rows)
    degree = max(estimate.standard.dictionary.degree(row) for row in rows)
    return vectors, [
        f"the frame does not hold {listing(lost)}, so this is the row of its projection on the frame, not its time "
        f"derivative. Estimate with keep_degree ≥ {degree + 1} for that."
    ]


def _unclosed(estimate: Estimate, rows: Sequence[Term]) -> list[str]:
    """A warning if the frame holds these rows but not their time derivatives. The state's were judged already."""
    dictionary, frame = estimate.standard.dictionary, estimate.frame
    higher = [row for row in rows if dictionary.degree(row) > 1]
    if not higher or estimate.stochastic or frame.rank == dictionary.size:
        return []
    digits = _digits(estimate, higher)
    features = frame.project([np.eye(n)[:, digits[:, i]] for i, n in enumerate(frame.shape)])
    misfit = Reduced(np.arange(frame.rank), np.eye(0), estimate.moments.factor).misfit(features.T)
    if misfit.max() <= TOLERATED_MISFIT:
        return []
    worst = dictionary.label(higher[misfit.argmax()])
    return [
        f"the frame leaves {misfit.max():.0%} of the step-to-step change of {worst} unpredicted, so its row is only "
        "a projection. Raise keep_degree, or use the Liouvillian of koopnet.fit's model."
    ]


def solved(estimate: Estimate, rows: Sequence[Term]) -> bool:
    """Whether the estimate's centre is exact on these rows. A partial one has only the state's."""
    if not estimate.partial:
        return True
    dictionary = estimate.standard.dictionary
    known = {(), *(dictionary.state_term(i) for i in range(len(dictionary.names) - estimate.inputs))}
    return known.issuperset(rows)


def column_vectors(estimate: Estimate, columns: Sequence[Term]) -> np.ndarray:
    """The lower train at these columns, (r, len(columns))."""
    digits = _digits(estimate, columns)
    matrices = estimate.standard.matrices()
    return estimate.frame.project([forward[:, digits[:, i]] for i, (forward, _) in enumerate(matrices)])


def entries(estimate: Estimate, rows: Sequence[Term], terms: Sequence[Term]) -> np.ndarray:
    """The block of L with these rows and columns."""
    if estimate.local is None:
        return row_vectors(estimate, rows)[0] @ estimate.log.center @ column_vectors(estimate, terms)
    found = [row for row, _ in map(LocalOperator(estimate.local).row, rows)]
    return np.array([[row.get(term, 0.0) for term in terms] for row in found]).reshape(len(rows), len(terms))


def states(estimate: Estimate, x: ArrayLike) -> tuple[np.ndarray, bool]:
    """The user's points as (m, d), and whether they were one. A run of the measured variables gets its delays."""
    names, measured = estimate.standard.dictionary.names, estimate.measured
    if estimate.pod is not None and is_field(estimate.pod, x):
        x = estimate.pod.project(x)
    shape = np.shape(x) if estimate.delays else ()
    if shape[1:] != (len(measured),) and not (len(measured) == len(shape) == 1 and shape != (len(names),)):
        return points(x, names)
    rows = points(x, measured)[0]
    if len(rows) <= max(estimate.delays):
        raise KoopnetError(f"x has {len(rows)} rows, and one state with its delays takes {max(estimate.delays) + 1}")
    return embedded(rows, estimate.delays), False


def values_at(estimate: Estimate, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The functions weights · φ at the points x, shape (m, len(weights))."""
    values = np.empty((len(x), len(weights)), dtype=weights.dtype)
    size = block_size(estimate.frame)
    for start in range(0, len(x), size):
        with np.errstate(over="ignore", invalid="ignore"):
            features = estimate.frame.project(estimate.standard.factors(x[start : start + size]))
        if not np.isfinite(features).all():
            row = start + np.argmin(np.isfinite(features).all(axis=0))
            raise KoopnetError(f"the dictionary's values overflow at point {row}, which lies far outside the data")
        values[start : start + size] = features.T @ weights.T
    return values


def state_rows(estimate: Estimate) -> list[Term]:
    """The terms x₁ … x_d, whose rows are the equations."""
    dictionary = estimate.standard.dictionary
    terms = [dictionary.state_term(i) for i in range(len(dictionary.names) - estimate.inputs)]
    if absent := [name for name, term in zip(dictionary.names, terms, strict=False) if term is None]:
        raise KoopnetError(
            f"the dictionary does not hold the state {listing(absent)} itself, so L has no row for its equation. "
            "Join Monomials(1) to the basis, as in Monomials(1) + Fourier(1), or use koopnet.fit. "
            "The spectrum and the rows of other observables are available."
        )
    return [term for term in terms if term is not None]


def root_mean_square_error(
    estimate: Estimate,
    parts: Trains,
    fields: np.ndarray,
    truth: dict[tuple[int, Term], float],
    degree: int | None,
) -> float:
    """The RMSE of the rows `fields` (d, r) over all terms, or over those up to a total degree."""
    dictionary = estimate.standard.dictionary
    terms = dictionary.closure([(), *(term for _, term in truth)]) if degree is None else dictionary.up_to(degree)
    slots = {term: slot for slot, term in enumerate(terms)}
    weights = np.zeros((len(terms), len(fields)))
    for (variable, term), weight in truth.items():
        if term in slots and variable < len(fields):
            weights[slots[term], variable] = weight
    if degree is not None:
        return float(np.sqrt(np.mean((fields @ column_vectors(estimate, terms) - weights.T) ** 2)))
    norm = distance(parts.lower, fields.T, Frame.exact(dictionary.shape, terms).cores(), weights)
    return math.exp(math.log(norm) - 0.5 * math.log(len(fields) * dictionary.size)) if norm else 0.0


def local_root_mean_square_error(local: Local, truth: dict[tuple[int, Term], float], degree: int | None) -> float:
    """The same for a local generator, whose other coefficients are all zero."""
    dictionary, states = local.standard.dictionary, len(local.drifts)
    found = {(i, term): weight for i in range(states) for term, weight in local.coefficients[i,].items()}
    keys = [(i, t) for i, t in {*found, *truth} if i < states and (degree is None or dictionary.degree(t) <= degree)]
    norm = math.hypot(*(found.get(key, 0.0) - truth.get(key, 0.0) for key in keys))
    count = dictionary.size if degree is None else dictionary.count(degree)
    return math.exp(math.log(norm) - 0.5 * math.log(states * count)) if norm else 0.0
