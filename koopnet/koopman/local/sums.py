"""The pass over the pairs, and the weights and errors that its sums give.

Each cone's weights make its residual orthogonal to its instruments. With the terms at the start of a step as
instruments, that is the Galerkin condition of EDMD, which process noise does not bias.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from koopnet.data.cluster import is_spread, map_reduce
from koopnet.data.pairs import Block, Pairs, Segment, blocks
from koopnet.koopman.estimation.cones import Cone, Local
from koopnet.koopman.estimation.moments import LEAST_BLOCK, STRETCHES
from koopnet.koopman.local.integrals import Integrals

# The terms' values on one block take this many floats (512 kB), so that the Taylor arithmetic stays in the cache.
# With fewer pairs than the second number, the loops over the functions would show.
BLOCK_FLOATS, FEWEST_IN_BLOCK = 1 << 16, 50
# This share of a standardised term's square is added to the diagonal, so that dependent terms leave no singular matrix.
RIDGE = 1e-12


def block_size(integrals: Integrals) -> int:
    return max(BLOCK_FLOATS // len(integrals.slots), FEWEST_IN_BLOCK)


def summed(local: Local, pairs: Pairs, advance: Callable[[int], object] = int) -> list[Cone]:
    """The cones with the sums of these pairs, in one pass. Pairs in Dask arrays go to the user's scheduler."""
    work, firsts = partial(_piece, local, len(pairs)), np.cumsum([0, *map(len, pairs.segments)]).tolist()
    pieces = list(zip(pairs.segments, firsts, strict=False))
    totals = _sums(local, len(pairs), [piece for piece in pieces if not is_spread(piece[0])], advance)
    if spread := [piece for piece in pieces if is_spread(piece[0])]:
        totals = _added(totals, map_reduce(spread, work, _added, LEAST_BLOCK))
        advance(sum(len(segment) for segment, _ in spread))
    return [replace(cone, sums=sums) for cone, sums in zip(local.cones, totals, strict=True)]


def _piece(local: Local, count: int, segment: Segment, first: int) -> list[np.ndarray]:
    return _sums(local, count, [(segment, first)], int)


def _added(*results: list[np.ndarray]) -> list[np.ndarray]:
    return [sum(parts[1:], parts[0]) for parts in zip(*results, strict=True)]


def _sums(
    local: Local, count: int, pieces: Sequence[tuple[Segment, int]], advance: Callable[[int], object]
) -> list[np.ndarray]:
    """Each cone's sums over the segments, which come with the number of their first pair among all `count`."""
    integrals, by_size = Integrals(local), defaultdict(list)
    for number, cone in enumerate(local.cones):  # cones of one size share a batched product
        by_size[len(cone.terms)].append(number)
    groups = [
        (
            numbers,
            np.array([[integrals.slots[term] for term in local.cones[number].terms] for number in numbers]),
            np.array([local.cones[number].end_share for number in numbers])[:, None, None],
            np.zeros((len(numbers), STRETCHES, 2 * k + 1, k + 1)),
        )
        for k, numbers in by_size.items()
    ]
    for block, stretches in _with_stretches(pieces, count, block_size(integrals)):
        starts, ends, integrated, residuals = integrals(block)
        changes = ends - starts
        for numbers, slots, shares, totals in groups:
            rows = np.hstack([starts[slots] + shares * changes[slots], integrated[slots], residuals[numbers, None]])
            for stretch, part in stretches:
                totals[:, stretch] += rows[..., part] @ rows[:, slots.shape[1] :, part].swapaxes(1, 2)
        advance(len(block.first))
    found = {number: sums for numbers, _, _, totals in groups for number, sums in zip(numbers, totals, strict=True)}
    return [found[number] for number in range(len(local.cones))]


