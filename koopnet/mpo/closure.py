"""What a finite dictionary costs an evolving distribution: how a model is closed, and a check on any closure."""

from collections.abc import Sequence

import numpy as np

from koopnet.api.model import Model
from koopnet.api.records import result_of
from koopnet.dictionary.bases import Basis, Monomials
from koopnet.dictionary.product import Dictionary
from koopnet.dynamics.separable import own_dictionary
from koopnet.errors import KoopnetError, listing
from koopnet.mpo.gauge import location
from koopnet.train.chains import Cores, operator_cores

# A point has no spread against which to measure errors, so this share of its travel stands in.
TRAVEL_SHARE = 0.03
# A variance is a difference of moments, and is not resolved below this share of the largest.
RESOLVED = 1e-9
# The variance of a point is rounding, below this share of its square.
CERTAIN = 1e-14


def _degree(basis: Basis) -> int:
    return max(function.order for function in basis.functions if function.is_polynomial)


def whole_rows(model: Model, dictionary: Dictionary) -> tuple[Cores, Dictionary]:
    """The model's Liouvillian on a wider dictionary, in which no row of `dictionary` loses a power."""
    result = result_of(model)
    if result.field.timed:
        raise KoopnetError(
            "these equations depend on time, and an evolution needs one generator for all times. "
            "model.liouvillian(time=) is that of one instant."
        )
    own = own_dictionary(result.field, result.diffusion)
    if set(own.names) != set(dictionary.names):
        raise KoopnetError(
            f"the dictionary's variables are {listing(dictionary.names)}, and the model's are {listing(own.names)}"
        )
    bases = []
    for name, basis in zip(dictionary.names, dictionary.bases, strict=True):
        widened = _degree(basis) and not any(function.kind == "gauss" for function in basis.functions)
        bases.append(basis + Monomials(_degree(basis) + _degree(own.bases[own.variable(name)])) if widened else basis)
    wide = Dictionary(bases, dictionary.names)
    return operator_cores(model.liouvillian(wide), "operator"), wide


def exact_order(model: Model, dictionary: Dictionary) -> int | None:
    """The order in time up to which a step from a point keeps its means exact; None if that holds for all."""
    field = result_of(model).field
    degrees = [_degree(basis) for basis in dictionary.bases if _degree(basis)]
    if not degrees or (not field.dictionary.atoms and all(field.dictionary.degree(term) <= 1 for term in field.terms)):
        return None
    return max(min(degrees) + 1, 3)


def cruder(dictionary: Dictionary) -> tuple[Dictionary, list[list[int]]]:
    """The dictionary without each basis's highest power and harmonic above the first, and the indices that stay."""
    bases, kept = [], []
    for basis in dictionary.bases:
        top = {"sin": 0, "cos": 0} | {f.kind: f.order for f in basis.functions if f.kind in ("sin", "cos")}
        last = [f.order == (_degree(basis) if f.is_polynomial else top.get(f.kind, 0)) > 1 for f in basis.functions]
        kept.append([index for index, dropped in enumerate(last) if not dropped])
        bases.append(Basis((basis.functions[index] for index in kept[-1]), basis.text))
    return Dictionary(bases, dictionary.names), kept


def _unresolved(dictionary: Dictionary, start: Sequence[np.ndarray], centers: np.ndarray) -> np.ndarray:
    """The variance of each variable below which none can be told from zero."""
    origins, variances = location(dictionary, start)
    floor = RESOLVED * np.maximum(centers**2, origins**2) + np.finfo(float).tiny
    certain = (np.abs(variances) <= CERTAIN * origins**2).all()
    return floor + (TRAVEL_SHARE * (centers - origins)) ** 2 * certain


def negative_variances(dictionary: Dictionary, start: Sequence[np.ndarray], means: Sequence[np.ndarray]) -> list[str]:
    """The variables whose variance no distribution could have."""
    centers, variances = location(dictionary, means)
    floors = _unresolved(dictionary, start, centers) + RESOLVED * np.abs(variances).max()
    return [name for name, negative in zip(dictionary.names, variances < -floors, strict=True) if negative]


def disagreement(
    dictionary: Dictionary, start: Sequence[np.ndarray], means: Sequence[np.ndarray], crude_means: Sequence[np.ndarray]
) -> float:
    """The largest difference of a mean in standard deviations, of a variance as a share of it, or of a harmonic."""
    crude, kept = cruder(dictionary)
    (centers, variances), (crude_centers, crude_variances) = location(dictionary, means), location(crude, crude_means)
    floors, degrees = _unresolved(dictionary, start, centers), np.array([_degree(b) for b in dictionary.bases])
    squares = np.abs(variances) + floors
    compared = (degrees > 2) & (np.abs(variances) > floors)
    gaps = [
        *(np.abs(centers - crude_centers) / np.sqrt(squares))[degrees > 1],
        *(np.abs(variances - crude_variances) / squares)[compared],
    ]
    for basis, mean, crude_mean, indices in zip(crude.bases, means, crude_means, kept, strict=True):
        first = [function.kind in ("sin", "cos") and function.order == 1 for function in basis.functions]
        gaps += list(np.abs(mean[indices] - crude_mean)[first])
    return float(max(gaps))
