"""Several trains that share their bases, on which sweeps solve equations with a non-symmetric MPO.

Functions, on which the generator acts from the left, and densities, on which it acts from the right, use the same
orthonormal bases. The error of an eigenvalue or of a rate is then the product of their two errors. Bases are cut by
an SVD of all vectors together (Dolgov, Khoromskij, Oseledets and Savostyanov 2014), and enriched with what the operator
makes of them (Hubig, McCulloch, Schollwöck and Wolf 2015).

An SVD would drop the unlikely states of a density and keep them in a function. So each site has a diagonal gauge g,
and the trains hold g · function and density / g. The sweeps adjust g until both have the same marginal squares.
"""

from collections.abc import Callable, Sequence

import numpy as np

from koopnet.mpo.lattice.projected import Projected
from koopnet.mpo.rare.limits import checkpoint
from koopnet.train.chains import Cores, added, gauged, multiplied, stacked
from koopnet.train.rounding import Limits, left_canonical, svd
from koopnet.train.sweep import sweep

# The gauge does not follow marginal squares below this share, where the errors of truncation would steer it.
FLOOR = 1e-10
ROUNDING = 1e-13

# From the projected operators, and the functions and densities as rows: the better functions and densities.
Step = Callable[[Sequence[Projected], np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Block:
    """The first core (2k, 1, n, right) holds k functions and then k densities, in the gauge.

    Attributes:
        roots: if the operators are ρ^½ L ρ^−½, the trains {1: ρ^½, −1: ρ^−½}, which are a part of the gauge.
        conserving: whether the first function is the constant. It then stays exact, so probability is conserved.
        weights: (k,), how much each function and each density counts when a bond is cut.
    """

    def __init__(self, trains: Sequence[Cores], gauges: Sequence[np.ndarray], conserving: bool) -> None:
        """`trains` are in the gauge, and the left bond of each runs over its vectors."""
        self.cores, self.gauges, self.conserving = stacked(trains), list(gauges), conserving
        self.cores[0] = self.cores[0][:, None]
        self.roots: dict[int, Cores] = {}
        self.count = len(self.cores[0]) // 2
        self.weights, self.rng = np.ones(self.count), np.random.default_rng(0)
        self.squares = [gauge**2 / (gauge @ gauge) for gauge in gauges]

    def repeat(self, copies: int) -> None:
        """Hold each vector this many times."""
        self.cores[0], self.weights = np.repeat(self.cores[0], copies, axis=0), np.repeat(self.weights, copies)
        self.count *= copies

    def pose(self, operators: Sequence[Cores], step: Step, limits: Limits, tempering: float = 1.0) -> None:
        """Prepare the sweeps for these MPOs, of which the first is the generator.

        The gauge makes the densities' marginal squares equal to those of the functions to the power `tempering`.
        """
        self.step, self.limits, self.tempering = step, limits, tempering
        self.operators = [[_similar(w, g) for w, g in zip(cores, self.gauges, strict=True)] for cores in operators]
        self.ends = [[np.ones((1, 1, 1))] * (len(self.cores) + 1) for _ in operators]
        sweep(self.cores, self, rightwards=False, solve=False)

    def there_and_back(self) -> None:
        sweep(self.cores, self, True)
        sweep(self.cores, self, False)

    @property
    def bond(self) -> int:
        return max(core.shape[-1] for core in self.cores)

    def first(self) -> tuple[list[Projected], np.ndarray, np.ndarray]:
        """The operators, functions and densities at the first site."""
        return self._at(0, self.cores[0])

    def _at(self, site: int, core: np.ndarray) -> tuple[list[Projected], np.ndarray, np.ndarray]:
        pairs, flat, typical = zip(self.ends, self.operators, strict=True), core.reshape(len(core), -1), _units(core)
        projected = [Projected(ends[site], cores[site], ends[site + 1], typical) for ends, cores in pairs]
        return projected, flat[: self.count], flat[self.count :]

    def solved(self, site: int, core: np.ndarray) -> np.ndarray:
        checkpoint(f"bond {self.limits.max_bond}")
        core = np.vstack(self.step(*self._at(site, core))).reshape(core.shape)
        squares = self.weights**2 @ (_units(core) ** 2).sum(axis=(1, 3)).reshape(2, self.count, -1)
        self.squares[site] = np.sqrt(squares[0] * squares[1]) / (self.weights @ self.weights)
        squares /= squares.max(axis=1, keepdims=True)
        ratios = (squares[1] + FLOOR) / (squares[0] ** self.tempering + FLOOR)
        factors = np.clip(ratios ** (0.5 / (1 + self.tempering)), 0.1, 10.0)
        self.gauges[site] = self.gauges[site] * factors
        for cores in self.operators:
            cores[site] = _similar(cores[site], factors)
        return core * np.repeat([factors, 1 / factors], self.count, axis=0)[:, None, :, None]

    def split(self, site: int, core: np.ndarray, rightwards: bool) -> tuple[np.ndarray, np.ndarray]:
        behind, ahead = (site, site + 1) if rightwards else (site + 1, site)
        facing = [cores[site] if rightwards else cores[site].swapaxes(0, 3) for cores in self.operators]
        matrices = core.reshape(*core.shape[:-3], -1, core.shape[-1])
        columns = self._basis(core, self.ends[0][behind], facing[0]) if core.ndim == 4 else np.linalg.qr(matrices)[0]
        basis = columns.reshape(*core.shape[-3:-1], -1)
        for ends, w in zip(self.ends, facing, strict=True):
            ends[ahead] = (columns.T @ _half(ends[behind], w, basis)).reshape(basis.shape[2], -1, basis.shape[2])
        return basis, columns.T @ matrices

    def _basis(self, core: np.ndarray, end: np.ndarray, w: np.ndarray) -> np.ndarray:
        """Orthonormal columns: the constant, the leading ones of the vectors, and the leading ones of their images."""
        units, most = _units(core) * np.tile(self.weights, 2)[:, None, None, None], self.limits.max_bond or 0
        blocks, extra = units.reshape(len(core), -1, core.shape[3]), max(most // 5, 2)
        exact, sizes, _ = svd(blocks[0]) if self.conserving else (blocks[0][:, :0], np.zeros(0), None)
        exact = exact[:, sizes > ROUNDING]
        rest = np.hstack(list(blocks[self.conserving :]))
        u, s, _ = svd(rest - exact @ (exact.T @ rest))
        rank = min(int(np.count_nonzero(s > self.limits.cutoff)), max(most - extra - exact.shape[1], 1))
        kept = np.linalg.qr(np.hstack([exact, u[:, :rank]]))[0]
        sides = np.moveaxis(units, 0, 2).reshape(*core.shape[1:3], 2, -1)
        sides = sides @ self.rng.standard_normal((sides.shape[3], 2 * extra))
        image = np.hstack([_half(end, w, sides[:, :, 0]), _half(end.T, w.swapaxes(1, 2), sides[:, :, 1])])
        image = image.reshape(len(kept), -1, 2 * extra)
        image = (image / (np.linalg.norm(image, axis=(0, 2), keepdims=True) + 1e-300)).reshape(len(kept), -1)
        image -= kept @ (kept.T @ image)
        sketch = image @ (image.T @ (image @ self.rng.standard_normal((image.shape[1], extra))))
        return np.linalg.qr(np.hstack([kept, sketch]))[0]

    def train(self, vector: np.ndarray, power: int = 0) -> Cores:
        """The train of a vector at the first site. The power 1 of the gauge gives a density, and −1 a function."""
        cores = [vector.reshape(self.cores[0].shape[1:]), *self.cores[1:]]
        cores = [core * gauge[:, None] ** power for core, gauge in zip(cores, self.gauges, strict=True)]
        return multiplied(cores, self.roots[power]) if power in self.roots else cores

    def residual(self, vector: np.ndarray, value: complex, density: bool) -> float:
        """‖(A − value) v‖ / ‖v‖ in the whole space, where the projected equations cannot hide an error."""
        cores, image = self.train(vector / np.linalg.norm(vector)), []
        for w, core in zip(self.operators[0], cores, strict=True):
            block = np.tensordot(w, core, (1 if density else 2, 1)).transpose(0, 3, 1, 2, 4)
            image.append(block.reshape(len(w) * len(core), core.shape[1], -1))
        return float(np.exp(left_canonical(added([image, cores], [1.0, -value]))[2]))

    def moved(self, matrices: Sequence[np.ndarray]) -> "Block":
        """The same vectors on other axes, by these matrices of interpolation."""
        gauges = [np.exp(matrix @ np.log(gauge)) for matrix, gauge in zip(matrices, self.gauges, strict=True)]
        cores = gauged([self.cores[0][self.conserving :, 0], *self.cores[1:]], matrices)
        constant = [[(gauge / np.linalg.norm(gauge))[None, :, None] for gauge in gauges]] * self.conserving
        return Block([*constant, cores], gauges, self.conserving)


def _units(core: np.ndarray) -> np.ndarray:
    return core / (np.sqrt((core**2).sum(axis=(1, 2, 3), keepdims=True)) + 1e-300)


def _similar(w: np.ndarray, gauge: np.ndarray) -> np.ndarray:
    return w * (gauge[:, None] / gauge)[:, :, None]


def _half(end: np.ndarray, w: np.ndarray, core: np.ndarray) -> np.ndarray:
    """The operator on a core with the bonds ahead left open: (row bond · n, operator bond · column bond)."""
    block = (end.reshape(-1, len(core)) @ core.reshape(len(core), -1)).reshape(len(end), -1, core.shape[2])
    return (w.transpose(1, 3, 0, 2).reshape(-1, block.shape[1]) @ block).reshape(len(end) * w.shape[1], -1)