def _with_stretches(
    pieces: Sequence[tuple[Segment, int]], count: int, size: int
) -> Iterable[tuple[Block, list[tuple[int, slice]]]]:
    """The blocks of these segments, each with the stretches of the data that it meets and its pairs in them."""
    firsts, done = np.array([first for _, first in pieces]), 0
    before = np.cumsum([0, *(len(segment) for segment, _ in pieces)])
    for block in blocks((segment for segment, _ in pieces), size):
        places = done + np.arange(len(block.first))
        piece, done = np.searchsorted(before, places, "right") - 1, done + len(places)
        stretches, edges = np.unique((places - before[piece] + firsts[piece]) * STRETCHES // count, return_index=True)
        yield block, list(zip(stretches, map(slice, edges, [*edges[1:], None]), strict=True))


def moved(cone: Cone, step: np.ndarray) -> Cone:
    """The cone with this step added to its weights, and with the sums of its new residual."""
    sums, k = cone.sums.copy(), len(step)
    sums[:, :, k] -= sums[:, :, :k] @ step
    sums[:, 2 * k] -= step @ sums[:, k : 2 * k]
    return replace(cone, weights=cone.weights + step, sums=sums)


@dataclass(frozen=True, eq=False)
class Solution:
    """A cone with the weights that solve its sums. Sizes are root mean squares over the pairs.

    Attributes:
        step: the size of what the change of weights added to the entry.
        gram: (k, k), the mean products of the terms' integrals.
        deviations: (stretches, k). Their Gram matrix is the covariance of the weights, by the jackknife.
        size: of the target, which for a drift is the change over a step.
        held_out: the size of the residual, each stretch with the weights that the others give.
    """

    cone: Cone
    step: float
    gram: np.ndarray
    deviations: np.ndarray
    size: float
    held_out: float

    def norm(self, weights: np.ndarray) -> float:
        """The size of the function with these weights; for several rows of them, the root of their sum of squares."""
        return float(np.sqrt(abs(np.sum(weights @ self.gram * weights))))

    @property
    def scatter(self) -> float:
        """The size of the statistical error of the entry."""
        return self.norm(self.deviations)

    def error_root(self) -> np.ndarray:
        """R such that RᵀR is the covariance of the weights. Each weight gets half of the bias as its error."""
        return np.vstack([self.deviations, self.cone.bias / 2 * self.inverse_root()])

    def inverse_root(self) -> np.ndarray:
        """R such that RᵀR is the inverse of `gram`."""
        values, vectors = np.linalg.eigh(np.nan_to_num(self.gram))
        return (vectors / np.sqrt(np.maximum(values, RIDGE))).T


def solved(cone: Cone) -> Solution:
    k, total = len(cone.terms), cone.sums.sum(axis=0)
    count, sums = total[0, 0], cone.sums[cone.sums[:, 0, 0] > 0]
    systems = total[:k] - np.concatenate([np.zeros((1, k, k + 1)), sums[:, :k]])  # all, then all but one stretch
    steps = np.linalg.solve(systems[..., :k] + RIDGE * count * np.eye(k), systems[..., k:])[..., 0]
    residuals, target = np.hstack([-steps[1:], np.ones((len(sums), 1))]), np.append(cone.weights, 1.0)
    gram = total[k:-1, :k] / count + RIDGE * np.eye(k)
    squares = (
        steps[0] @ gram @ steps[0],
        target @ total[k:] @ target / count,
        np.einsum("si,sij,sj->", residuals, sums[:, k:], residuals) / count,
    )
    step, size, held_out = np.sqrt(np.abs(squares)).tolist()
    return Solution(
        moved(cone, steps[0]), step, gram, (steps[1:] - steps[0]) * np.sqrt(1 - 1 / len(sums)), size, held_out
    )


def one_more(cone: Cone, k: int) -> tuple[np.ndarray, np.ndarray]:
    """What each term after the first k would do if it alone joined those, whose weights solve their sums.

    Returns its weight in standard errors, and (terms − k, terms): the change of all weights for one standard error.
    """
    size = len(cone.terms)
    matrix, moments = cone.sums[:, :size, :size].sum(axis=0), cone.sums[:, :size, size]
    inverse = np.linalg.inv(matrix[:k, :k] + RIDGE * matrix[0, 0] * np.eye(k))
    changes = np.hstack([-(inverse @ matrix[:k, k:]).T, np.eye(size - k)])
    scores = moments[:, k:] - moments[:, :k] @ (matrix[k:, :k] @ inverse).T
    scatter = np.linalg.norm(scores - scores.mean(axis=0), axis=0)
    information = np.abs(np.sum(matrix[k:] * changes, axis=1))
    errors = np.where(information > 100 * RIDGE * matrix[0, 0], scatter / information, 0.0)
    return np.nan_to_num(scores.sum(axis=0) / scatter), changes * errors[:, None]
