"""The questions that are put to a generator on a lattice. Each has an answer by sparse matrices and one by sweeps."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from koopnet.mpo.lattice.block import Block
from koopnet.mpo.lattice.direct import ACCURACY, EPSILON, Chain, perron
from koopnet.mpo.lattice.masses import Masses
from koopnet.mpo.lattice.operators import Operator
from koopnet.mpo.lattice.projected import Projected
from koopnet.mpo.lattice.regions import EXACT, Region
from koopnet.mpo.lattice.systems import Diffusion, Functional, Jumps, System
from koopnet.mpo.rare.axes import Axis
from koopnet.train.chains import Cores, added, overlap, unfolded
from koopnet.train.rounding import rounded

# One more mode than is wanted guards the others against being overtaken. It counts this much when a bond is cut.
GUARD = 0.03
# Where a figure passes through zero, its error is measured against this share of its parts.
LEAST_SHARE = 0.01
# A mode is not metastable if its rate is above this share of the rate at which one site changes.
MIXING = 1e-4

Pair = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Level:
    """The answer on one grid and with one bond.

    Attributes:
        values, errors: the figures asked for, and the part of their error that shows without another level.
        doubt: the same for the density: its negative mass and its residual.
        importance: for each site, the share that each of its cells has in the answer.
        gap: a measure of the slowest rate, where that could be small enough to decide the weights of wells.
    """

    density: Masses
    doubt: float
    importance: list[np.ndarray]
    gap: float = 1.0
    bond: int = 0
    values: np.ndarray = field(default_factory=lambda: np.zeros(0))
    errors: np.ndarray = field(default_factory=lambda: np.zeros(0))
    functions: Sequence[Cores] = ()


def _level(chain: Chain, masses: np.ndarray, *parts: np.ndarray) -> Level:
    share = chain.spread(np.sum([part / (np.abs(part).sum() or 1.0) for part in (masses, *parts)], axis=0))
    importance = [np.moveaxis(share, i, 0).reshape(n, -1).sum(axis=1) for i, n in enumerate(chain.shape)]
    return Level(Masses(chain.axes, unfolded(chain.spread(masses))), ACCURACY - np.minimum(masses, 0).sum(), importance)


class Settling:
    """The stationary state, which every other task also needs.

    In the sweeps, the first `spectral` functions and densities are the slowest eigenvectors, and `extra` ones follow.
    """

    spectral, extra, conserving = 1, 0, True
    sets: Sequence[Region] = ()

    def __init__(self, system: System) -> None:
        self.system = system

    @property
    def symmetric(self) -> bool:
        """Whether the generator is, so that its left eigenvectors are the right ones."""
        return isinstance(self.system, Jumps) and self.system.symmetrised

    def scales(self, values: np.ndarray) -> np.ndarray:
        """What the errors of these values are measured against."""
        return np.abs(values)

    def whole(self, chain: Chain) -> Level:
        level = _level(chain, chain.masses)
        if not isinstance(self.system, Diffusion):
            return level
        positions = np.indices(chain.shape).reshape(len(chain.shape), -1) / np.array(chain.shape)[:, None]
        memory = max(np.abs(chain.masses) @ chain.poisson(x) ** 2 for x in positions) ** 0.5
        return replace(level, gap=1 / memory)

    def operators(self, axes: Sequence[Axis]) -> list[Cores]:
        return [compressed(self.system.operator(axes).cores())]

    def step(self, operators: Sequence[Projected], functions: np.ndarray, densities: np.ndarray) -> Pair:
        functions, densities, k = functions.copy(), densities.copy(), self.spectral
        if k == 1:  # the constant is the exact left null vector, so this correction conserves the mass
            null = functions[:1] / np.linalg.norm(functions[0])
            densities[:1] -= operators[0].T.solve(operators[0].T(densities[:1]), null)
            return functions, densities
        functions[:k] = _iterated(operators[0], functions[:k], known=1)
        densities[:k] = functions[:k] if self.symmetric else _iterated(operators[0].T, densities[:k])
        return functions, densities

    def figures(self, operators: Sequence[Projected], functions: np.ndarray, densities: np.ndarray) -> np.ndarray:
        return np.zeros(0)

    def measured(self, block: Block, axes: Sequence[Axis]) -> Level:
        operators, functions, densities = block.first()
        density = Masses.of(axes, block.train(densities[0], 1))
        doubt = density.negative + block.residual(densities[0], 0.0, True) / _pace(block)
        gap = abs(_eigenpairs(operators[0], functions, densities, 2)[0][1]) if self.spectral > 1 else 1.0
        values = self.figures(operators, functions, densities)
        return Level(density, doubt, list(block.squares), gap, block.bond, values, doubt * np.abs(values))


class Relaxing(Settling):
    """The `count` slowest eigenvalues but zero, with eigenfunctions of unit mean square."""

    def __init__(self, system: System, count: int) -> None:
        self.system, self.count, self.spectral = system, count, count + 2

    def whole(self, chain: Chain) -> Level:
        values, errors, functions = chain.modes(self.count)
        squares = [chain.masses * np.abs(f) ** 2 for f in functions.T]
        level = _level(chain, chain.masses, *squares, *map(chain.activity, functions.T))
        # A mode that is zero on all recurrent states, as that of extinction is, gets the largest value one instead.
        sizes = [
            abs(own.sum()) ** 0.5 * (chain.recurrent.sum() > 1) or np.abs(f).max()
            for own, f in zip(squares, functions.T, strict=True)
        ]
        cores = [unfolded(chain.spread(f)) for f in (functions / sizes).T]
        return replace(level, values=values, errors=errors, functions=cores)

    def figures(self, operators: Sequence[Projected], functions: np.ndarray, densities: np.ndarray) -> np.ndarray:
        return _eigenpairs(operators[0], functions, densities, self.count + 1)[0][1:]

    def measured(self, block: Block, axes: Sequence[Axis]) -> Level:
        operators, functions, densities = block.first()
        values, rights, lefts = (part[1:] for part in _eigenpairs(operators[0], functions, densities, self.count + 1))
        block.weights[self.count + 1] = 1.0 if values[-1].imag > 0 else GUARD
        errors = np.array([_eigenvalue_error(block, *triple) for triple in zip(values, rights, lefts, strict=True)])
        level = super().measured(block, axes)
        return replace(level, errors=errors, functions=[_normalised(block.train(x, -1), level.density) for x in rights])


class Passing(Settling):
    """The committor q between two sets; and the rates there and back, and the flux."""

    extra = 1

    def __init__(self, system: System, sets: Sequence[Region]) -> None:
        self.system, self.sets = system, sets

    def whole(self, chain: Chain) -> Level:
        noisy = None
        if isinstance(self.system, Diffusion):
            noisy = np.isin(
                self.system.order, [i for (i, _, _), w in (self.system.result.diffusion or {}).items() if w]
            )
        chance, flux, rates = chain.committor(self.sets, noisy)
        values, level = np.r_[rates, flux.sum()], _level(chain, chain.masses, flux)
        return replace(level, values=values, errors=ACCURACY * values, functions=[unfolded(chain.spread(chance))])

    def operators(self, axes: Sequence[Axis]) -> list[Cores]:
        """L; M, which is L outside the sets and a decay inside; and the sources of q and of the density last in a."""
        generator, one = super().operators(axes)[0], [np.ones((1, axis.count, 1)) for axis in axes]
        a, b = (region.cores(axes) for region in self.sets)
        free = rounded(added([one, a, b], [1.0, -1.0, -1.0]), EXACT).state()
        decay = mean_diagonal(generator)

        def part(rows: Cores, columns: Cores, diagonal: Cores, weight: float) -> Cores:
            inner = [
                np.einsum("anb,cnmd,emf->acenmbdf", *triple) for triple in zip(rows, generator, columns, strict=True)
            ]
            inner = [core.reshape(np.prod(core.shape[:3]), core.shape[3] ** 2, -1) for core in inner]
            outer = [
                (core[:, :, None] * np.eye(core.shape[1])[:, :, None]).reshape(len(core), -1, core.shape[2])
                for core in diagonal
            ]
            cores = added([inner, outer], [1.0, weight])
            return compressed([c.reshape(len(c), x.count, x.count, -1) for c, x in zip(cores, axes, strict=True)])

        inside = added([a, b], [1.0, 1.0])
        return [generator, part(free, free, inside, -decay), part(free, b, b, decay), part(a, free, a, decay)]

    def step(self, operators: Sequence[Projected], functions: np.ndarray, densities: np.ndarray) -> Pair:
        (functions, densities), (_, held, to_b, from_a) = super().step(operators, functions, densities), operators
        for vectors, matrix, source in ((functions, held, to_b), (densities, held.T, from_a.T)):
            vectors[-1:] -= matrix.solve(matrix(vectors[-1:]) + source(vectors[:1]), vectors[:0])
        return functions, densities

    def figures(self, operators: Sequence[Projected], functions: np.ndarray, densities: np.ndarray) -> np.ndarray:
        flux, share = (
            np.array([operators[0](functions[-1]), functions[0]]) @ densities[-1] / (densities[0] @ functions[0])
        )
        return flux / np.array([share, 1 - share, 1.0])

    def measured(self, block: Block, axes: Sequence[Axis]) -> Level:
        level, functions = super().measured(block, axes), block.first()[1]
        one, (first, *others) = (
            overlap(block.train(functions[0], -1), level.density.train),
            block.train(functions[-1], -1),
        )
        return replace(level, functions=[[first / one, *others]])


class Fluctuating(Settling):
    """The mean and the variance of a functional in a unit of time: two orders of perturbation theory in the tilt."""

    extra = 1

    def __init__(self, system: System, of: Functional) -> None:
        self.system, self.of, self.traffic, self.noise = system, of, 0.0, 0.0

    def scales(self, values: np.ndarray) -> np.ndarray:
        """A figure that is zero by symmetry is measured against the sizes of the parts that cancel."""
        return np.maximum(np.abs(values), LEAST_SHARE * np.array([self.traffic, self.noise]))

    def _derivatives(self, axes: Sequence[Axis]) -> list[Operator]:
        return [self.system.operator(axes, self.of, 0.0, order) for order in (1, 2)]

    def whole(self, chain: Chain) -> Level:
        first, second = (chain.restricted(operator.matrix()) for operator in self._derivatives(chain.axes))
        masses, gain = chain.masses, first.sum(axis=1)
        response = chain.poisson(gain)
        parts = np.array([masses @ second.sum(axis=1), 2 * masses @ (first @ response)])
        values, self.traffic = np.array([masses @ gain, parts.sum()]), float(np.abs(masses) @ np.abs(gain))
        self.noise = float(parts[0])
        level = _level(chain, masses, masses * gain**2, chain.activity(response))
        return replace(level, values=values, errors=ACCURACY * np.array([self.traffic, np.abs(parts).sum()]))

    def operators(self, axes: Sequence[Axis]) -> list[Cores]:
        return [*super().operators(axes), *(compressed(operator.cores()) for operator in self._derivatives(axes))]

    def step(self, operators: Sequence[Projected], functions: np.ndarray, densities: np.ndarray) -> Pair:
        (functions, densities), (generator, first, _) = super().step(operators, functions, densities), operators
        for vectors, matrix, source in ((functions, generator, first), (densities, generator.T, first.T)):
            null = vectors[:1] / np.linalg.norm(vectors[0])
            vectors[-1] -= (null @ vectors[-1]) @ null
            vectors[-1:] -= matrix.solve(matrix(vectors[-1:]) + source(vectors[:1]), null)
        return functions, densities

    def figures(self, operators: Sequence[Projected], functions: np.ndarray, densities: np.ndarray) -> np.ndarray:
        (generator, first, second), one, total = operators, functions[0], densities[0] @ functions[0]
        masses, response, echo = densities[0] / total, functions[-1], densities[-1] / total
        mean, response, echo = masses @ first(one), response - (masses @ response) * one, echo - (echo @ one) * masses
        self.traffic, self.noise = float(np.linalg.norm(first(one)) / np.linalg.norm(one)), float(masses @ second(one))
        cross = masses @ first(response) + echo @ first(one) + echo @ generator(response)  # stationary in both
        return np.array([mean, self.noise + 2 * cross])


class Tilting(Settling):
    """The largest eigenvalue of the tilted generator, and its slope in the tilt `s`."""

    conserving = False

    def __init__(self, system: System, of: Functional, s: float, least: np.ndarray) -> None:
        """Errors are measured against `least` where the two values are smaller."""
        self.system, self.of, self.s, self.least = system, of, s, least

    @cached_property
    def mirrored(self) -> bool:
        """Whether the tilt keeps the generator symmetric, by counting each jump as it counts the reverse."""
        weights = Counter((change, weight) for change, _, weight in self.of.jumps)
        reverses = Counter((tuple((v, -step) for v, step in change), weight) for change, _, weight in self.of.jumps)
        return self.symmetric and weights == reverses and not (self.of.entropy or any(j[1] for j in self.of.jumps))

    def scales(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(values), self.least)

    def whole(self, chain: Chain) -> Level:
        tilted, first = (
            chain.restricted(self.system.operator(chain.axes, self.of, self.s, k).matrix()) for k in (0, 1)
        )
        value, error, right, left = perron(tilted)
        values, level = np.array([value, left @ (first @ right)]), _level(chain, left * right)
        return replace(level, values=values, errors=np.array([error, error / abs(self.s)]))

    def operators(self, axes: Sequence[Axis]) -> list[Cores]:
        return [compressed(self.system.operator(axes, self.of, self.s, order).cores()) for order in (0, 1)]

    def step(self, operators: Sequence[Projected], functions: np.ndarray, densities: np.ndarray) -> Pair:
        """The shift stays above the estimate by its residual, which leads towards the largest eigenvalue."""
        found = []
        for matrix, vector in [(operators[0], functions), (operators[0].T, densities)][: 2 - self.mirrored]:
            image = matrix(vector := vector / np.linalg.norm(vector))
            residual = image - (value := np.vdot(vector, image)) * vector
            found.append(vector - matrix.solve(residual, vector, value + np.linalg.norm(residual)))
        return found[0], found[-1]

    def figures(self, operators: Sequence[Projected], functions: np.ndarray, densities: np.ndarray) -> np.ndarray:
        return np.array([densities[0] @ matrix(functions[0]) for matrix in operators]) / (densities[0] @ functions[0])

    def measured(self, block: Block, axes: Sequence[Axis]) -> Level:
        operators, functions, densities = block.first()
        values, density = self.figures(operators, functions, densities), Masses.of(axes, block.train(densities[0], 1))
        negative = density.negative  # as in a lower eigenvector
        errors = _eigenvalue_error(block, values[0], functions[0], densities[0]) / np.array([1.0, abs(self.s)])
        return Level(
            density, negative, list(block.squares), 1.0, block.bond, values, errors + negative * np.abs(values)
        )


def _normalised(cores: Cores, density: Masses) -> Cores:
    """A function with unit mean square, unless that is zero."""
    message = np.ones((1, 1, 1))
    for masses, core in zip(density.train, cores, strict=True):
        tables = enumerate(core.swapaxes(0, 1))
        message = np.sum([np.tensordot(masses[:, n].T, own.conj().T @ message @ own, 1) for n, own in tables], axis=0)
    return [cores[0] / (np.sqrt(abs(message.item())) or 1.0), *cores[1:]]


def _iterated(matrix: Projected, vectors: np.ndarray, known: int = 0) -> np.ndarray:
    """A step of inverse iteration on a subspace. Returns real eigenvectors, the slowest first; the `known` ones stay.

    The step is written as a correction across the subspace, whose equation is well conditioned however slow it is.
    """
    if len(vectors) == known:
        return vectors
    basis = np.linalg.qr(vectors.T)[0].T
    basis[known:] -= matrix.solve(matrix(basis[known:]), basis)
    if len(vectors) > 1:
        basis = np.linalg.qr(basis.T)[0].T
        values, weights = np.linalg.eig(basis @ matrix(basis).T)
        order = np.lexsort((-values.imag, np.abs(values)))
        basis = np.where(values.imag < 0, weights.imag, weights.real).T[order] @ basis
    basis[0] = (
        vectors[0]
        if known
        else np.copysign(np.linalg.norm(vectors[0]), basis[0] @ vectors[0]) * basis[0] / np.linalg.norm(basis[0])
    )
    return basis


def _eigenpairs(
    matrix: Projected, functions: np.ndarray, densities: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first eigenvalues, with right and left eigenvectors, by projecting on functions and densities together."""
    right = np.linalg.qr(functions[:count].T)[0].T
    images, size = matrix(right), count
    if len(functions) > count:  # the last function may be the real half of a complex pair
        wider = np.linalg.qr(functions[: count + 1].T)[0].T
        own = np.linalg.eigvals(wider @ matrix(wider).T)
        if own[np.abs(own).argmax()].imag:
            right, images, size = wider, matrix(wider), count + 1
    left = np.linalg.pinv(densities[:size] @ right.T) @ densities[:size]
    values, weights = np.linalg.eig(left @ images.T)
    order = np.lexsort((-values.imag, np.abs(values)))[:count]
    return values[order], (weights.T @ right)[order], (np.linalg.pinv(weights) @ left)[order]


