"""The diffusion matrix σσᵀ of a random process, to and from the forms in which users write it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from koopnet.checks import by_name, finite_array, labels
from koopnet.dictionary.notation import PLAIN
from koopnet.dictionary.terms import Term
from koopnet.dynamics.field import Diffusion, Field
from koopnet.errors import KoopnetError

# In a matrix scaled to a unit diagonal, asymmetry or a negative eigenvalue below this is rounding.
ROUNDING = 1e-10
FORMS = 'a number, a matrix, or {name: {name: {term: weight}}} such as {"x": {"x": {"1": 0.1}}}'


def terms_in(given: Any) -> list[str]:
    """The terms that a written diffusion names."""
    if not isinstance(given, Mapping):
        return []
    if not all(
        isinstance(row, Mapping) and all(isinstance(e, Mapping) for e in row.values()) for row in given.values()
    ):
        raise KoopnetError(f"diffusion must be {FORMS}")
    return [term for row in given.values() for entry in row.values() for term in entry]


def written(given: Any, field: Field) -> Diffusion:
    """Return the entries of a written diffusion. In the nested form, one of two symmetric entries is enough."""
    entries = _nested(given, field) if isinstance(given, Mapping) else _numbers(given, field)
    if (matrix := constant(entries, field.states)) is not None and square_root(matrix)[1]:
        raise KoopnetError(
            "diffusion has a negative eigenvalue, so no noise has it as its covariance. It is σσᵀ, and not σ."
        )
    return entries


def _numbers(given: Any, field: Field) -> Diffusion:
    names, d = field.names, field.states
    if labels(given):  # a data frame, whose rows and columns are both matched by name
        given = by_name(by_name(given, names, "diffusion").T, names, "diffusion").T
    matrix = finite_array(given, "diffusion")
    matrix = matrix * np.eye(d) if matrix.ndim == 0 else matrix
    if matrix.shape != (d, d):
        raise KoopnetError(f"diffusion has shape {matrix.shape}, and the matrix is {d} × {d}. Give {FORMS}.")
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    if (np.abs(matrix - matrix.T) > ROUNDING * np.outer(sizes, sizes)).any():
        raise KoopnetError("diffusion is not symmetric. It is σσᵀ, and not σ: pass sigma @ sigma.T.")
    return {(int(i), int(j), ()): float(matrix[i, j]) for i, j in np.argwhere(np.triu(matrix))}


def _nested(given: Mapping[str, Any], field: Field) -> Diffusion:
    dictionary = field.dictionary
    entries: dict[tuple[int, int], dict[Term, float]] = {}
    for name, row in given.items():
        weights = dictionary.parse_equations(row, "diffusion")
        for other in row:
            i, j = dictionary.variable(name), dictionary.variable(other)
            entry = {term: weight for (k, term), weight in weights.items() if k == j and weight}
            if max(i, j) >= field.states:
                raise KoopnetError(f"diffusion names the input {dictionary.names[max(i, j)]}. Only states have noise.")
            if entries.setdefault((min(i, j), max(i, j)), entry) != entry:
                raise KoopnetError(f"diffusion is not symmetric in {name} and {other}. Give one of the two entries.")
    return {(i, j, term): weight for (i, j), entry in entries.items() for term, weight in entry.items()}


def spelled(diffusion: Diffusion, field: Field) -> dict[str, dict[str, dict[str, float]]]:
    """Return the diffusion as {name: {name: {term: weight}}}, with both triangles."""
    names = field.names
    matrix: dict[str, dict[str, dict[str, float]]] = {a: {b: {} for b in names} for a in names}
    for (i, j, term), weight in diffusion.items():
        for a, b in ((i, j), (j, i)):
            matrix[names[a]][names[b]][field.dictionary.label(term)] = weight
    return matrix


def lines(diffusion: Diffusion | None, field: Field) -> list[str]:
    """Return a line for each entry on or above the diagonal that is not zero."""
    entries: dict[tuple[int, int], list[tuple[Term, float]]] = {}
    for (i, j, term), weight in (diffusion or {}).items():
        entries.setdefault((i, j), []).append((term, weight))
    return [
        f"diffusion of {field.names[i]}{f' and {field.names[j]}' * (i != j)}: {PLAIN.expression(field.dictionary, own)}"
        for (i, j), own in sorted(entries.items())
    ]


def constant(diffusion: Diffusion, states: int) -> np.ndarray | None:
    """Return the diffusion as a matrix, or None if it depends on the state or the inputs."""
    matrix = np.zeros((states, states))
    for (i, j, term), weight in diffusion.items():
        if term and weight:
            return None
        matrix[i, j] = matrix[j, i] = matrix[i, j] + weight
    return matrix


def square_root(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return σ for each σσᵀ on the last two axes, and whether it had a negative eigenvalue (taken as zero)."""
    sizes = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))[..., None]
    sizes = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(matrices / sizes / sizes.swapaxes(-1, -2))
    return sizes * vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :], values[..., 0] < -ROUNDING
