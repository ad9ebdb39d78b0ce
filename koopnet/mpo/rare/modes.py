"""The slowest modes of a reversible process, by the variational principle.

A rate is the least ⟨½ ∇f·A∇f⟩ / ⟨f²⟩ among the functions orthogonal to the constant and to the slower modes. Both
means are sums of positive parts, so the accuracy is relative, however small the rate.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.linalg.blas import dtrsv
from scipy.special import expit

from koopnet.errors import listing, warn
from koopnet.mpo.rare.forms import Environments, dirichlet, weighted
from koopnet.mpo.rare.functions import SiteBasis, Train, tabulated
from koopnet.mpo.rare.gibbs import Gibbs
from koopnet.mpo.rare.landscape import Landscape
from koopnet.mpo.rare.limits import judge
from koopnet.mpo.rare.refinement import Solution, refined
from koopnet.mpo.rare.sweeps import RIDGE, factored, ridge_of
from koopnet.train.chains import added

# Lanczos steps at a site stop at this residual, which is the square root of the error in the rate, or after so many.
RESIDUAL, MOST_LANCZOS = 1e-4, 20
# Sweeps are started from this many wells, beside the deepest.
MOST_STARTS = 6
# Where a marginal has fallen by this power of e, a well can be lost in the rounding of the others.
RAREST = 30.0


class Rayleigh:
    """The quotient, shifted by about the rate so that the constant does not make its matrix singular."""

    variational = True

    def __init__(self, gibbs: Gibbs, bases: Sequence[SiteBasis], shift: float, slower: Sequence[Train]) -> None:
        mass, self.shift, self.rounding = weighted(len(bases), {}), shift, 0.0
        others = [Train.product(bases), *slower]
        self.environments = [
            Environments(gibbs, mass),
            Environments(gibbs, dirichlet(gibbs, shift)),
            *(Environments(gibbs, mass, other.tables(gibbs.axes)) for other in others),
        ]
        self.rng = np.random.default_rng(0)

    def solve(self, i: int, basis: np.ndarray, core: np.ndarray) -> tuple[np.ndarray, float]:
        mass, energy, *overlaps = self.environments
        lower, ridge = factored(energy.matrix(i, basis))

        def unwhitened(vector: np.ndarray) -> np.ndarray:
            return dtrsv(lower, vector, lower=1, trans=1).reshape(core.shape)

        def apply(vector: np.ndarray) -> np.ndarray:
            return dtrsv(lower, mass.vector(i, basis, tabulated(basis[:1], unwhitened(vector))).ravel(), lower=1)

        barred = np.array([dtrsv(lower, overlap.vector(i, basis).ravel(), lower=1) for overlap in overlaps])
        _, sizes, directions = np.linalg.svd(barred, full_matrices=False)
        start, noise = core.ravel() @ lower, self.rng.standard_normal(core.size)
        start = start / (np.linalg.norm(start) or 1.0) + 0.01 * noise / np.linalg.norm(noise)  # to leave a faster mode
        value, vector = _largest(apply, start, directions[sizes**2 * self.shift > 1e-16])
        core = unwhitened(vector) / np.sqrt(value)
        rounding = float(ridge @ core.ravel() ** 2) + RIDGE * self.shift
        rate = max(1 / value - self.shift, rounding)
        self.rounding = max(self.rounding, rounding / rate)
        return core, rate

    def rates(self, train: Train, minimum: float) -> np.ndarray:
        return np.array([minimum])


class Driven(Rayleigh):
    """The slowest mode where the drift is no gradient: −L f = rate · (f + offset), among the f with ⟨f⟩ = 0.

    The means are still taken under exp(−U). A constant stays exactly stationary, so the accuracy stays relative, but
    the rate is no bound, and its error is of the first order in that of f.
    """

    variational, offset = False, 0.0

    def solve(self, i: int, basis: np.ndarray, core: np.ndarray) -> tuple[np.ndarray, float]:
        mass, energy, overlap = self.environments
        matrix, mean = energy.matrix(i, basis), overlap.vector(i, basis).ravel()
        ridge = ridge_of(matrix)
        scales = (np.abs(matrix.diagonal()) + ridge) ** -0.5
        factors = lu_factor((matrix + np.diag(ridge)) * scales * scales[:, None], check_finite=False)
        pulled, vector, value = scales * lu_solve(factors, scales * mean), core.ravel(), np.inf
        for _ in range(MOST_LANCZOS):
            image = mass.vector(i, basis, tabulated(basis[:1], vector.reshape(core.shape))).ravel()
            size = np.sqrt(abs(image @ vector))
            vector = scales * lu_solve(factors, scales * image / size)
            multiple = -(mean @ vector) / (mean @ pulled)
            vector += multiple * pulled
            before, value = value, abs(vector @ image / size)
            if abs(value - before) < RESIDUAL * value:
                break
        rounding = float(ridge @ vector**2) / value**2 + RIDGE * self.shift
        rate = max(abs(1 / value - self.shift), rounding)
        self.rounding, self.offset = min(self.rounding or 1.0, rounding / rate), multiple / (value * rate)
        return vector.reshape(core.shape) / value, rate


def _largest(
    apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, barred: np.ndarray
) -> tuple[float, np.ndarray]:
    """The largest eigenpair of a symmetric operator, orthogonal to the rows of `barred`, by Lanczos's method."""
    known, images, vector = barred, [], start
    for _ in range(min(MOST_LANCZOS, len(start) - len(barred))):
        for _ in range(2):
            vector = vector - (known @ vector) @ known
        known = np.vstack([known, vector / np.linalg.norm(vector)])
        images.append(apply(known[-1]))
        values, vectors = np.linalg.eigh(known[len(barred) :] @ np.transpose(images))
        vector = vectors[:, -1] @ images
        vector -= (known @ vector) @ known
        if np.linalg.norm(vector) < RESIDUAL * values[-1]:
            break
    return float(values[-1]), vectors[:, -1] @ known[len(barred) :]


