"""`slow_modes`: the slowest relaxations of a random process."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from koopnet.api.jumps import JumpProcess
from koopnet.api.model import Model
from koopnet.checks import whole_number
from koopnet.errors import KoopnetError
from koopnet.mpo.lattice.levels import answer, is_small
from koopnet.mpo.lattice.systems import Diffusion, System
from koopnet.mpo.lattice.tasks import Relaxing
from koopnet.mpo.rare.functions import Nodes, Train
from koopnet.mpo.rare.limits import judge, watched
from koopnet.mpo.rare.modes import driven, slowest
from koopnet.mpo.rare.refinement import Solution
from koopnet.mpo.rare.request import landscape_of
from koopnet.mpo.rare.sweeps import Sweep
from koopnet.mpo.solvers.request import DRAW_TOLERANCE, StateFunction, checked, fit_errors, system_of
from koopnet.tensors import mps

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState

# Below this share of the rate of relaxation in a well, an MPO would need large bonds to resolve a rate.
RARE = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class SlowModes:
    """The slowest modes. Call it on one state (d,) or many (m, d) for the eigenfunctions, of unit mean square.

    Attributes:
        names: the model's variables, which are the columns of x.
        sites: the same in the order of the sites of `states`.
        eigenvalues: of the generator, the slowest first and without the zero. They are complex if a mode oscillates.
        errors: the estimated error of each. For a fitted model it includes the standard error of the fit.
        sweeps: for each mode, the bond, the size of the basis and the rate after each sweep or refinement.
            The bond is 0 where sparse matrices were used.
    """

    names: tuple[str, ...]
    sites: tuple[str, ...]
    eigenvalues: np.ndarray
    errors: np.ndarray
    sweeps: tuple[tuple[Sweep, ...], ...]
    _solutions: Sequence[StateFunction]

    def __repr__(self) -> str:
        rows = zip(self.eigenvalues, self.errors, self.timescales, self.sweeps, strict=True)
        lines = [
            f"{value:12.5g}{error:9.1g}{time:12.4g}{sweeps[-1].bond or '-':>6}" for value, error, time, sweeps in rows
        ]
        return "\n".join(["  eigenvalue    error   timescale  bond", *lines])

    @property
    def timescales(self) -> np.ndarray:
        """−1 / the real part of each eigenvalue."""
        return -1 / self.eigenvalues.real

    def __call__(self, x: ArrayLike) -> np.ndarray:
        at, single = self._solutions[0].points(x)
        values = np.column_stack([solution.train(at) for solution in self._solutions])
        return values[0] if single else values

    @property
    def grids(self) -> dict[str, np.ndarray]:
        """The values of each variable that its site's index runs over."""
        return self._solutions[0].grids

    @property
    def states(self) -> "tuple[MatrixProductState, ...]":
        """Each eigenfunction at the points of `grids`."""
        return tuple(mps(solution.values()) for solution in self._solutions)


def slow_modes(
    model: Model | JumpProcess,
    count: int = 1,
    *,
    bounds: Mapping[str, Any] | None = None,
    start: Any = None,
    tolerance: float = 0.01,
    max_bond: int = 24,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> SlowModes:
    """The `count` slowest relaxations. `tolerance` is the relative error wanted in each eigenvalue.

    The other arguments are those of `stationary`.
    """
    checked(tolerance, max_bond)
    count = whole_number(count, "count", 1)
    with watched("slow modes", time_limit, progress):
        values, errors, sweeps, functions, minima = _solved(
            system := system_of(model, bounds, start), count, tolerance, max_bond
        )
        rough = max(tolerance, DRAW_TOLERANCE)
        fitted = fit_errors(system, values, lambda other: _solved(other, count, rough, max_bond)[0], True, minima)
    return SlowModes(system.names, system.sites, values, np.hypot(errors, fitted), tuple(sweeps), functions)


def _solved(
    system: System, count: int, tolerance: float, max_bond: int
) -> tuple[np.ndarray, np.ndarray, list[tuple[Sweep, ...]], list[StateFunction], list[Solution]]:
    if isinstance(system, Diffusion) and (solutions := _under_gibbs(system, count, tolerance, max_bond)):
        rates, errors = np.array([(solution.rates[0], solution.errors[0]) for solution in solutions]).T
        functions = [StateFunction(system, solution.train, solution.gibbs) for solution in solutions]
        return (
            -rates,
            errors,
            [solution.sweeps for solution in solutions],
            functions,
            solutions * bool(system.landscape),
        )
    found = answer(Relaxing(system, count), tolerance, max_bond)
    level, order = found.fine, np.argsort(-found.fine.values.real, kind="stable")
    for rank, k in enumerate(order, 1):
        judge(
            f"the rate of mode {rank}",
            found.relative[k] if level.values[k].real < 0 else np.inf,
            tolerance,
            [found.limit],
        )
    oscillating, bases = level.values.imag.any(), [Nodes(axis) for axis in level.density.axes]
    trains = [[core if level.values[k].imag else core.real for core in level.functions[k]] for k in order]
    functions = [StateFunction(system, Train(bases, cores), level.density) for cores in trains]
    values = level.values if oscillating else level.values.real
    return values[order], found.errors[order], [found.sweeps(k) for k in order], functions, []


def _under_gibbs(system: Diffusion, count: int, tolerance: float, max_bond: int) -> list[Solution]:
    """The modes by sweeps under the weight exp(−U), which resolve tiny rates; none if that does not apply."""
    if system.landscape is not None:
        return slowest(system.landscape, count, tolerance, max_bond)
    if count > 1 or is_small(system) or len(system.extent.wells) < 2:
        return []
    try:
        nearest = landscape_of(system.result, system.walls, driven=system.order)
    except KoopnetError:  # the noise is not constant, or the nearest gradient has no density within reach
        return []
    if len(nearest.wells) < 2 or (found := driven(nearest, tolerance, max_bond)).rates[0] > RARE * nearest.relaxation:
        return []
    judge("the rate of mode 1", found.errors[0] / found.rates[0], tolerance, found.limits)
    return [found]
