"""The pass over the snapshots: project each block on the frame, and keep only a QR factor."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from koopnet.data.pairs import Block, Pairs
from koopnet.dictionary.standard import Standardizer
from koopnet.errors import KoopnetError
from koopnet.linalg import triangle
from koopnet.train.frame import Frame

# Floats in one block of features (64 MB): large enough for QR to run at full speed.
BLOCK_FLOATS = 1 << 23
# Every fifth of 40 stretches is held out. Neighbouring pairs are alike, so single pairs would not do.
STRETCHES = 40
HELD_OUT_EVERY = 5


@dataclass(frozen=True, eq=False)
class Moments:
    """All that later steps need of `count` pairs: R with RᵀR = AᵀA, for A = [Φ(X)ᵀ, Φ(Y)ᵀ − Φ(X)ᵀ].

    Φ = UᵀΨ has r features, so R is 2r × 2r. Differences keep the digits that a short interval would cost.
    """

    factor: np.ndarray
    count: int

    @property
    def rank(self) -> int:
        return len(self.factor) // 2

    def __add__(self, other: "Moments") -> "Moments":
        if not self.count or not other.count:
            return self if self.count else other
        return Moments(triangle(np.vstack([self.factor, other.factor])), self.count + other.count)

    def leading(self, rank: int) -> "Moments":
        """The moments of the first `rank` features."""
        if rank == self.rank:
            return self
        return Moments(triangle(self.factor[:, np.r_[:rank, self.rank : self.rank + rank]]), self.count)


def block_size(frame: Frame) -> int:
    """Pairs in a block; at least a few for each column, so that carrying R along costs little."""
    widest = max(2 * frame.rank, sum(frame.shape), *(len(fill) for fill in frame.fills))
    return max(BLOCK_FLOATS // widest, 4 * frame.rank)


def accumulate(
    blocks: Iterable[Block], standard: Standardizer, frame: Frame, advance: Callable[[int], object] = int
) -> Moments:
    """The moments of these blocks. `advance` is told how many pairs each held."""
    rank = frame.rank
    moments = Moments(np.zeros((2 * rank, 2 * rank)), 0)
    for block in blocks:
        with np.errstate(over="ignore", invalid="ignore"):
            features = frame.project(standard.factors(block.points))
            count = len(block.first)
            stacked = np.empty((2 * rank, count + (2 * rank if moments.count else 0)))
            stacked[:, count:] = moments.factor.T[:, : stacked.shape[1] - count]
            stacked[:rank, :count] = _columns(features, block.first)
            np.subtract(_columns(features, block.second), stacked[:rank, :count], out=stacked[rank:, :count])
        moments = Moments(triangle(stacked.T, overwrite=True), moments.count + count)
        if not np.isfinite(moments.factor).all():
            raise KoopnetError(
                "the dictionary's values overflow on these data. Use standardize=True, a lower degree, "
                "or remove outlying snapshots."
            )
        advance(count)
    return moments


def _columns(features: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """features[:, indices] for increasing indices, as a view where they are consecutive."""
    if indices[-1] - indices[0] + 1 == len(indices):
        return features[:, indices[0] : indices[-1] + 1]
    return features.take(indices, axis=1)


def folds(count: int) -> tuple[list[range], list[range]]:
    """The pair numbers to fit on, and those held out."""
    edges = [count * k // STRETCHES for k in range(STRETCHES + 1)]
    stretches = [range(edges[k], edges[k + 1]) for k in range(STRETCHES)]
    held = HELD_OUT_EVERY // 2
    return [s for k, s in enumerate(stretches) if k % HELD_OUT_EVERY != held], stretches[held::HELD_OUT_EVERY]


def gather(
    pairs: Pairs,
    standard: Standardizer,
    frame: Frame,
    ranges: list[range],
    advance: Callable[[int], object] = int,
) -> Moments:
    """The moments of the pairs whose numbers are in `ranges`."""
    return accumulate(pairs.blocks(block_size(frame), ranges), standard, frame, advance)
