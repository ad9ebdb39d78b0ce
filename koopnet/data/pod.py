"""Proper orthogonal decomposition (POD) by subspace iteration, in a few passes over rows that stay where they are."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from koopnet.checks import real_array
from koopnet.data.rows import is_dask, take
from koopnet.errors import KoopnetError, require
from koopnet.memory import reserve
from koopnet.terminal import printed

# Directions that are iterated beside those wanted; they speed the last of those up (Halko, Martinsson and Tropp 2011).
SPARE = 10
# A mode at the threshold of noise needs the first number of passes to emerge from a random start.
LEAST_PASSES, MOST_PASSES = 3, 8
# The iteration ends when each mode that stands above the noise turns by less than this angle.
SETTLED = 1e-3
# White noise passes its edge by this much, in Tracy and Widom's scale, less than once in a thousand times.
EDGE_MARGIN = 2.0
# The iteration is shifted by this share of the noise's mean eigenvalue. All of it would magnify rounding errors.
SHIFT = 0.9
# The variance outside the modes is a difference of sums of squares, so singular values below this share are rounding.
RESOLVED = 1e-7
# A block has this many values (64 MB), and enough rows for the products to run at full speed.
BLOCK_VALUES, LEAST_ROWS = 1 << 23, 64


@dataclass(frozen=True, eq=False, repr=False)
class Pod:
    """A field as mean + Σ aₖ modes[k]. The coordinates aₖ are in the field's units.

    Attributes:
        mean: in the shape of a snapshot; NaN where the field has no values.
        modes: (rank, *shape), orthogonal, each with a mean square of 1 where the field has values, and 0 elsewhere.
        amplitudes: the root mean square of each coordinate, falling; then those of the next few modes, left out.
        share: of the variance that the modes hold.
        lost: the share that is neither in the modes nor white noise.
        noise: the standard deviation of that noise in one value; NaN if the computed modes do not reach down to it.
    """

    mean: np.ndarray
    modes: np.ndarray
    amplitudes: np.ndarray
    share: float
    lost: float
    noise: float

    __str__ = printed

    def __repr__(self) -> str:
        rest = " and the rest is noise" if self.share < 0.9995 and self.lost < 0.0005 else ""
        return (
            f"field of {' × '.join(f'{n:,}' for n in self.shape)} values: {self.rank} POD "
            f"{'modes hold' if self.rank > 1 else 'mode holds'} {self.share:.1%} of its variance{rest}"
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mean.shape

    @property
    def rank(self) -> int:
        return len(self.modes)

    def project(self, x: ArrayLike) -> np.ndarray:
        """The coordinates (..., rank) of snapshots (..., *shape), which may also be flat.

        A snapshot with NaN gets the least-squares fit to its other values (gappy POD), or NaN if they are too few.
        """
        array = real_array(x, "x")
        if (axes := leading_axes(array.shape, self.shape)) is None:
            raise KoopnetError(f"x must end in the field's shape, {self.shape}, but has shape {array.shape}")
        return coordinates(self, array.reshape(-1, self.mean.size)).reshape(*axes, self.rank)

    def reconstruct(self, a: ArrayLike) -> np.ndarray:
        """The snapshots (..., *shape) with the coordinates (..., rank)."""
        array = real_array(a, "a")
        if array.shape[-1:] != (self.rank,):
            raise KoopnetError(f"a must end in the {self.rank} coordinates, but has shape {array.shape}")
        return combined(self, array, 1.0)


def leading_axes(given: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """The axes that count the snapshots in an array of snapshots of this shape, flat or not; None for another array."""
    return next((given[: -len(end)] for end in (shape, (math.prod(shape),)) if given[-len(end) :] == end), None)


def is_field(pod: Pod, x: Any) -> bool:
    """Whether x is one or more snapshots, and not coordinates."""
    return leading_axes(x.shape if hasattr(x, "shape") else real_array(x, "x").shape, pod.shape) is not None


def combined(pod: Pod, weights: np.ndarray, of_mean: complex) -> np.ndarray:
    """of_mean · mean + Σ weights[..., k] · modes[k]."""
    count = math.prod(weights.shape[:-1])
    reserve(count * pod.mean.size, f"{count:,} snapshots", "Ask for fewer, or start from model.pod.project(x).")
    total = np.tensordot(weights, pod.modes, 1)
    total += of_mean * pod.mean
    return total


def coordinates(pod: Pod, rows: Any) -> np.ndarray:
    """(m, rank) for a matrix of flat snapshots, in one pass."""
    mean, modes = pod.mean.ravel(), pod.modes.reshape(pod.rank, -1)
    if is_dask(rows):
        shared = require("dask", "dask").delayed(pod, traverse=False)  # one key, however many tasks use it
        rows = rows.rechunk({1: -1})
        return rows.map_blocks(_chunk, shared, chunks=(rows.chunks[0], pod.rank), meta=np.empty((0, 0))).compute()
    absent, found = np.isnan(mean), np.empty((len(rows), pod.rank))
    for start, block in _blocks(rows, mean, absent):
        with np.errstate(invalid="ignore"):
            found[start : start + len(block)] = part = block @ modes.T / np.count_nonzero(~absent)
        for k in np.flatnonzero(~np.isfinite(part).all(axis=1)):
            if np.isinf(block[k]).any():
                raise KoopnetError("a snapshot holds infinity. Mark a missing value with NaN.")
            known = ~np.isnan(block[k])
            weights, _, rank, _ = np.linalg.lstsq(modes[:, known].T, block[k, known], rcond=RESOLVED)
            found[start + k] = weights if rank == pod.rank else np.nan
    return found


def _chunk(rows: np.ndarray, pod: Pod) -> np.ndarray:
    return coordinates(pod, rows)


def _blocks(rows: Any, origin: np.ndarray, absent: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each block's first row, and the block less `origin`, with zeros in the absent columns. They share memory."""
    step = max(BLOCK_VALUES // len(origin), LEAST_ROWS)
    room = np.empty((min(step, len(rows)), len(origin)))
    for start in range(0, len(rows), step):
        piece = rows[start : start + step]
        block = np.subtract(piece, origin, out=room[: len(piece)])
        block[:, absent] = 0.0
        yield start, block


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The leading part of the SVD of the centred snapshots, X − mean ≈ weights · directions.

    Attributes:
        weights: (m, k), orthogonal columns whose norms are the singular `values`.
        directions: (k, n), orthonormal rows.
        tails: (k + 1,), the sum of squares that the first 0, 1, …, k modes leave.
        floor: singular values below this are rounding.
    """

    mean: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    directions: np.ndarray
    tails: np.ndarray
    floor: float

    @property
    def size(self) -> tuple[int, int]:
        """The independent rows and columns."""
        return len(self.weights) - 1, int(np.count_nonzero(~np.isnan(self.mean)))

    @property
    def gaps(self) -> np.ndarray:
        """Each singular value over the next."""
        return self.values / np.append(self.values[1:], self.values[-1]).clip(self.floor)

    def noise(self, rank: int) -> float:
        """The standard deviation of white noise that would leave as much as this many modes do."""
        m, n = self.size
        return math.sqrt(self.tails[rank] / max((m - rank) * (n - rank), 1))

    def threshold(self, rank: int) -> float:
        """The optimal hard threshold for singular values (Gavish and Donoho 2014), with `noise(rank)`."""
        ratio = min(self.size) / max(self.size)
        square = 2 * (ratio + 1) + 8 * ratio / (ratio + 1 + math.sqrt(ratio**2 + 14 * ratio + 1))
        return max(math.sqrt(square * max(self.size)) * self.noise(rank), self.floor)

    @property
    def signal(self) -> int:
        """The most modes that all stand above the noise that they leave."""
        ranks = range(1, min(len(self.values), min(self.size) - 1) + 1)
        return max((rank for rank in ranks if self.values[rank - 1] > self.threshold(rank)), default=0)

    @property
    def detected(self) -> int:
        """Those, and any others above the largest singular value that such noise has (Marchenko and Pastur).

        Their shapes are mostly noise, but with many more columns than rows their coordinates are not.
        """
        (m, n), signal = self.size, self.signal
        edge = (math.sqrt(m) + math.sqrt(n) + EDGE_MARGIN * min(m, n) ** (-1 / 6)) * self.noise(signal)
        return max(signal, min(int(np.count_nonzero(self.values > max(edge, self.floor))), min(m, n) - 1))

    def pod(self, rank: int, shape: tuple[int, ...]) -> tuple[Pod, np.ndarray]:
        """The first modes, each with its largest value positive, and the coordinates (m, rank) of the snapshots."""
        directions, (m, n) = self.directions[:rank], self.size
        sizes = np.abs(directions)  # the first of values that tie, so that rounding does not choose the sign
        largest = np.argmax(sizes > (1 - SETTLED) * sizes.max(axis=1, keepdims=True), axis=1)
        scales = np.sign(directions[np.arange(rank), largest]) * math.sqrt(n)
        modes = np.ascontiguousarray(scales[:, None] * directions).reshape(rank, *shape)
        signal, rest = max(self.signal, rank), float(self.tails[rank] / self.tails[0])
        noise = math.nan if signal == len(self.values) else self.noise(signal)
        lost = rest if math.isnan(noise) else float(self.tails[rank] - self.tails[signal]) / float(self.tails[0])
        pod = Pod(self.mean.reshape(shape), modes, self.values / math.sqrt((m + 1) * n), 1 - rest, lost, noise)
        return pod, self.weights[:, :rank] / scales


def spectrum(parts: Sequence[Any], rank: int, seed: int, advance: Callable[[], object]) -> Spectrum:
    """The first `rank` modes, and a few more, of these matrices stacked. `advance` is called after each pass."""
    m, n = sum(map(len, parts)), parts[0].shape[1]
    width = min(rank + SPARE, m, n)
    reserve(6 * width * (m + n) + 2 * LEAST_ROWS * n, f"{width} POD modes", "Pass a lower rank as pod=, or fewer rows.")
    origin = np.array(take(parts[0], np.arange(1))[0], dtype=float)  # near the mean, so that the sums lose no digits
    sketch = np.random.default_rng(seed).standard_normal((m, width))
    sums, squares = _first_pass(parts, origin, np.column_stack([np.ones(m), sketch - sketch.mean(axis=0)]))
    mean, images = origin + sums[0] / m, sums[1:]
    total = max(squares - sums[0] @ sums[0] / m, 0.0)
    kinds: list[Any] = [getattr(part, "dtype", np.dtype(float)) for part in parts]
    rounding = max((float(np.finfo(kind).eps) for kind in kinds if kind.kind == "f"), default=np.finfo(float).eps)
    floor = max(RESOLVED * math.sqrt(squares), rounding * math.sqrt(total + m * np.nansum(mean**2)) / 4)
    for passes in range(1, MOST_PASSES + 1):
        advance()
        basis = scipy.linalg.qr(images.T, mode="economic", overwrite_a=True, check_finite=False)[0].T
        basis[:, np.isnan(mean)] = 0.0
        weights, images = _pass(parts, mean, basis)
        left, values, rotation = np.linalg.svd(weights, full_matrices=False)
        basis, images = rotation @ basis, rotation @ images
        tails = max(total - values @ values, 0.0) + np.append(np.cumsum(values[::-1] ** 2)[::-1], 0.0)
        found = Spectrum(mean, left * values, values, basis, tails, floor)
        kept = slice(min(found.detected, rank))
        turns = np.linalg.norm(images[kept] / values[kept, None] ** 2 - basis[kept], axis=1)
        if values[-1] <= floor or (passes >= LEAST_PASSES and turns.max(initial=0.0) < SETTLED):
            break
        images -= SHIFT * tails[-1] / max(min(found.size) - width, 1) * basis
    return found


def _first_pass(parts: Sequence[Any], origin: np.ndarray, sketch: np.ndarray) -> tuple[np.ndarray, float]:
    """sketchᵀ (X − origin) and |X − origin|². Columns that are NaN in `origin` must be so throughout."""
    absent = np.isnan(origin)
    sums, squares, first = np.zeros((sketch.shape[1], len(origin))), 0.0, 0
    for rows in parts:
        own, first = sketch[first : first + len(rows)], first + len(rows)
        with np.errstate(invalid="ignore", over="ignore"):
            if is_dask(rows):
                block = require("dask.array", "dask").where(absent, 0.0, rows - origin)
                flawed = (~np.isfinite(rows) != absent).any(axis=1)
                pieces: Any = [(0, *require("dask", "dask").compute(own.T @ block, (block**2).sum(), flawed))]
            else:
                pieces = _summed(rows, origin, absent, own)
            for start, product, square, flawed in pieces:
                if flawed.any():
                    raise KoopnetError(
                        f"snapshot {start + flawed.argmax()} of the field holds infinity, or has NaN in other places "
                        "than the first. A mask must be the same throughout: fill the gaps, or drop those snapshots "
                        "and pass the times of the others."
                    )
                sums += product
                squares += float(square)
    if not math.isfinite(squares):
        raise KoopnetError("the field's values are too large to be squared. Rescale it.")
    return sums, squares


def _summed(rows: Any, origin: np.ndarray, absent: np.ndarray, sketch: np.ndarray) -> Iterator[tuple[Any, ...]]:
    for start, block in _blocks(rows, origin, absent):
        square, suspect = np.vdot(block, block), absent.any()
        seen = rows[start : start + len(block)] if suspect or not np.isfinite(square) else origin[None][:0]
        yield start, sketch[start : start + len(block)].T @ block, square, (~np.isfinite(seen) != absent).any(axis=1)


def _pass(parts: Sequence[Any], mean: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """W = (X − mean) basisᵀ and Wᵀ (X − mean), from one reading."""
    absent, weights, images = np.isnan(mean), [], np.zeros_like(basis)
    for rows in parts:
        if is_dask(rows):
            block = require("dask.array", "dask").where(absent, 0.0, rows - mean)
            part, image = require("dask", "dask").compute(lazy := block @ basis.T, lazy.T @ block)
            weights.append(part)
            images += image
            continue
        for _, block in _blocks(rows, mean, absent):
            weights.append(block @ basis.T)
            images += weights[-1].T @ block
    return np.vstack(weights), images
