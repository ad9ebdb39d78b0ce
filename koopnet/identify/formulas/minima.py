"""The search for the minima of a classical fit: Levenberg-Marquardt from the user's guesses and from random starts."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from koopnet.dictionary.expressions import derivative, variable
from koopnet.experiments.descent import SLIGHT_DAMPING, Trials, descended
from koopnet.experiments.estimates import Estimates
from koopnet.experiments.experiment import FINAL, SEARCHING, Experiment, Precision
from koopnet.experiments.residuals import findings
from koopnet.fitted.diagnostics import Diagnostic
from koopnet.identify.formulas.draws import FAMILY, Draws, Scales, peaks
from koopnet.identify.formulas.multistart import plainest
from koopnet.statespace.trace import Trace

# For each start that is followed, this many are drawn and scored.
DRAWS_PER_START = 4
# A value is stepped in its logarithm above this share of its first size, and linearly through zero below it.
LINEAR_BELOW = 0.02
# The iterations of all starts, of the better half of them after that, and of the final fit.
ITERATIONS = 10, 60, 300
# The shares of each run that a round fits in turn. An oscillation has many false minima, but not over its first turns.
HORIZONS = (1.0,), (0.15, 0.4, 1.0), (1.0,), (0.03, 0.08, 0.2, 0.45, 1.0), (1.0,), (1.0,), (1.0,), (1.0,)
# With more runs and parameters than these, random starts are only followed on so few of the runs.
FEW_RUNS, MANY_PARAMETERS = 6, 40
# Constants are exchanged between two states whose decay has at most so many of them, in at most so many ways.
MOST_RATES, MOST_EXCHANGES = 3, 6
# After so many starts, a minimum that only one has reached is in doubt.
MANY_STARTS = 30
# Two starts have reached the same minimum if their deviances differ by less than this.
SAME = 0.2
# Values whose deviance is within this of the best fit equally well, at the 95% level.
AS_LIKELY = 4.0


class Minima:
    """The `pool` of the best parameters that have been reached, and the `best` of them, refined in full."""

    def __init__(self, experiment: Experiment, trace: Trace) -> None:
        self.experiment, self.trace, self.rng = experiment, trace, np.random.default_rng(0)
        self.pool = Trials(none := np.zeros((0, len(experiment.names))), none, np.zeros(0))
        self.refined: list[tuple[Estimates, bool]] = []
        self._done: set[bytes] = set()
        self._scales = _scales(experiment)

    @property
    def best(self) -> Estimates | None:
        return self.refined[0][0] if self.refined else None

    @property
    def explains(self) -> bool:
        return self.best is not None and findings(self.best).white

    def descended(
        self,
        experiment: Experiment,
        trials: Trials,
        precision: Precision,
        iterations: int,
        damping: float = SLIGHT_DAMPING,
    ) -> tuple[Trials, np.ndarray]:
        """Descend within the budget of work."""

        def interrupted() -> bool:
            self.trace.spend(experiment.courses.work)
            experiment.courses.work = 0.0
            self.trace.tick()
            return self.trace.exhausted

        return descended(experiment, trials, precision, iterations, damping=damping, interrupted=interrupted)

    @property
    def settled(self) -> bool:
        """Whether the best minimum has been reached often enough. The more it leaves unexplained, the more often."""
        if self.best is None or (found := findings(self.best)).size > 0.5:
            return False
        often = np.sum(self.pool.deviance < self.pool.deviance.min() + SAME)
        return bool(often >= (4 if found.white or found.size < 0.02 else 12))

    @property
    def doubts(self) -> list[Diagnostic]:
        """A warning if many starts were followed, and only one of them reached the best minimum."""
        deviance = self.pool.deviance
        lone = len(deviance) >= MANY_STARTS and deviance[1] > deviance[0] + SAME
        return [Diagnostic.of("lone_minimum", starts=len(deviance))] * bool(lone)

    def explore(self, rounds: range) -> None:
        """Add these rounds of random starts, until the search is settled."""
        if rounds and len(self.experiment.runs) > FEW_RUNS and len(self.experiment.names) > MANY_PARAMETERS:
            if not rounds.start:
                self._from_few_runs()
            return
        for turn in rounds:
            count = min(8 + 3 * self.experiment.index.shape[1], 64)
            self.follow(self._drawn(count, first=not turn), HORIZONS[turn])
            if self.trace.exhausted or self.settled:
                break

    def exchange(self) -> None:
        """Start again with two rates of decay exchanged. In a chain with a hidden state that often fits as well."""
        whole, formula = self.experiment, self.experiment.formula
        if self.best is None or not self._scales.hidden:
            return
        rates = [derivative(formula.sides[i], variable(i)).constants for i in whole.courses.moving]
        pairs = {(j, k) for a, b in combinations(rates, 2) for j in a - b for k in b - a if len(a | b) <= MOST_RATES}
        ordered, starts = {k for pair in formula.orders for k in pair}, []
        for j, k in sorted(pair for pair in pairs if not ordered.issuperset(pair))[:MOST_EXCHANGES]:
            starts.append(values := self.best.values.copy())
            values[whole.index[:, j]], values[whole.index[:, k]] = self.best.values[whole.index[:, [k, j]].T]
        if starts:
            units = np.minimum(self.best.units, LINEAR_BELOW * np.abs(starts) + 1e-3 * self.best.units)
            self.follow(Trials(np.array(starts), units, np.zeros(len(starts))))

    def _from_few_runs(self) -> None:
        """Search on a few runs, and start all runs from the values of each of those in turn."""
        whole, chosen = self.experiment, np.linspace(0, len(self.experiment.runs) - 1, FEW_RUNS).astype(int)
        part = whole.rows(np.flatnonzero(np.isin(whole.run, chosen)))
        few = Minima(replace(part, run=np.searchsorted(chosen, part.run)), self.trace)
        few.explore(range(len(HORIZONS) // 2))
        if few.best is not None:
            constants = few.experiment.constants(few.best.values[None])[0, :, : len(whole.formula.unknowns)]
            firsts = few.best.states[[rows.start for rows in few.experiment.runs]]
            self.follow(self.started(constants, self._first_states(firsts[:, self._scales.hidden])))

    def _first_states(self, hidden: np.ndarray) -> np.ndarray:
        """Return (trials, runs, states): each run's first measured values, beside these hidden ones."""
        whole = self.experiment
        firsts = np.tile(self._scales.points[:, : len(whole.laws)].mean(axis=0), (len(hidden), len(whole.runs), 1))
        for r, rows in enumerate(whole.runs):
            for i in np.flatnonzero((seen := np.isfinite(own := whole.values[rows])).any(axis=0)):
                firsts[:, r, i] = own[seen[:, i].argmax(), i]
        firsts[:, :, self._scales.hidden] = hidden[:, None]
        return firsts

    def follow(self, trials: Trials, horizons: tuple[float, ...] = (1.0,)) -> None:
        """Descend from these starts, over ever longer shares of the runs, and refine the best minima."""
        whole = self.experiment
        for part in [*filter(None, (_beginning(whole, share) for share in horizons[:-1])), whole]:
            damping = 0.01 * len(part.seen[0])
            trials = self.descended(part, trials, SEARCHING, ITERATIONS[0] * (1 + (part is not whole)), damping)[0]
        trials = trials.joined(self._crossed(trials))
        trials = self.descended(whole, trials.taken(slice(len(trials.values) // 2 + 1)), SEARCHING, ITERATIONS[1])[0]
        self.pool = self.pool.joined(trials.taken(np.isfinite(trials.deviance)))
        self._refine()
        outcome = "none could be integrated" if self.best is None else f"deviance {self.best.deviance:.2f}"
        self.trace.note("least squares on the solution", f"{len(self.pool.values)} minima, {outcome}")

    def _crossed(self, trials: Trials) -> Trials:
        """Give each run the values of its own that suit it best in any trial, beside the best shared values."""
        whole, best = self.experiment, trials.taken([int(np.argmin(trials.deviance))])
        if (own := (whole.index != whole.index[-1]).any(axis=0)).any():
            errors = whole.weighted(trials.values, SEARCHING, slopes=False)[0]
            squares = np.nan_to_num(errors.residuals**2 * errors.variances[:, whole.noise.group], nan=1e100)
            by_run = [np.bincount(whole.run[whole.seen[0]], row, len(whole.runs)) for row in squares]
            for index, trial in zip(whole.index[:, own], np.argmin(by_run, axis=0), strict=True):
                best.values[0, index[index >= 0]] = trials.values[trial, index[index >= 0]]
            return best
        return best.taken([])

    def _refine(self) -> None:
        """Refine the distinct minima that are about as likely as the best, and further ones if those leave a misfit."""
        pool, whole, chosen = self.pool, self.experiment, list[int]()
        sizes = np.abs(pool.values) + pool.units
        for k in np.flatnonzero(pool.deviance < pool.deviance.min(initial=np.inf) + 2 * AS_LIKELY).tolist():
            if (np.abs(pool.values[chosen] - pool.values[k]) > 0.3 * sizes[k]).any(axis=1).all():
                chosen.append(k)
        waiting = [k for k in chosen[:12] if pool.values[k].tobytes() not in self._done]
        for further, fresh in enumerate((pool.taken(waiting[:3]), pool.taken(waiting[3:]))):
            if len(fresh.values) and not (further and self.explains):
                self._done |= {values.tobytes() for values in fresh.values}
                points, count = self._scales.points[::20], len(whole.formula.unknowns)
                for values in fresh.values if len(whole.runs) == 1 or not whole.formula.varies else ():
                    values[:count] = plainest(whole.formula, points, values[:count])
                found, rested = self.descended(whole, fresh, FINAL, ITERATIONS[2])
                self.refined += [
                    (Estimates(whole, values, units), bool(rest))
                    for values, units, deviance, rest in zip(*found, rested, strict=True)
                    if np.isfinite(deviance)
                ]
                self.refined.sort(key=lambda own: own[0].deviance)

    def on(self, experiment: Experiment) -> "Minima":
        """Return the search on a variant of the experiment, taken up from the best minima of this one."""
        other, kept = Minima(experiment, self.trace), [own for own, _ in self.refined[:3]]
        values, units = np.array([own.values for own in kept]), np.array([own.units for own in kept])
        other.follow(Trials(values, units, np.zeros(len(kept))).joined(self.pool.taken(slice(None, 12, 3))))
        return other

    def started(self, constants: np.ndarray, firsts: np.ndarray) -> Trials:
        """Lay out trials with these unknowns (trials, unknowns), and first states (trials, runs, states)."""
        whole, free = self.experiment, self.experiment.courses.free
        own = np.concatenate([np.repeat(constants[:, None], len(whole.runs), axis=1), firsts[:, :, free]], axis=2)
        spreads = np.append(np.zeros(constants.shape[1]), whole.spreads[free] * np.isin(free, whole.columns))
        values, used = np.zeros((len(own), len(whole.names))), whole.index >= 0
        values[:, whole.index[used]] = own[:, used]
        units = np.where(spreads[whole.constant_of] > 0, spreads[whole.constant_of], np.abs(values))
        largest = np.array([units[:, whole.constant_of == k].max(axis=1) for k in whole.constant_of]).T
        units = np.where(largest > 0, largest, 1.0).reshape(values.shape)
        return Trials(values, LINEAR_BELOW * units, np.zeros(len(own)))

    def _drawn(self, count: int, *, first: bool) -> Trials:
        """Draw starts. Half are those that fit best, which often lie in one flat region, and half are any."""
        whole, formula = self.experiment, self.experiment.formula
        draws = Draws(formula, self._scales, self.rng)(FAMILY * math.ceil(DRAWS_PER_START * count / FAMILY))
        constants, sizes = np.hsplit(draws, [len(formula.unknowns)])
        for lesser, greater in formula.orders * len(formula.orders):
            constants[:, [lesser, greater]] = np.sort(constants[:, [lesser, greater]])
        guesses = np.array([np.nan if own.guess is None else own.guess for own in formula.unknowns])
        if first:  # the guesses are tried as they are, beside drawn values and beside ones
            constants[:2] = np.where(np.isnan(guesses), [constants[0], np.ones(len(guesses))], guesses)
        trials = self.started(constants, self._first_states(sizes * self.rng.uniform(0, 1.5, sizes.shape)))
        early = _beginning(whole, 0.3) if len(whole.times) > 60 * len(whole.runs) else None
        deviance = (early or whole).weighted(trials.values.clip(*whole.bounds), SEARCHING, slopes=False)[0].deviance
        order = [
            *range(2 * first),
            *np.argsort(deviance, kind="stable")[: count // 2],
            *np.flatnonzero(deviance < np.inf),
        ]
        return trials.taken(list(dict.fromkeys(order))[:count])


def _beginning(experiment: Experiment, share: float) -> Experiment | None:
    """Return the first share of each run, or None if that has too few values for the parameters."""
    firsts, lengths = (
        np.array(own)[experiment.run]
        for own in zip(*((r.start, r.stop - r.start) for r in experiment.runs), strict=True)
    )
    part = experiment.rows(np.flatnonzero(np.arange(len(firsts)) - firsts <= share * lengths))
    return part if len(part.seen[0]) > len(experiment.names) + 1 and len(part.times) < len(firsts) else None


def _scales(experiment: Experiment) -> Scales:
    formula, times, values = experiment.formula, experiment.times, experiment.values.copy()
    columns = list(experiment.columns)
    hidden = [i for i in experiment.courses.moving if i not in columns]
    for column in (values[:, i] for i in columns):
        seen = np.flatnonzero(np.isfinite(column))
        column[:] = np.interp(np.arange(len(column)), seen, column[seen])
    values[:, hidden] = np.linspace(0.7, 1.9, len(values))[:, None]
    points = np.column_stack([values, experiment.inputs, times])
    steps = np.flatnonzero((np.diff(times) > 0) & (np.diff(experiment.run) == 0))
    lengths, spreads = np.diff(times)[steps], experiment.spreads
    slopes = np.diff(values, axis=0)[steps][:, columns] / lengths[:, None]
    span = max(
        times[rows.stop - 1] - start for rows, start in zip(experiment.runs, experiment.courses.starts, strict=True)
    )
    slowest = 1 / (span or 1.0)
    fastest = max(float(np.sqrt(np.sum((slopes / spreads[columns]) ** 2) / max(slopes.size, 1))), 4 * slowest)
    rates = (1.0, 1.0) if formula.discrete else (slowest, fastest)
    levels = np.sqrt(np.mean(values**2, axis=0))
    sizes = {
        i: levels[i] if i in formula.outputs or formula.discrete else spreads[i] * np.prod(rates) ** 0.5
        for i in columns
    }
    step = float(np.median(lengths)) if len(steps) else 1 / slowest

    def frequencies() -> Iterator[float]:
        known = np.delete(points[steps, :-1], hidden, axis=1)
        return peaks(times[steps], known, slopes, step) if len(steps) > 3 else iter([2 * np.pi * slowest])

    return Scales(points[:: len(points) // 200 + 1], hidden, sizes, rates, frequencies, step)
