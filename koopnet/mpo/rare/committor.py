"""`committor`: the chance to reach one set before another, and the rates between the two.

The committor minimises ⟨½ ∇q·A∇q⟩ with q = 0 on a and q = 1 on b, and that minimum is the flux of transitions. The two
conditions are penalties, as if the sets absorbed at a high rate κ.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cho_solve

from koopnet.api.model import Model
from koopnet.checks import points, whole_number
from koopnet.dynamics.field import wrapped
from koopnet.errors import KoopnetError, listing
from koopnet.linalg import one_thread
from koopnet.mpo.rare.axes import Axis, ranges
from koopnet.mpo.rare.forms import Environments, dirichlet, weighted
from koopnet.mpo.rare.functions import SiteBasis, Train
from koopnet.mpo.rare.gibbs import Gibbs
from koopnet.mpo.rare.landscape import Landscape
from koopnet.mpo.rare.refinement import REMEDIES, Solution, refined
from koopnet.mpo.rare.request import judge, process_of, reversible_landscape
from koopnet.mpo.rare.sweeps import RIDGE, Sweep, factored
from koopnet.tensors import mps

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState

# A set that absorbs at the rate κ lets q creep in, by a share √(λ / κ) of a well whose rate of relaxation is λ. That
# matters most where the rate k of transitions is near λ. So κ / λ starts between the first two of these, as k / λ
# rises to one, and grows tenfold with each stiffness up to the third. A high κ slows the sweeps, and drowns a small k.
LEAST_PENALTY, FAST_PENALTY, MOST_PENALTY = 3.0, 1e4, 1e9


@dataclass(frozen=True, eq=False, repr=False)
class Committor:
    """q(x), the probability to reach b before a from x. Call it on one state (d,) or many (m, d).

    Attributes:
        names: the model's variables, which are the columns of x.
        sites: the same in the order of the sites of `mps`.
        rates: of transitions from a to b, and from b to a, for each unit of time since the set was last visited.
        errors: the estimated error of each rate.
        flux: the transitions from a to b in a unit of time.
        sweeps: the bond, the size of the basis and the flux after each sweep.
    """

    names: tuple[str, ...]
    sites: tuple[str, ...]
    rates: np.ndarray
    errors: np.ndarray
    flux: float
    sweeps: tuple[Sweep, ...]
    _solution: Solution
    _sets: tuple[np.ndarray, ...]

    def __repr__(self) -> str:
        there, back = (f"{rate:.4g} ± {error:.1g}" for rate, error in zip(self.rates, self.errors, strict=True))
        return f"Committor of {len(self.names)} variables: rate {there} from a to b, and {back} back"

    @property
    def passage_times(self) -> np.ndarray:
        """The mean first passage times from a to b and from b to a, counted from the arrival in each."""
        return 1 / self.rates

    def __call__(self, x: ArrayLike) -> np.ndarray:
        at, single = points(x, self.names)
        at = at[:, [self.names.index(name) for name in self.sites]]
        values = np.clip(self._solution.train(at), 0.0, 1.0)
        periodic = [axis.periodic for axis in self._solution.gibbs.axes]
        for value, limits in enumerate(self._sets):
            depths = [_depth(column, ends, turns) for column, ends, turns in zip(at.T, limits, periodic, strict=True)]
            values[np.min(depths, axis=0) >= 0] = value
        return values[0] if single else values

    def mean_given(self, *names: str) -> np.ndarray:
        """The stationary mean of q on the `grids` of one or two variables. NaN where the process next to never is."""
        return np.clip(self._solution.mean_given(names), 0.0, 1.0)

    @property
    def grids(self) -> dict[str, np.ndarray]:
        """The values of each variable that its site's index runs over."""
        return self._solution.grids

    @property
    def mps(self) -> "MatrixProductState":
        """q at the points of `grids`."""
        return mps(self._solution.values())


def _depth(x: np.ndarray, ends: np.ndarray, periodic: bool) -> np.ndarray:
    """How far inside the range each x lies; negative outside."""
    low, high = ends
    if periodic and np.isfinite(low):
        return (high - low) / 2 - np.abs(wrapped(x - (low + high) / 2))
    return np.minimum(x - low, high - x)


def _covered(axis: Axis, ends: np.ndarray) -> np.ndarray:
    return 1.0 * (_depth(axis.points, ends, axis.periodic) >= 0)