def _starts(landscape: Landscape, bases: Sequence[SiteBasis]) -> list[Train]:
    """The constant, and a smooth indicator of each other well. No function of one variable may show a rare one."""
    trains, deepest = [Train.product(bases)], landscape.wells[0]
    for well in landscape.wells[1 : 1 + MOST_STARTS]:
        factors = []
        for basis, here, there, width in zip(bases, well, deepest, landscape.widths, strict=True):
            near, far, apart = (
                2 - 2 * np.cos(offset) if basis.axis.periodic else offset**2
                for offset in (basis.axis.points - here, basis.axis.points - there, here - there)
            )
            factors.append(expit(4 * (far - near) / (apart + width**2)))
        trains.append(Train.product(bases, factors))
    return trains


def driven(landscape: Landscape, tolerance: float, max_bond: int) -> Solution:
    """The slowest mode of a drift that is no gradient, on the landscape of the nearest one."""
    problems: list[Driven] = []

    def pose(gibbs: Gibbs, bases: Sequence[SiteBasis], rate: float, _: int) -> Driven:
        problems.append(Driven(gibbs, bases, rate, []))
        return problems[-1]

    found = refined(landscape, pose, lambda bases: _starts(landscape, bases), tolerance, max_bond)
    offset, bases = problems[-1].offset, found.train.bases
    values = found.train(landscape.wells) + offset
    size = (
        abs(values.min() * values.max()) ** 0.5
    )  # two wells have a mean square of minus the product of their two values
    return replace(
        found, train=Train(bases, added([found.train.cores, Train.product(bases).cores], [1 / size, offset / size]))
    )


def slowest(landscape: Landscape, count: int, tolerance: float, max_bond: int) -> list[Solution]:
    """The `count` slowest modes, one after another."""
    found: list[Solution] = []

    def pose(k: int, gibbs: Gibbs, bases: Sequence[SiteBasis], rate: float, _: int) -> Rayleigh:
        return Rayleigh(gibbs, bases, rate, [solution.train for solution in found[:k]])

    for k in range(count):
        last = refined(
            landscape, partial(pose, k), lambda bases: _starts(landscape, bases), tolerance, max_bond, slower=k
        )
        if 2 * min(sweep.value for sweep in last.sweeps) < last.rates[0]:  # a slower function was seen, and lost
            judge(f"the rate of mode {k + 1}", np.inf, tolerance, ["rounding"])
        judge(f"the rate of mode {k + 1}", last.errors[0] / last.rates[0], tolerance, last.limits)
        found.append(last)
    for well in (well for well in landscape.wells if landscape.rarity(well) > RAREST):
        odds = np.exp(-np.diff(landscape.potential(np.array([landscape.wells[0], well])))[0])
        if max(solution.train(well[None])[0] ** 2 for solution in found) * odds < 1e-3:  # no mode lives there
            place = listing((f"{name} = {x:.3g}" for name, x in zip(landscape.potential.names, well, strict=True)), 4)
            warn(
                f"the well at {place} is too rare to be resolved, so the escape from it is not among these modes, and "
                "may be slower. To find it, put a wall a little beyond its barrier with bounds=."
            )
            break
    return sorted(found, key=lambda solution: solution.rates[0])
