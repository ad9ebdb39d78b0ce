"""Enlarging the bond and the basis of a train until its rates stop changing, which also estimates their error."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from koopnet.memory import size_text
from koopnet.mpo.rare.axes import Panels
from koopnet.mpo.rare.functions import CELLS_PER_WAVE, SiteBasis, Train, bases_for
from koopnet.mpo.rare.gibbs import Gibbs
from koopnet.mpo.rare.landscape import DEPTH, Landscape
from koopnet.mpo.rare.limits import HOPELESS, TooLargeError
from koopnet.mpo.rare.potential import Potential
from koopnet.mpo.rare.sweeps import Problem, Sweep, first_solved, minimised
from koopnet.train.chains import added

# The functions of a site at first, and the factor by which a refinement multiplies them.
FIRST_SIZE, GROWTH = 8, 1.4
# A core of more weights takes a second to solve for, and a basis of more functions resolves nothing new.
MOST_WEIGHTS, MOST_SIZE = 3000, 200
# The environments of one form, in floats: 800 MB.
MOST_FLOATS = 100_000_000
# The ranges reach this far below the weight of the barrier, as a power of e.
MARGIN = 8.0
# Beyond this bond, sweeps that are not variational scatter no less, and their scatter is the accuracy worth reaching.
SCATTER_BOND = 9


@dataclass(frozen=True, eq=False)
class Solution:
    """A minimiser, with its `rates`, their estimated `errors`, and the keys of `REMEDIES` that `limits` them."""

    gibbs: Gibbs
    train: Train
    rates: np.ndarray
    errors: np.ndarray
    sweeps: tuple[Sweep, ...]
    limits: tuple[str, ...]
    least_mass: float  # where the probability of a cell is smaller, the minimum does not feel the function
    nearby: Callable[[Potential], np.ndarray]  # the rates in a slightly different potential

    def complement(self) -> "Solution":
        """One minus the function, with the two rates exchanged."""
        cores = added([Train.product(self.train.bases).cores, self.train.cores], [1.0, -1.0])
        flipped = replace(self, rates=self.rates[::-1], errors=self.errors[::-1], nearby=lambda u: self.nearby(u)[::-1])
        return replace(flipped, train=Train(self.train.bases, cores))


Pose = Callable[[Gibbs, Sequence[SiteBasis], float, int], Problem]


def refined(
    landscape: Landscape,
    pose: Pose,
    starts: Callable[[Sequence[SiteBasis]], list[Train]],
    tolerance: float,
    max_bond: int,
    *,
    slower: int = 0,
    kinks: np.ndarray | None = None,
) -> Solution:
    """Minimise, and enlarge the bond or the basis, whichever last changed the rates more, until neither matters.

    The error is the sum of the changes that the last enlargement of each kind made. Range and grid grow with the basis.

    Args:
        pose: the problem on a density and its bases, given the last minimum and its stiffness.
        starts: trains to try, of which the best is refined.
        slower: how many slower modes there are. Each takes a function, and pushes this one into the tails.
        kinks: (d, ·), the edges of sets on which a penalty holds the function. The penalty's stiffness, from 0 up, is
            then a third thing to enlarge.
    """
    relaxation = landscape.relaxation
    level, stiffness, rate, sweeps = 0, 0, relaxation, list[Sweep]()

    def discretised(level: int) -> tuple[Gibbs, list[SiteBasis]]:
        size = round(FIRST_SIZE * GROWTH**level) + slower
        depth = MARGIN + 2 * (level + slower) + max(math.log(relaxation / rate), 0.0)
        axes = landscape.grid(min(depth, DEPTH), 1 + level / 8, CELLS_PER_WAVE * (size + 1))
        if kinks is not None:
            axes = [Panels.cut(axis, places, size) for axis, places in zip(axes, kinks, strict=True)]
        gibbs = Gibbs(landscape.potential, axes)
        return gibbs, bases_for(gibbs, size)

    def nearby(potential: Potential) -> np.ndarray:
        """A minimum is stationary in its function, so the old one gives the change to first order."""
        other = pose(Gibbs(potential, gibbs.axes), bases, rate, stiffness)
        return other.rates(*first_solved(other, train))

    gibbs, bases = discretised(level)
    _check_cost(gibbs, bases, Train.product(bases), 6)  # with less room, no error could be estimated
    trials = []
    for start in starts(bases):
        trial = minimised(pose(gibbs, bases, rate, stiffness), start, min(2, max_bond - 2), tolerance, [], 2)
        if trial[2] > 1:  # it still halves at each sweep, so it may yet overtake the others
            trial = minimised(pose(gibbs, bases, trial[1], stiffness), trial[0], 0, 1.0, [])
        trials.append(trial)
    train, rate, _ = min(trials, key=lambda trial: trial[1])
    problem = pose(gibbs, bases, rate, stiffness)
    train, rate, gain = minimised(problem, train, 0, tolerance, sweeps)
    rates = problem.rates(train, rate)
    changes = {"bond": np.full_like(rates, np.inf if len(bases) > 1 else 0.0), "basis": np.full_like(rates, np.inf)}
    changes |= {} if kinks is None else {"stiffness": np.full_like(rates, np.inf)}
    limits: dict[str, str] = {}
    while True:
        errors = sum(changes.values()) + (gain + problem.rounding) * rates
        shares = {kind: (change / rates).max() for kind, change in changes.items()}
        scattering = not problem.variational and train.bond >= SCATTER_BOND
        shares["bond"] += gain * (len(bases) > 1 and not scattering)  # sweeps crawl where the bond is too small
        # What cannot be refined sets the accuracy worth reaching in the rest.
        wanted = max([tolerance, 3 * gain * scattering, *(shares[kind] for kind in limits)])
        kinds = [kind for kind in shares if kind not in limits and shares[kind] > wanted / 3]
        drowned = problem.rounding > (tolerance if np.isfinite(errors).all() else HOPELESS)
        if drowned or not kinds or (errors <= tolerance * rates).all():
            causes = sorted(set(limits.values())) or ["rounding" if drowned or problem.rounding > gain else "sweeps"]
            least_mass = min(rate / relaxation, 1.0) * math.exp(-MARGIN)
            return Solution(gibbs, train, rates, errors, tuple(sweeps), tuple(causes), least_mass, nearby)
        kind = max(kinds, key=shares.__getitem__)
        growth = min(max(2, train.bond // 3), max_bond - train.bond) if kind == "bond" else 0
        try:
            if kind == "bond" and growth <= 0:
                raise TooLargeError("the bond is at its limit", "max_bond")
            finer = discretised(level + 1) if kind == "basis" else (gibbs, bases)
            _check_cost(*finer, train, growth)
            grown = pose(*finer, rate, stiffness + (kind == "stiffness"))
            train, rate, gain = minimised(
                grown, train.on(finer[1]) if kind == "basis" else train, growth, tolerance, sweeps
            )
        except TooLargeError as stop:
            limits |= dict.fromkeys(kinds if stop.limit == "time_limit" else [kind], stop.limit)
            continue
        (gibbs, bases), problem = finer, grown
        level, stiffness = level + (kind == "basis"), stiffness + (kind == "stiffness")
        changes[kind], rates = np.abs(rates - (new := problem.rates(train, rate))), new


def _check_cost(gibbs: Gibbs, bases: Sequence[SiteBasis], train: Train, growth: int) -> None:
    bonds, size = [1, *(len(core) + growth for core in train.cores[1:]), 1], max(basis.size for basis in bases)
    floats = sum(4 * joint.size * max(bonds) ** 2 for joint in gibbs.joints)
    if size > MOST_SIZE or floats > MOST_FLOATS or size * max(np.multiply(bonds[1:], bonds[:-1])) > MOST_WEIGHTS:
        raise TooLargeError(
            f"out of reach: the sweeps would hold {size_text(8 * floats)} for this graph of couplings. Chains, rings, "
            "trees and narrow strips are within reach, and mpo.stationary reaches a little further."
        )
