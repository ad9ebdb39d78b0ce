"""`committor`: the chance to reach one set before another, and the rates between the two."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from koopnet.api.jumps import JumpProcess
from koopnet.api.model import Model
from koopnet.errors import KoopnetError
from koopnet.mpo.lattice.levels import answer
from koopnet.mpo.lattice.regions import Region
from koopnet.mpo.lattice.systems import Diffusion, System
from koopnet.mpo.lattice.tasks import Passing
from koopnet.mpo.rare.committor import between
from koopnet.mpo.rare.functions import Nodes, Train
from koopnet.mpo.rare.limits import judge, watched
from koopnet.mpo.rare.refinement import Solution
from koopnet.mpo.rare.request import landscape_of
from koopnet.mpo.rare.sweeps import Sweep
from koopnet.mpo.solvers.request import DRAW_TOLERANCE, StateFunction, checked, fit_errors, system_of
from koopnet.tensors import mps
from koopnet.train.chains import overlap

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState

MEETING = "a and b meet. Give sets that leave a gap between them."


@dataclass(frozen=True, eq=False, repr=False)
class Committor:
    """q(x), the probability to reach b before a from x. Call it on one state (d,) or many (m, d).

    Attributes:
        names: the model's variables, which are the columns of x.
        sites: the same in the order of the sites of `mps`.
        rates: of transitions from a to b, and from b to a, for each unit of time since the set was last visited.
        errors: the estimated error of each rate. For a fitted model it includes the standard error of the fit.
        flux: the transitions from a to b in a unit of time.
        sweeps: the bond, the size of the basis and the flux after each sweep or refinement.
    """

    names: tuple[str, ...]
    sites: tuple[str, ...]
    rates: np.ndarray
    errors: np.ndarray
    flux: float
    sweeps: tuple[Sweep, ...]
    _solution: StateFunction
    _sets: Sequence[Region]

    def __repr__(self) -> str:
        there, back = (f"{rate:.4g} ± {error:.1g}" for rate, error in zip(self.rates, self.errors, strict=True))
        return f"Committor of {len(self.names)} variables: rate {there} from a to b, and {back} back"

    @property
    def passage_times(self) -> np.ndarray:
        """The mean first passage times from a to b and from b to a, counted from the arrival in each."""
        return 1 / self.rates

    def __call__(self, x: ArrayLike) -> np.ndarray:
        at, single = self._solution.points(x)
        values = np.clip(self._solution.train(at), 0.0, 1.0)
        for value, region in enumerate(self._sets):
            values[region(at)] = value
        return values[0] if single else values

    def mean_given(self, *names: str) -> np.ndarray:
        """The stationary mean of q on the `grids` of a few variables. NaN where the process next to never is."""
        return np.clip(self._solution.mean_given(names), 0.0, 1.0)

    @property
    def grids(self) -> dict[str, np.ndarray]:
        """The values of each variable that its site's index runs over."""
        return self._solution.grids

    @property
    def mps(self) -> "MatrixProductState":
        """q at the points of `grids`."""
        return mps(self._solution.values())


def committor(
    model: Model | JumpProcess,
    a: Mapping[str, Any] | str,
    b: Mapping[str, Any] | str,
    *,
    bounds: Mapping[str, Any] | None = None,
    start: Any = None,
    tolerance: float = 0.01,
    max_bond: int = 24,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Committor:
    """The probability to reach b before a, with the rates and mean first passage times between them.

    Args:
        a, b: sets that do not meet. Each is a condition such as "x1 + x2 > 0.5 and x3 < 0", or a box
            {name: (low, high)}. None leaves an end open, and a variable that is left out is free. The range of an angle
            may pass π. For a jump process, both ends are included, and {name: state} is one state.
        tolerance: the relative error wanted in the rates.

    The other arguments are those of `stationary`.
    """
    checked(tolerance, max_bond)
    with watched("committor", time_limit, progress):
        system = system_of(model, bounds, start)
        function, sets, rates, errors, sweeps, minima = _solved(system, a, b, tolerance, max_bond)
        rough = max(tolerance, DRAW_TOLERANCE)
        fitted = fit_errors(system, rates, lambda other: _solved(other, a, b, rough, max_bond)[2], True, minima)
    errors = np.hypot(errors, fitted)
    return Committor(system.names, system.sites, rates, errors, sweeps[-1].value, sweeps, function, sets)


def _solved(
    system: System, a: Any, b: Any, tolerance: float, max_bond: int
) -> tuple[StateFunction, Sequence[Region], np.ndarray, np.ndarray, tuple[Sweep, ...], list[Solution]]:
    sets = [Region.of(given, system.sites, system.grid, label) for label, given in (("a", a), ("b", b))]
    boxes, what = not any(region.conditions for region in sets), "the rate between a and b"
    if boxes and isinstance(system, Diffusion):
        _check_boxes(sets, system.walls[system.order])
        if system.landscape is not None:
            wider = landscape_of(system.result, system.walls, [region.box[np.argsort(system.order)] for region in sets])
            solution = between(wider, sets, tolerance, max_bond)
            judge(what, float((solution.errors / solution.rates).max()), tolerance, solution.limits)
            function = StateFunction(system, solution.train, solution.gibbs, solution.least_mass)
            return function, sets, solution.rates, solution.errors, solution.sweeps, [solution]
    if overlap(*(region.cores(system.grid) for region in sets))[0] > 0.5:
        raise KoopnetError(MEETING)
    found = answer(Passing(system, sets), tolerance, max_bond)
    level, rates = found.fine, found.fine.values[:2]
    judge(what, found.relative.max() if (rates > 0).all() else np.inf, tolerance, [found.limit])
    train = Train([Nodes(axis) for axis in level.density.axes], level.functions[0])
    least = level.doubt * (level.bond > 0)
    return StateFunction(system, train, level.density, least), sets, rates, found.errors[:2], found.sweeps(2), []


def _check_boxes(sets: Sequence[Region], walls: np.ndarray) -> None:
    for label, region in zip("ab", sets, strict=True):
        if (np.maximum(region.box[:, 0], walls[:, 0]) >= np.minimum(region.box[:, 1], walls[:, 1])).any():
            raise KoopnetError(f"{label} lies outside the bounds")
    with np.errstate(invalid="ignore"):
        starts = [
            np.array([own.within(i, other.box[i, 0]) for i in range(len(walls))]) for own, other in (sets, sets[::-1])
        ]
    if (starts[0] | starts[1]).all():
        raise KoopnetError(MEETING)