def _eigenvalue_error(block: Block, value: complex, right: np.ndarray, left: np.ndarray) -> float:
    """From both residuals, which lie in the fast modes, and from rounding."""
    pace, cosine = _pace(block), abs(left @ right) / (np.linalg.norm(left) * np.linalg.norm(right)) + EPSILON
    return (
        float(block.residual(right, value, False) * block.residual(left, value, True) / pace + EPSILON * pace) / cosine
    )


def mixing(block: Block) -> bool:
    """Whether the slowest mode is known to be too fast for any well to be metastable."""
    operators, functions, densities = block.first()
    value, right, left = (part[1] for part in _eigenpairs(operators[0], functions, densities, 2))
    return bool(
        -value.real > 3 * _eigenvalue_error(block, value, right, left) + MIXING * _pace(block) / len(block.cores)
    )


def _pace(block: Block) -> float:
    """The typical total rate of leaving a state."""
    return mean_diagonal(block.operators[0], block.squares)


def mean_diagonal(operator: Cores, weights: Sequence[np.ndarray] | None = None) -> float:
    weights = weights or [np.ones(core.shape[1]) for core in operator]
    diagonals = [np.einsum("annb->anb", core) for core in operator]
    return float(abs(overlap(diagonals, [(w / w.sum())[None, :, None] for w in weights])[0])) + EPSILON


def compressed(operator: Cores) -> Cores:
    """An MPO with its least bonds. Entries that no bond state uses stay exactly zero."""
    if max(map(len, operator)) < 5:
        return operator
    used = [core.any(axis=(0, 3)) | np.eye(core.shape[1], dtype=bool) for core in operator]
    cores = rounded([core[:, mask] for core, mask in zip(operator, used, strict=True)], EXACT).state()
    smaller = [np.zeros((len(core), *mask.shape, core.shape[2])) for core, mask in zip(cores, used, strict=True)]
    for whole, core, mask in zip(smaller, cores, used, strict=True):
        whole[:, mask] = core
    return smaller if sum(map(len, smaller)) < sum(map(len, operator)) else operator