class Penalised:
    """⟨½ ∇q·A∇q + κ 1_a q² + κ 1_b (q − 1)²⟩."""

    def __init__(
        self,
        gibbs: Gibbs,
        bases: Sequence[SiteBasis],
        sets: Sequence[np.ndarray],
        flux: float,
        stiffness: int,
        relaxation: float,
    ) -> None:
        d, self.rounding = len(bases), 0.0
        self.inside = [{i: _covered(gibbs.axes[i], ends) for i, ends in enumerate(limits)} for limits in sets]
        masses = [gibbs.given([values[:, None, None] for values in inside.values()]).item() for inside in self.inside]
        if not min(masses) > 0:
            raise KoopnetError("out of reach: the process next to never visits one of the two sets. Enlarge it.")
        first = max(LEAST_PENALTY, FAST_PENALTY * min(flux / min(masses) / relaxation, 1.0) ** 0.5)
        self.penalty = relaxation * min(first * 10.0**stiffness, MOST_PENALTY)
        self.offset = self.penalty * masses[1]
        self.gibbs, one = gibbs, Train.product(bases).tables(gibbs.axes)
        self.environments = [
            Environments(gibbs, weighted(d, {})),
            Environments(gibbs, dirichlet(gibbs.potential.diffusion)),
            *(Environments(gibbs, weighted(d, inside)) for inside in self.inside),
            Environments(gibbs, weighted(d, self.inside[1]), one),
        ]

    def solve(self, i: int, basis: np.ndarray, core: np.ndarray) -> tuple[np.ndarray, float]:
        """The flux given counts the penalties twice, which makes up for the creep to first order."""
        _, energy, first, second, source = self.environments
        matrix, load = energy.matrix(i, basis), self.penalty * source.vector(i, basis).ravel()
        lower, ridge = factored(matrix + self.penalty * (first.matrix(i, basis) + second.matrix(i, basis)))
        weights = cho_solve((lower, True), load, check_finite=False)
        minimum = self.offset - load @ weights - ridge @ weights**2
        rounding = RIDGE * float(np.abs(matrix.diagonal()) @ weights**2) + float(ridge @ weights**2)
        flux = max(float(2 * minimum - weights @ matrix @ weights), rounding)
        self.rounding = max(self.rounding, rounding / flux)
        return weights.reshape(core.shape), flux

    def rates(self, train: Train, minimum: float) -> np.ndarray:
        mean = self.gibbs.given([table[0] for table in train.tables(self.gibbs.axes)]).item()
        return minimum / np.maximum([1 - mean, mean], np.finfo(float).eps * minimum)


def committor(
    model: Model,
    a: Mapping[str, Any],
    b: Mapping[str, Any],
    *,
    bounds: Mapping[str, Any] | None = None,
    tolerance: float = 0.01,
    max_bond: int = 24,
) -> Committor:
    """The probability to reach b before a, with the rates and mean first passage times between them.

    Args:
        model: a reversible process.
        a, b: boxes that do not meet, {name: (low, high)}. None leaves an end open, and a variable that is left out is
            free. The range of an angle may pass π.
        bounds: reflecting walls, in the same form.
        tolerance: the relative error wanted in the rates.
        max_bond: the largest bond of the train.
    """
    result, walls = process_of(model, bounds, tolerance)
    periodic = np.isin(np.arange(len(walls)), result.field.angles(result.diffusion)) & np.isinf(walls[:, 0])
    sets = _sets({"a": a, "b": b}, model.names, walls, periodic)
    with one_thread():
        landscape = reversible_landscape("a committor", result, walls, sets)
        sites = landscape.potential.names
        sets = [limits[[model.names.index(name) for name in sites]] for limits in sets]
        found = _solved(landscape, sets, tolerance, whole_number(max_bond, "max_bond", 2))
    judge("the rate between a and b", float((found.errors / found.rates).max()), tolerance, found.limits, REMEDIES)
    return Committor(
        model.names, sites, found.rates, found.errors, found.sweeps[-1].value, found.sweeps, found, tuple(sets)
    )


def _solved(landscape: Landscape, sets: Sequence[np.ndarray], tolerance: float, max_bond: int) -> Solution:
    """Rounding errors grow with the weight of the states where q is one, so the lighter set is made b."""
    if landscape.weight(sets[1]) > landscape.weight(sets[0]):
        return _solved(landscape, sets[::-1], tolerance, max_bond).complement()

    def pose(gibbs: Gibbs, bases: Sequence[SiteBasis], flux: float, stiffness: int) -> Penalised:
        return Penalised(gibbs, bases, sets, flux, stiffness, landscape.relaxation)

    def starts(bases: Sequence[SiteBasis]) -> list[Train]:
        return [Train.product(bases, list(map(_covered, (basis.axis for basis in bases), box))) for box in sets]

    return refined(landscape, pose, starts, tolerance, max_bond, kinks=np.hstack(sets))


def _sets(given: Mapping[str, Any], names: Sequence[str], walls: np.ndarray, periodic: np.ndarray) -> list[np.ndarray]:
    sets = []
    for label, box in given.items():
        sets.append(limits := ranges(box, names, label))
        if half_open := [
            name for name, row, turns in zip(names, limits, periodic, strict=True) if turns and np.isinf(row).sum() == 1
        ]:
            raise KoopnetError(f"{label} must give both ends of the range of the angle {listing(half_open)}")
        if (np.maximum(limits[:, 0], walls[:, 0]) >= np.minimum(limits[:, 1], walls[:, 1])).any():
            raise KoopnetError(f"{label} lies outside the bounds")
    meet = [
        _depth(first[0], second, turns) >= 0 or _depth(second[0], first, turns) >= 0
        if turns and np.isfinite([first, second]).all()
        else max(first[0], second[0]) <= min(first[1], second[1])
        for first, second, turns in zip(*sets, periodic, strict=True)
    ]
    if all(meet):
        raise KoopnetError("a and b meet. Give ranges that leave a gap between them in at least one variable.")
    return sets
