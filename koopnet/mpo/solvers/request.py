"""What the solvers share: a checked model, the errors of a fit, and a function of the state as a result."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopnet.api.jumps import JumpProcess, process_of
from koopnet.checks import finite_number, points, whole_number
from koopnet.errors import KoopnetError, KoopnetWarning, ignoring, listing, warn
from koopnet.fitted.result import Result
from koopnet.jumps.process import Process
from koopnet.koopman.reading import network
from koopnet.mpo.lattice.masses import Masses
from koopnet.mpo.lattice.systems import Diffusion, Jumps, System
from koopnet.mpo.rare.functions import Train
from koopnet.mpo.rare.gibbs import Gibbs
from koopnet.mpo.rare.refinement import Solution
from koopnet.mpo.rare.request import diffusion_of
from koopnet.train.chains import Cores, overlap

Density = Gibbs | Masses
# A fit's errors are carried into a result by solving this many nearby models, which gives them to about a fifth.
DRAWS = 12
# Those models are solved to this tolerance at most.
DRAW_TOLERANCE = 0.01


def system_of(model: Any, bounds: Any = None, start: Any = None) -> System:
    if not isinstance(model, JumpProcess):
        if start is not None:
            raise KoopnetError("start= is for a JumpProcess. A diffusion's long-time behaviour has no start.")
        return Diffusion(*diffusion_of(model, bounds))
    if bounds is not None:
        raise KoopnetError("bounds= is for a diffusion. The levels of a JumpProcess are its bounds.")
    return Jumps(process := process_of(model), None if start is None else levels_of(process, start))


def levels_of(process: Process, start: Any) -> np.ndarray:
    values: Any = [start.get(name) for name in process.names] if isinstance(start, Mapping) else start
    if not np.iterable(values) or len(list(values)) != len(process.names) or any(value is None for value in values):
        raise KoopnetError(f"start must be one state, with a value for each of {listing(process.names)}")
    return np.array([process.level(site, value) for site, value in enumerate(values)])


def checked(tolerance: Any, max_bond: Any) -> None:
    if not 0 < finite_number(tolerance, "tolerance") < 1:
        raise KoopnetError(f"tolerance is a relative error, so {tolerance} must lie between 0 and 1")
    whole_number(max_bond, "max_bond", 2)


def fit_errors(
    system: System,
    values: np.ndarray,
    solve: Callable[[System], np.ndarray],
    rates: bool,
    minima: Sequence[Solution] = (),
) -> np.ndarray:
    """The standard errors that the errors of a fit give to these values; zeros for a written model.

    `solve` finds the values of another model. It is not needed if they are the rates of variational `minima`.
    `rates` are exponential in the constants, so their logarithms are used.
    """

    def moved(other: System) -> np.ndarray:
        if minima and isinstance(other, Diffusion) and other.landscape and other.sites == system.sites:
            return values * np.concatenate([own.nearby(other.landscape.potential) / own.rates for own in minima])
        return solve(other)

    shifts = []
    try:
        with ignoring(KoopnetWarning):
            for other, weight in _nearby(system):
                shifts.append(weight * (values * np.log(moved(other) / values) if rates else moved(other) - values))
    except KoopnetError as error:
        warn(f"the errors leave out those of the fit, because a model within them could not be solved: {error}")
        shifts = []
    return np.linalg.norm([0 * values, *shifts], axis=0)


def _nearby(system: System) -> Iterator[tuple[System, float]]:
    """Models within a standard error in each direction, with the weights that make their changes add in squares."""
    if isinstance(system, Jumps):
        if system.process.fit is not None:
            for shift, weight in _directions(system.process.fit.root.shape[1]):
                start = None if system.start is None else system.start[np.argsort(system.order)]
                yield Jumps(system.process.perturbed(shift), start, system.order), weight
    elif (result := system.result).errors is not None:
        held = (result.field.weights != 0) & np.isfinite(result.errors)
        root = _correlation_root(result, held) * result.errors[held][:, None]
        for shift, weight in _directions(len(root)):
            weights = result.field.weights.copy()
            weights[held] += root @ shift
            # With wider errors, a drift that passed for a gradient still does after it has been moved.
            errors = result.errors * (1 if system.landscape is None else 10)
            yield (
                Diffusion(replace(result, field=replace(result.field, weights=weights), errors=errors), system.walls),
                weight,
            )


def _directions(count: int) -> Iterator[tuple[np.ndarray, float]]:
    signs = np.eye(count) if count <= DRAWS else np.random.default_rng(0).choice([-1.0, 1.0], (DRAWS, count))
    return ((row, 1.0 if count <= DRAWS else DRAWS**-0.5) for row in signs)


def _correlation_root(result: Result, held: np.ndarray) -> np.ndarray:
    """The errors of one equation's weights are correlated as the inverse of its terms' Gram matrix on the data."""
    from scipy.linalg import block_diag

    if (estimate := result.estimate) is None or estimate.standard.dictionary != result.field.dictionary:
        return np.eye(held.sum())
    upper, shape, roots = network.trains(estimate).upper, result.field.dictionary.shape, []
    for row in held[held.any(axis=1)]:
        terms = [dict(term) for term, kept in zip(result.field.terms, row, strict=True) if kept]
        features = [
            overlap(upper, [np.eye(n)[None, :, [term.get(v, 0)]] for v, n in enumerate(shape)]) for term in terms
        ]
        values = estimate.moments.factor[:, : estimate.moments.rank] @ np.transpose(features)
        root = np.linalg.pinv(np.linalg.qr(values / np.linalg.norm(values, axis=0), mode="r"))
        roots.append(root / np.linalg.norm(root, axis=1, keepdims=True))
    return block_diag(*roots)


def sites_of(names: Sequence[str], sites: Sequence[str]) -> list[int]:
    if not 0 < len(set(names)) == len(names) or not set(names) <= set(sites):
        raise KoopnetError(f"name one variable or several different ones, of {listing(sites)}; not {names!r}")
    return [sites.index(name) for name in names]


def joint(density: Density, sites: Sequence[int], values: Cores | None = None) -> np.ndarray:
    """The probabilities of the joint grid of some sites, in the order given, times the conditional mean of `values`."""
    tables = [core.swapaxes(0, 1) for core in values or [np.ones((1, 1, 1))] * len(density.axes)]
    return density.given(tables, sites).transpose(np.argsort(np.argsort(sites)))


@dataclass(frozen=True, eq=False)
class StateFunction:
    """A function of the state. It means nothing in cells of the stationary `density` below `least_mass`."""

    system: System
    train: Train
    density: Density
    least_mass: float = 0.0

    def points(self, x: ArrayLike) -> tuple[np.ndarray, bool]:
        """The user's states in the order of the sites, and whether there was just one."""
        at, single = points(x, self.system.names)
        return at[:, self.system.order], single

    @property
    def grids(self) -> dict[str, np.ndarray]:
        return {name: axis.points for name, axis in zip(self.system.sites, self.system.grid, strict=True)}

    def values(self) -> Cores:
        return [table[0].swapaxes(0, 1) for table in self.train.tables(self.system.grid)]

    def mean_given(self, names: Sequence[str]) -> np.ndarray:
        sites, density = sites_of(names, self.system.sites), self.density.on(self.system.grid)
        sums, masses = joint(density, sites, self.values()), joint(density, sites)
        return np.where(masses > self.least_mass, sums / np.where(masses > self.least_mass, masses, 1.0), np.nan)
