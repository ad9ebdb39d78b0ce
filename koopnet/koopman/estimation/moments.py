"""The pass over the snapshots: project each block on the frame, and keep only a triangular factor."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import groupby

import numpy as np
from scipy.linalg import blas, lapack

from koopnet.data.cluster import is_spread, map_reduce
from koopnet.data.pairs import Block, Pairs, Segment, blocks
from koopnet.dictionary.standard import Standardizer
from koopnet.errors import KoopnetError
from koopnet.linalg import (
    Scratch,
    extended,
    gram_triangle,
    in_threads,
    lower_times,
    one_thread,
    scaled_condition,
    threads,
    triangle,
)
from koopnet.train.frame import Frame

# Floats in one block of features (8 MB): products run at full speed, and the block stays in the cache.
BLOCK_FLOATS = 1 << 20
# With fewer pairs in a block, the products are too thin and the loop over the terms shows.
LEAST_BLOCK = 1024
# Every fifth of 40 stretches is held out. Neighbouring pairs are alike, so single pairs would not do.
STRETCHES = 40
HELD_OUT_EVERY = 5
# Whitening is worked out on this many snapshots for each feature. It pays with three times as many pairs,
# and once pairs · rank² passes a tenth of a second of Householder QR.
WHITENING_SNAPSHOTS = 4
WHITENING_WORK = 400_000_000
# Singular values above this share of the largest are resolved, by a Gram matrix too, and so is their orthogonality.
ORTHOGONAL_ABOVE = 1e-5
# Their common scale only has to be right within WHITENED_POWER, so this many snapshots settle it.
SCALE_SNAPSHOTS = 64
# Features that are worse conditioned go through Householder QR, which can tell whether they are dependent.
WHITENING_CONDITION = 1e8
# A block in which a whitened feature's mean square is larger would cost the Gram matrix too many digits.
WHITENED_POWER = 1e3
# Norms of larger features could not be squared.
LARGEST_FEATURE = 1e150

# Threads share the pass while their blocks and Gram matrices take no more floats than this (512 MB).
WORKING_FLOATS = 1 << 26
# A Dask task takes at least this many rows for each feature, or its factor would be larger than its data.
TASK_ROWS_PER_FEATURE = 16
# From this rank on, Householder QR gains from BLAS's own threads.
THREADED_RANK = 1000

Folds = Sequence[Sequence[range]]


@dataclass(frozen=True, eq=False)
class Moments:
    """All that later steps need of `count` pairs: R with RᵀR = AᵀA, for A = [Φ(X)ᵀ, Φ(Y)ᵀ − Φ(X)ᵀ].

    Φ = UᵀΨ has r features, so R is 2r × 2r. Differences keep the digits that a short interval would cost.
    """

    factor: np.ndarray
    count: int

    @classmethod
    def none(cls, rank: int) -> "Moments":
        """The moments of no pairs. The factor takes no memory, here or on its way between workers."""
        return cls(np.broadcast_to(0.0, (2 * rank, 2 * rank)), 0)

    def __reduce__(self) -> tuple[Callable[..., "Moments"], tuple[object, ...]]:
        return (Moments, (self.factor, self.count)) if self.count else (Moments.none, (self.rank,))

    @property
    def rank(self) -> int:
        return len(self.factor) // 2

    def __add__(self, other: "Moments") -> "Moments":
        if not self.count or not other.count:
            return self if self.count else other
        return Moments(extended(self.factor, other.factor, triangular=True), self.count + other.count)

    def symmetrized(self) -> "Moments":
        """The moments of the pairs (x, y) and (y, x) together, each with half the weight."""
        values, changes = np.hsplit(self.factor, 2)
        return Moments(extended(self.factor, np.hstack([values + changes, -changes])) / np.sqrt(2), self.count)

    def leading(self, rank: int) -> "Moments":
        """The moments of the first `rank` features."""
        if rank == self.rank:
            return self
        return Moments(triangle(self.factor[:, np.r_[:rank, self.rank : self.rank + rank]]), self.count)


def block_size(frame: Frame) -> int:
    """Pairs in a block."""
    widest = max(2 * frame.rank, sum(frame.shape), *(len(fill) for fill in frame.fills))
    return max(BLOCK_FLOATS // widest, LEAST_BLOCK)


def folds(count: int) -> Folds:
    """The pair numbers to fit on, and those held out."""
    edges = [count * k // STRETCHES for k in range(STRETCHES + 1)]
    held = range(HELD_OUT_EVERY // 2, STRETCHES, HELD_OUT_EVERY)
    between = zip([0, *(k + 1 for k in held)], [*held, STRETCHES], strict=True)
    return [range(edges[a], edges[b]) for a, b in between], [range(edges[k], edges[k + 1]) for k in held]


@dataclass(frozen=True, eq=False)
class Projector:
    """From snapshots to features.

    Attributes:
        root: upper triangular, such that root⁻ᵀ Φ is about orthonormal under the mean over the data. Then a Gram
            matrix is as accurate as Householder QR, for half the work, and threads can share it. None without.
    """

    standard: Standardizer
    frame: Frame
    root: np.ndarray | None = None

    def features(self, points: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Φ, (r, len(points))."""
        with np.errstate(over="ignore", invalid="ignore"):
            features = self.frame.project(self.standard.factors(points), out)
        if not -LARGEST_FEATURE < features.min() <= features.max() < LARGEST_FEATURE:
            raise KoopnetError(
                "the dictionary's values overflow on these data. Use standardize=True, a lower degree, "
                "or remove outlying snapshots."
            )
        return features

    def whitened(self, pairs: int, guide: np.ndarray | Moments) -> "Projector":
        """This projector with a `root` from a sample of snapshots, or from earlier moments, if that pays."""
        rank = self.frame.rank
        needed = WHITENING_SNAPSHOTS * rank
        count = guide.count if isinstance(guide, Moments) else len(guide)
        if pairs * rank**2 < WHITENING_WORK or pairs < 3 * needed or count < needed:
            return self
        if isinstance(guide, Moments):
            root = guide.factor[:rank, :rank] / np.sqrt(count)
        elif not self.frame.terms and (sizes := self.frame.singular_values[-1][:rank])[-1] > ORTHOGONAL_ABOVE:
            # Singular vectors are orthogonal on their sample already, and only their common scale is not known.
            few = self.features(guide[:: -(-count // SCALE_SNAPSHOTS)])
            root = np.diag(sizes * np.sqrt(np.mean(few**2) / np.mean(sizes**2)))
        else:
            root = triangle(self.features(guide[np.arange(needed) * count // needed]).T) / np.sqrt(needed)
        return Projector(self.standard, self.frame, root) if scaled_condition(root) < WHITENING_CONDITION else self

    def whiten(self, features: np.ndarray, out: np.ndarray) -> np.ndarray:
        """root⁻ᵀ Φ, into `out`."""
        if self._whitener.shape[1] == 1:
            return np.multiply(self._whitener, features, out=out)
        return lower_times(self._whitener, features, out)

    @cached_property
    def _whitener(self) -> np.ndarray:
        """root⁻ᵀ; if that is diagonal, only its diagonal, as a column."""
        inverse = lapack.dtrtri(self.root)[0].T
        return np.ascontiguousarray(inverse) if np.tril(inverse, -1).any() else np.diag(inverse)[:, None].copy()


@dataclass(frozen=True, eq=False)
class _Share:
    """`count` pairs of one fold: their rows of A, or the blocks ZZᵀ, ZDᵀ and DDᵀ of their whitened Gram matrix."""

    fold: int
    count: int
    rows: np.ndarray | None = None
    gram: np.ndarray | None = None


def gather(
    pairs: Pairs,
    standard: Standardizer,
    frame: Frame,
    ranges: Sequence[range],
    *,
    guide: np.ndarray | Moments | None = None,
    advance: Callable[[int], object] = int,
) -> Moments:
    """The moments of the pairs whose numbers are in `ranges`; see `gather_folds`."""
    return gather_folds(pairs, standard, frame, [ranges], guide=guide, advance=advance)[0]


def gather_folds(
    pairs: Pairs,
    standard: Standardizer,
    frame: Frame,
    parts: Folds,
    *,
    guide: np.ndarray | Moments | None = None,
    advance: Callable[[int], object] = int,
) -> list[Moments]:
    """The moments of each fold, in one pass. Pairs in Dask arrays go to the user's scheduler.

    `guide`, the frame's sample or the moments of similar snapshots, lets a long pass take the faster route.
    `advance` is told of pairs as they are done.
    """
    rank, size, projector = frame.rank, block_size(frame), Projector(standard, frame)
    if guide is not None:
        with blas_threads(rank):
            projector = projector.whitened(len(pairs), guide)
    each = 3 * rank**2 * len(parts) + 3 * max(BLOCK_FLOATS, 2 * rank * size)
    workers = min(threads(), WORKING_FLOATS // each, len(pairs) // size)
    if projector.root is None and rank >= THREADED_RANK:  # QR is then nearly all the work, and only BLAS can share it
        workers = 1
    totals, first = [Moments.none(rank) for _ in parts], 0
    spread: list[tuple[Segment, int]] = []
    with one_thread() if workers > 1 else blas_threads(rank):
        for on_dask, group in groupby(pairs.segments, is_spread):
            segments = list(group)
            firsts = np.cumsum([first, *map(len, segments)]).tolist()
            if on_dask:
                spread += zip(segments, firsts, strict=False)
            else:
                totals = _merged(totals, accumulate(blocks(segments, size), first, projector, parts, workers, advance))
            first = firsts[-1]
        if spread:
            work = partial(_piece_moments, projector, parts)
            totals = _merged(totals, map_reduce(spread, work, _merged, TASK_ROWS_PER_FEATURE * rank))
            advance(sum(map(len, (segment for segment, _ in spread))))
    return totals


def blas_threads(rank: int) -> AbstractContextManager[object]:
    """One BLAS thread for the dense steps at this rank, unless they are large enough to gain from more."""
    return one_thread() if rank < THREADED_RANK else nullcontext()


def _piece_moments(projector: Projector, parts: Folds, segment: Segment, first: int) -> list[Moments]:
    return accumulate(blocks([segment], block_size(projector.frame)), first, projector, parts)


def _merged(*results: list[Moments]) -> list[Moments]:
    return [sum(fold[1:], fold[0]) for fold in zip(*results, strict=True)]


def accumulate(
    source: Iterable[Block],
    first: int,
    projector: Projector,
    parts: Folds,
    workers: int = 1,
    advance: Callable[[int], object] = int,
) -> list[Moments]:
    """The moments of each fold, from consecutive blocks whose first pair has the number `first`.

    `advance` is told of pairs as they are done. The number of workers does not change the result.
    """
    rank = projector.frame.rank
    totals = [Moments.none(rank) for _ in parts]
    grams: dict[int, _Share] = {}
    scratch = Scratch()
    for shares in in_threads(lambda item: _shares(*item, projector, parts, scratch), _numbered(source, first), workers):
        for share in shares:
            total, earlier = totals[share.fold], grams.get(share.fold)
            if share.rows is not None:
                totals[share.fold] = Moments(extended(total.factor, share.rows), total.count + share.count)
            elif earlier is None or earlier.gram is None or share.gram is None:
                grams[share.fold] = share
            else:
                summed = np.add(earlier.gram, share.gram, out=earlier.gram)
                grams[share.fold] = _Share(share.fold, earlier.count + share.count, gram=summed)
            advance(share.count)
    for fold, share in grams.items():
        assert share.gram is not None and projector.root is not None
        totals[fold] += Moments(_unwhitened(share.gram, projector.root), share.count)
    return totals


def _numbered(source: Iterable[Block], first: int) -> Iterator[tuple[Block, int]]:
    for block in source:
        yield block, first
        first += len(block.first)


def _shares(block: Block, first: int, projector: Projector, parts: Folds, scratch: Scratch) -> list[_Share]:
    rank, count = projector.frame.rank, len(block.points)
    features, white = projector.features(block.points, scratch("features", rank, count)), False
    if projector.root is not None:
        with np.errstate(over="ignore", invalid="ignore"):
            whitened = projector.whiten(features, scratch("whitened", rank, count))
            white = np.einsum("ij,ij->i", whitened, whitened).max() < WHITENED_POWER * count
        features = whitened if white else features
    shares = []
    for fold, ranges in enumerate(parts):
        spans = [slice(max(span.start - first, 0), max(span.stop - first, 0)) for span in ranges]
        starts, ends = (np.concatenate([end[span] for span in spans]) for end in (block.first, block.second))
        if not len(starts):
            continue
        values = _columns(features, starts)
        if white:
            changes = np.subtract(_columns(features, ends), values, out=scratch("changes", rank, len(starts)))
            gram = np.empty((3, rank, rank))
            for out, left, right in zip(gram, (values, values, changes), (values, changes, changes), strict=True):
                np.matmul(left, right.T, out=out)
            shares.append(_Share(fold, len(starts), gram=gram))
        else:
            rows = np.empty((2 * rank, len(starts)))
            rows[:rank] = values
            np.subtract(_columns(features, ends), values, out=rows[rank:])
            shares.append(_Share(fold, len(starts), rows=rows.T))
    return shares


def _columns(features: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """features[:, indices] for increasing indices, by slices where they are mostly consecutive."""
    jumps = np.flatnonzero(np.diff(indices) != 1) + 1
    if not len(jumps):
        return features[:, indices[0] : indices[-1] + 1]
    if len(jumps) * 16 > len(indices):  # a slice costs about as much as gathering a few columns
        return features.take(indices, axis=1)
    return np.hstack([features[:, part[0] : part[-1] + 1] for part in np.split(indices, jumps)])


def _unwhitened(gram: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The factor of A from the Gram matrix of A · diag(root, root)⁻¹."""
    factor = gram_triangle(np.block([[gram[0], gram[1]], [gram[1].T, gram[2]]]))
    rank = len(root)
    factor[:rank, :rank] = blas.dtrmm(1.0, root, factor[:rank, :rank], side=1)
    factor[:, rank:] = blas.dtrmm(1.0, root, factor[:, rank:], side=1)
    return factor
