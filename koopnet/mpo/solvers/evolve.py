"""`evolve`: the distribution of a jump process at later times."""

import itertools
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopnet.api.jumps import JumpProcess, process_of
from koopnet.checks import finite_array
from koopnet.errors import KoopnetError
from koopnet.mpo.lattice.direct import ACCURACY
from koopnet.mpo.lattice.flow import by_matrix, by_sweeps
from koopnet.mpo.lattice.levels import GROWTH, is_small
from koopnet.mpo.lattice.masses import Masses
from koopnet.mpo.lattice.systems import Jumps
from koopnet.mpo.rare.limits import TooLargeError, judge, watched
from koopnet.mpo.solvers.distribution import Distribution, difference
from koopnet.mpo.solvers.request import checked, levels_of
from koopnet.train.chains import Cores, state_cores
from koopnet.train.rounding import Limits

FIRST_BOND, FIRST_STAGES = 10, 2


def evolve(
    process: JumpProcess,
    start: Any,
    t: ArrayLike,
    *,
    tolerance: float = 1e-3,
    max_bond: int = 64,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> tuple[Distribution, ...]:
    """The distribution of a jump process at each of the rising times t, from `start` at time zero.

    Args:
        start: a state, as {name: value} or in the order of the names; or a `Distribution` of the same variables, such
            as the stationary state under other rates.

    The other arguments are those of `stationary`.
    """
    checked(tolerance, max_bond)
    if not isinstance(process, JumpProcess):
        raise KoopnetError(
            f"evolve takes a JumpProcess, not {type(process).__name__}. For a Model, use evolve_distribution."
        )
    times, system = np.array(finite_array(t, "t"), ndmin=1), Jumps(process_of(process))
    if times.ndim != 1 or not times.size or (np.diff(times, prepend=0.0) < 0).any():
        raise KoopnetError("t must be a time, or a 1-D array of times that rise from zero")
    if isinstance(start, Distribution):
        if set(start.sites) != set(system.sites):
            raise KoopnetError("the start has other variables than the process")
        system = Jumps(system.process, order=[system.names.index(name) for name in start.sites])
        cores = state_cores(start.mps, "start", [axis.count for axis in system.grid])
    else:
        state = levels_of(system.process, start)[system.order]
        cores = [
            1.0 * (np.arange(axis.count) == level)[None, :, None]
            for axis, level in zip(system.grid, state, strict=True)
        ]
    with watched("evolving", time_limit, progress):
        return _evolved(
            system, cores, start.error if isinstance(start, Distribution) else 0.0, times, tolerance, max_bond
        )


def _evolved(
    system: Jumps, start: Cores, doubt: float, times: np.ndarray, tolerance: float, max_bond: int
) -> tuple[Distribution, ...]:
    """`doubt` is the error of the start."""
    if is_small(system):
        whole = Masses(system.grid, start).given([np.ones((1, 1, 1))] * len(start), range(len(start)))
        fine = coarse = list(by_matrix(system, whole, times))
        errors, limit = np.full(len(times), 100 * ACCURACY), "rounding"
    else:
        coarse, fine, errors, limit = _refined(system, start, times, tolerance, max_bond)
    judge("the distribution", errors.max() + doubt, tolerance + doubt, [limit])
    rows = zip((errors + doubt).tolist(), fine, coarse, times, strict=True)
    return tuple(
        Distribution(system, error, new, old, tolerance, max_bond, partial(_at, start, time, tolerance, max_bond))
        for error, new, old, time in rows
    )


def _at(start: Cores, time: float, tolerance: float, max_bond: int, system: Jumps) -> Distribution:
    return _evolved(system, start, 0.0, np.array([time]), tolerance, max_bond)[0]


def _refined(
    system: Jumps, start: Cores, times: np.ndarray, tolerance: float, max_bond: int
) -> tuple[list[Masses], list[Masses], np.ndarray, str]:
    """Whole runs with ever larger bonds and more stages. Each begins afresh, so it inherits no error."""
    runs, errors = [], np.zeros(0)
    for level in itertools.count():
        bond = min(round(min(FIRST_BOND + max(map(len, start)), max_bond / GROWTH) * GROWTH**level), max_bond)
        try:
            limits = Limits(bond, max(tolerance * 0.1 ** (level + 1), 1e-13))
            runs.append(list(by_sweeps(system, start, times, limits, FIRST_STAGES + level)))
        except TooLargeError as stop:
            if level < 2:
                raise
            return runs[-2], runs[-1], errors, stop.limit
        if level:
            errors = np.array([difference(old, new) + new.negative for old, new in zip(*runs[-2:], strict=True)])
            if errors.max() <= tolerance or bond == max_bond:
                break
    return runs[-2], runs[-1], errors, "max_bond"
