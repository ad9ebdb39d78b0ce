"""`stationary`: the distribution to which a random process settles."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from koopnet.api.jumps import JumpProcess
from koopnet.api.model import Model
from koopnet.dictionary.product import Dictionary
from koopnet.dynamics.field import WRITTEN_BASIS
from koopnet.errors import KoopnetError
from koopnet.mpo.lattice.direct import ACCURACY
from koopnet.mpo.lattice.levels import answer, is_small
from koopnet.mpo.lattice.masses import Masses
from koopnet.mpo.lattice.systems import Diffusion, Functional, Jumps, System
from koopnet.mpo.lattice.tasks import Settling
from koopnet.mpo.rare.gibbs import Gibbs
from koopnet.mpo.rare.landscape import DEPTH, MOST_CELLS, Landscape
from koopnet.mpo.rare.limits import TooLargeError, checkpoint, judge, watched
from koopnet.mpo.solvers.distribution import Distribution, difference
from koopnet.mpo.solvers.request import Density, checked, system_of


@dataclass(frozen=True, eq=False, repr=False)
class Stationary(Distribution):
    """The stationary `Distribution` of a random process.

    Attributes:
        reversible: whether detailed balance holds. A diffusion then has the density exp(−U) for a potential U. A jump
            process counts as reversible if it produces no entropy within the error.
    """

    names: tuple[str, ...]
    sites: tuple[str, ...]
    reversible: bool
    error: float
    _dictionary: Dictionary | None
    _fine: Density
    _coarse: Density
    _tolerance: float
    _max_bond: int
    _system: System = None  # type: ignore[assignment]
    _floor: float = 0.0

    def __repr__(self) -> str:
        kind = "reversible" if self.reversible else "irreversible"
        return f"Stationary state of {len(self.names)} variables, {kind}, to {self.error:.0e}"

    def _under(self, system: System) -> "Stationary":
        return _settled(system, self._dictionary, self._tolerance, self._max_bond)


def stationary(
    model: Model | JumpProcess,
    *,
    bounds: Mapping[str, Any] | None = None,
    start: Any = None,
    tolerance: float = 1e-3,
    max_bond: int = 96,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Stationary:
    """The stationary distribution, refined until its error is below `tolerance`.

    Args:
        model: a `JumpProcess`, or a `Model` that was written with `diffusion=` or fitted with `stochastic=True`.
        bounds: for a diffusion, reflecting walls {name: (low, high)}. None leaves an end open.
        start: for a jump process that conserves something, a state. Only the states that it can reach then count.
        tolerance: for the result's `error`.
        max_bond: the largest bond of the train.
        time_limit: seconds after which the refinement ends with what it has, and warns if that misses the tolerance.
        progress: whether to show a bar. By default a slow solve shows one on a terminal or in a notebook.
    """
    checked(tolerance, max_bond)
    with watched("stationary state", time_limit, progress):
        system = system_of(model, bounds, start)
        return _settled(system, None if isinstance(model, JumpProcess) else model.dictionary, tolerance, max_bond)


def _settled(system: System, dictionary: Dictionary | None, tolerance: float, max_bond: int) -> Stationary:
    fine: Density
    coarse: Density
    floor = 0.0
    if isinstance(system, Diffusion) and system.landscape is not None:
        coarse, fine, error, limit = _summed(system.landscape, tolerance)
    elif isinstance(system, Jumps) and not is_small(system) and (weights := system.boltzmann(1.0)):
        coarse = fine = Masses.of(system.grid, weights)
        error, floor, limit = ACCURACY, ACCURACY, "rounding"
    else:
        found = answer(Settling(system), tolerance, max_bond, lambda a, b: difference(a.density, b.density))
        coarse, fine, error, limit = found.coarse.density, found.fine.density, float(found.errors[0]), found.limit
        floor = max(error - difference(coarse, fine), 0.0)
    judge("the stationary density", error, tolerance, [limit])
    if dictionary is not None:
        own = dict(zip(dictionary.names, dictionary.bases, strict=True))
        dictionary = Dictionary([own[name] + WRITTEN_BASIS for name in system.sites], system.sites)
    reversible = _balanced(system, fine, error) if isinstance(system, Jumps) else system.landscape is not None
    return Stationary(
        system.names, system.sites, reversible, error, dictionary, fine, coarse, tolerance, max_bond, system, floor
    )


def _summed(landscape: Landscape, tolerance: float) -> tuple[Gibbs, Gibbs, float, str]:
    """exp(−U) on ever wider and finer grids. A harmonic well is good to 1e-4 on the first, and 1e-8 on the second."""
    grids = (landscape.grid(min(DEPTH * (2 + level) / 4, DEPTH), 0.7 * np.sqrt(2) ** level) for level in count())
    densities = (Gibbs(landscape.potential, axes) for axes in grids)
    coarse, fine, error = next(densities), next(densities), np.inf
    try:
        while not (error := difference(coarse, fine)) <= tolerance and max(a.count for a in fine.axes) <= MOST_CELLS:
            checkpoint("refining the grid")
            coarse, fine = fine, next(densities)
    except TooLargeError as stop:
        return coarse, fine, error, stop.limit
    return coarse, fine, error, "cost"


def _balanced(system: Jumps, density: Density, error: float) -> bool:
    try:
        parts = [w * density.mean(tables) for w, tables in system.mean_rate(density.axes, Functional(entropy=True))]
    except KoopnetError:  # a jump cannot be undone, or depends on too many variables to tell
        return False
    return bool(abs(sum(parts)) <= (error + ACCURACY) * np.abs(parts).sum())
