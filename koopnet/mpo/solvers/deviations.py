"""`large_deviations` and `operator`: the generator with a tilt, as its largest eigenvalue and as an MPO."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from koopnet.api.jumps import JumpProcess
from koopnet.api.model import Model
from koopnet.checks import finite_array, finite_number
from koopnet.errors import KoopnetError
from koopnet.mpo.lattice.levels import answer
from koopnet.mpo.lattice.systems import NOTHING, Diffusion, Functional, System
from koopnet.mpo.lattice.tasks import LEAST_SHARE, Fluctuating, Tilting, compressed
from koopnet.mpo.rare.limits import judge, watched
from koopnet.mpo.solvers.functionals import check_walls, functional_of
from koopnet.mpo.solvers.request import DRAW_TOLERANCE, checked, fit_errors, system_of
from koopnet.mpo.solvers.stationary import stationary
from koopnet.train.chains import as_mpo

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductOperator


@dataclass(frozen=True, eq=False, repr=False)
class LargeDeviations:
    """The fluctuations of a quantity A that adds up along a path, over a long time t.

    Attributes:
        s: the tilts.
        values: the scaled cumulant generating function lim log E[exp(s A)] / t at each.
        errors: the estimated error of each value. For a fitted model, all errors include those of the fit.
        slopes: its derivatives. Each is the A / t of the paths that dominate at that tilt.
        mean, variance: of A, in a unit of time.
        mean_error, variance_error: their estimated errors.
    """

    s: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    slopes: np.ndarray
    mean: float
    variance: float
    mean_error: float
    variance_error: float

    def __repr__(self) -> str:
        head = f"mean {self.mean:.6g} ± {self.mean_error:.1g}, variance {self.variance:.6g} ± {self.variance_error:.1g}"
        rows = zip(self.s, self.values, self.errors, *self.rate_function, strict=True)
        lines = ["{:8.4g}{:13.6g}{:9.1g}{:12.5g}{:15.5g}".format(*row) for row in rows]
        return "\n".join([head, "       s        value    error       A / t  rate function", *lines])

    @property
    def rate_function(self) -> tuple[np.ndarray, np.ndarray]:
        """The `slopes` a, and I(a) = s a − value. The probability that A / t is near a falls as exp(−t I(a))."""
        return self.slopes, self.s * self.slopes - self.values


def large_deviations(
    model: Model | JumpProcess,
    s: ArrayLike = 0.0,
    *,
    jumps: Sequence[tuple[Mapping[str, Any], float]] | str | None = None,
    integrand: str | None = None,
    currents: Mapping[str, Any] | None = None,
    entropy: bool = False,
    bounds: Mapping[str, Any] | None = None,
    start: Any = None,
    tolerance: float = 1e-3,
    max_bond: int = 48,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> LargeDeviations:
    """The mean, the variance and the large deviations of a quantity A, which is the sum of the parts given.

    Args:
        s: a tilt, or several.
        jumps: pairs of a change and the weight that each such jump adds; or "all", which counts the activity.
        integrand: a formula, whose integral over time is added.
        currents: for a diffusion, {name: formula} adds Stratonovich's integral of formula ∘ d name. For a jump process,
            a change adds one for each such jump and takes one away for its reverse.
        entropy: add the entropy that the medium gains: log(rate / reverse rate) for each jump, or 2 (σσᵀ)⁻¹F ∘ dx.

    The other arguments are those of `stationary`.
    """
    checked(tolerance, max_bond)
    if (tilts := np.array(finite_array(s, "s"), ndmin=1)).ndim != 1:
        raise KoopnetError("s must be a number or a 1-D array")

    def solve(system: System, accuracy: float) -> tuple[np.ndarray, np.ndarray]:
        """Rows of (mean, variance), and of (value, slope) for each tilt; and their errors."""
        check_walls(system, of := functional_of(system, jumps, integrand, currents, entropy))
        if of == NOTHING:
            raise KoopnetError("say what adds up along a path, with jumps=, integrand=, currents= or entropy=True")
        found = answer(task := Fluctuating(system, of), accuracy, max_bond)
        judge("the mean or the variance", found.relative.max(), accuracy, [found.limit])
        mean, rows = found.fine.values[0], [(found.fine.values, found.errors)]
        for tilt in tilts:
            if not tilt:
                rows.append((np.array([0.0, mean]), np.zeros(2)))
                continue
            least = LEAST_SHARE * (task.traffic + abs(tilt) * task.noise) * np.array([abs(tilt), 1.0])
            found = answer(Tilting(system, of, tilt, least), accuracy, max_bond)
            judge(f"the value at s = {tilt:g}, which may be infinite,", found.relative.max(), accuracy, [found.limit])
            rows.append((found.fine.values, found.errors))
        return np.array([row[0] for row in rows]), np.array([row[1] for row in rows])

    with watched("large deviations", time_limit, progress):
        values, errors = solve(system := system_of(model, bounds, start), tolerance)
        fitted = fit_errors(system, values, lambda other: solve(other, max(tolerance, DRAW_TOLERANCE / 10))[0], False)
    errors, values[0, 1] = np.hypot(errors, fitted), max(values[0, 1], 0.0)
    return LargeDeviations(tilts, values[1:, 0], errors[1:, 0], values[1:, 1], *values[0].tolist(), *errors[0].tolist())


def operator(
    model: Model | JumpProcess,
    symmetric: bool = False,
    *,
    s: float = 0.0,
    jumps: Sequence[tuple[Mapping[str, Any], float]] | str | None = None,
    integrand: str | None = None,
    currents: Mapping[str, Any] | None = None,
    entropy: bool = False,
    bounds: Mapping[str, Any] | None = None,
) -> "MatrixProductOperator":
    """The generator L as a quimb MPO, on the `sites` and `grids` of every result for this model and these bounds.

    Its rows are the states before a move, so it acts on functions, and its transpose on probabilities. The MPO has the
    attribute `grids`. For a diffusion it holds finite differences on those.

    Args:
        symmetric: give ρ^½ L ρ^−½ of a reversible process, whose top eigenvector is ρ^½.
        s: the tilt of the quantity that the other arguments describe, as in `large_deviations`.
    """
    system, s = system_of(model, bounds), finite_number(s, "s")
    of = functional_of(system, jumps, integrand, currents, entropy)
    if s and of == NOTHING:
        raise KoopnetError("s tilts a quantity. Name it with jumps=, integrand=, currents= or entropy=True.")
    check_walls(system, Functional(currents=of.currents, entropy=of.entropy or symmetric))
    if not symmetric:
        cores = system.operator(system.grid, of, s).cores()
    elif isinstance(system, Diffusion):
        cores = system.symmetric(of, s).cores()
    elif system.boltzmann(1.0) or stationary(model, tolerance=1e-6).reversible:
        cores = system.symmetric().operator(system.grid, of, s).cores()
    else:
        raise KoopnetError("only a reversible process has a symmetric form, and this one produces entropy")
    network = as_mpo(compressed(cores))
    network.grids = {name: axis.points for name, axis in zip(system.sites, system.grid, strict=True)}
    return network
