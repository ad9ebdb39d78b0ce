"""Reading a train whose last bond is open, without visiting its n^d entries."""

from collections.abc import Sequence

import numpy as np

from koopnet.dictionary.terms import Term
from koopnet.errors import KoopnetError
from koopnet.linalg import triangle

# The search's working array, in floats: 400 MB.
MOST_FRONTIER = 50_000_000
# Bounds carry rounding errors, so a branch is only cut when it is clearly below the threshold.
BOUND_SLACK = 0.999


def gauges(cores: Sequence[np.ndarray]) -> list[np.ndarray]:
    """R_0 … R_d of the left-canonical form: the first k sites applied to a vector v have the norm |R_k v|."""
    factors = [np.ones((1, 1))]
    for core in cores:
        factors.append(triangle(np.vstack([factors[-1] @ core[:, j] for j in range(core.shape[1])])))
    return factors


def entries_above(
    cores: Sequence[np.ndarray], factors: Sequence[np.ndarray], vector: np.ndarray, threshold: float
) -> dict[Term, float]:
    """Every entry of the MPS (cores · vector) of magnitude above `threshold`, by branch and bound.

    Indices are fixed from the last site to the first. The norm of what remains, which `factors` from
    `gauges` give, bounds every completion.
    """
    frontier = vector[:, None]
    suffixes: list[Term] = [()]
    for site in reversed(range(len(cores))):
        core, kept, extended = cores[site], [], []
        if core.shape[0] * core.shape[1] * len(suffixes) > MOST_FRONTIER:
            raise KoopnetError(
                f"more than {len(suffixes):,} coefficients may exceed {threshold:g}. Raise the threshold."
            )
        for index in range(core.shape[1]):
            branch = core[:, index] @ frontier
            alive = np.flatnonzero(np.linalg.norm(factors[site] @ branch, axis=0) > BOUND_SLACK * threshold)
            kept.append(branch[:, alive])
            extended += [((site, index), *suffixes[k]) if index else suffixes[k] for k in alive]
        frontier, suffixes = np.hstack(kept), extended
    return {term: float(v) for term, v in zip(suffixes, frontier[0], strict=True) if abs(v) > threshold}


def distance(
    cores: Sequence[np.ndarray], vectors: np.ndarray, other_cores: Sequence[np.ndarray], others: np.ndarray
) -> float:
    """|cores · vectors − other_cores · others|, Frobenius over all entries and all columns.

    The difference is canonicalised as one train; expanding it in inner products would lose half the digits.
    """
    factor, split = np.ones((1, 2)), 1
    for a, b in zip(cores, other_cores, strict=True):
        blocks = [np.hstack([factor[:, :split] @ a[:, j], factor[:, split:] @ b[:, j]]) for j in range(a.shape[1])]
        factor, split = triangle(np.vstack(blocks)), a.shape[2]
    return float(np.linalg.norm(factor @ np.vstack([vectors, -others])))
