"""The master equation of a jump process in time, by Krylov steps on a sparse matrix or within sweeps."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import sparse

from koopnet.mpo.lattice.block import Block
from koopnet.mpo.lattice.direct import ACCURACY, Chain, factored
from koopnet.mpo.lattice.masses import Masses
from koopnet.mpo.lattice.projected import Projected, flowed
from koopnet.mpo.lattice.systems import Jumps
from koopnet.mpo.lattice.tasks import Pair, compressed, mean_diagonal
from koopnet.mpo.rare.limits import TooLargeError
from koopnet.train.chains import Cores, gauged, unfolded
from koopnet.train.rounding import Limits

# A step that must be halved this often has met an operator that it cannot follow.
MOST_HALVINGS = 40
# The pole of a rational Krylov step, as a share of the step.
POLE = 0.05
# A step of the sweeps is as long as this share of the time so far, and at least as long as one site takes to change.
STRIDE = 0.5


def _carried(step: Callable[[np.ndarray, float], np.ndarray | None], vector: np.ndarray, time: float) -> np.ndarray:
    """Steps that are halved where they fail, and doubled again where they succeed."""
    done, halvings = 0.0, 0
    while done < 1:
        if (moved := step(vector, time * 0.5**halvings)) is not None:
            vector, done = moved, done + 0.5**halvings
            halvings -= bool(halvings) and not done % 0.5 ** (halvings - 1)
        elif (halvings := halvings + 1) > MOST_HALVINGS:
            raise TooLargeError("out of reach: the steps in time have become too short")
    return vector


def by_matrix(system: Jumps, start: np.ndarray, times: np.ndarray) -> Iterator[Masses]:
    """From the probabilities `start`, which have an axis for each site."""
    chain = Chain(system.operator(system.grid).matrix(), system.grid, None)
    generator, vector = (chain.rates - sparse.diags_array(chain.rates.sum(axis=1))).T, start.ravel()

    @functools.lru_cache(maxsize=3)
    def solver(time: float) -> Callable[[np.ndarray], np.ndarray]:
        return factored(sparse.eye_array(len(vector)) - POLE * time * generator).solve

    for span in np.diff(times, prepend=0.0):
        if span:
            vector = _carried(lambda v, t: flowed(solver(t), v, t, ACCURACY, POLE * t), vector, float(f"{span:.14g}"))
        yield Masses.of(system.grid, unfolded(chain.spread(vector)))


def by_sweeps(system: Jumps, start: Cores, times: np.ndarray, limits: Limits, stages: int) -> Iterator[Masses]:
    """Each step finds bases that hold the distribution at its `stages`, and solves exactly in them (Dolgov 2019)."""
    generator, now = compressed(system.operator(system.grid).cores()), 0.0
    ones = [np.ones(axis.count) for axis in system.grid]
    constant, state = [one[None, :, None] / math.sqrt(len(one)) for one in ones], Masses.of(system.grid, start)
    for time in times:
        while now < time:
            marginals = [state.masses(i).clip(0.0) for i in range(len(ones))]
            pace = max(mean_diagonal(generator, marginals), 1e-3 * mean_diagonal(generator)) / len(ones)
            span = (time - now) / math.ceil((time - now) / max(STRIDE * now, 1 / pace))
            gauges = [np.sqrt(own + 0.1 / len(own)) for own in marginals]
            one, first = (
                gauged(train, [np.diag(g**k) for g in gauges]) for train, k in ((constant, 1), (state.train, -1))
            )
            block = Block([one, first], gauges, conserving=True)
            block.repeat(1 + stages)
            # The last solution is at the middle site, whose space is the largest. The way back only carries it along.
            visits = iter([True] * (4 * len(ones) - len(ones) // 2))
            block.pose([generator], functools.partial(_stages, span, limits.cutoff, visits), limits)
            for _ in range(2):
                block.there_and_back()
            state, now = (
                Masses.of(system.grid, block.train(block.first()[2][-1], 1)),
                min(now + span * (1 + 1e-12), time),
            )
        yield state


def _stages(
    span: float,
    cutoff: float,
    visits: Iterator[bool],
    operators: Sequence[Projected],
    ones: np.ndarray,
    densities: np.ndarray,
) -> Pair:
    if not next(visits, False):
        return ones, densities
    stages, count = [densities[0]], len(densities) - 1
    for _ in range(count):
        stages.append(_carried(lambda v, t: flowed(operators[0].T, v, t, cutoff), stages[-1], span / count))
    return ones, np.array(stages)
