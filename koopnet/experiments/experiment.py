"""A formula together with its data and their noise, as a least-squares problem in all that is unknown."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from koopnet.dictionary.design import Formula
from koopnet.dynamics.inputs import Interpolation
from koopnet.experiments.courses import FINE, ROUGH, Courses
from koopnet.experiments.noise import LAWS, Noise, Weighted
from koopnet.linalg import upper

# The most derivatives that are held at once.
BATCH = 4_000_000


class Precision(NamedTuple):
    """The integrator's tolerance, the least noise as a share of a column's spread, and a negligible deviance."""

    tolerance: float
    floor: float
    negligible: float


# A search must not be drawn to values that fit one column perfectly, so its least noise is high.
SEARCHING, FINAL = Precision(ROUGH, 3e-3, 0.02), Precision(FINE, 1e-10, 1e-6)


@dataclass(frozen=True, eq=False)
class Experiment:
    """The rows of all runs in turn. Within a run, times do not fall.

    The parameters are the formula's unknowns in order, with one for each run where the formula asks for that, and
    then the first values that it does not give.

    Attributes:
        measured: (rows, states), NaN where nothing was measured.
        laws: for each state, the law of its noise, which is one of `LAWS`.
        deviations: shaped like `values`, with each standard deviation that was given, and otherwise NaN.
        groups: for each state, which of the unknown variances its noise has. A count's is 1 if this is −1.
        columns: the states that have a column in the data.
        step: the time that a step takes, if the formula is a map.
        ignored: the row and column of each value that is left out.
        patience: multiplies the number of steps that the integrator may take.
        given_spreads: those of the record that these rows belong to; None if they are their own.
    """

    formula: Formula
    run: np.ndarray
    times: np.ndarray
    measured: np.ndarray
    inputs: np.ndarray
    how: tuple[Interpolation, ...]
    laws: tuple[str, ...]
    deviations: np.ndarray
    groups: tuple[int, ...]
    columns: tuple[int, ...]
    step: float = 0.0
    ignored: tuple[tuple[int, int], ...] = ()
    patience: float = 1.0
    given_spreads: np.ndarray | None = None

    @cached_property
    def values(self) -> np.ndarray:
        """The measured values that are fitted."""
        found = self.measured.copy()
        found[*np.array(self.ignored, dtype=int).reshape(-1, 2).T] = np.nan
        return found

    @cached_property
    def runs(self) -> list[slice]:
        edges = np.searchsorted(self.run, np.arange(self.run[-1] + 2))
        return list(map(slice, edges[:-1], edges[1:]))

    @cached_property
    def courses(self) -> Courses:
        clocks, inputs = ([part[rows] for rows in self.runs] for part in (self.times, self.inputs))
        return Courses(self.formula, self.columns, clocks, inputs, self.how, self.step, self.patience)

    def rows(self, rows: np.ndarray) -> "Experiment":
        """Return the experiment with only these rows, which include the first of each run."""
        parts = {name: getattr(self, name)[rows] for name in ("run", "times", "inputs", "deviations")}
        return replace(self, **parts, measured=self.values[rows], ignored=(), given_spreads=self.spreads)

    @cached_property
    def seen(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each measured value, column by column."""
        columns, rows = np.nonzero(np.isfinite(self.values.T))
        return rows, columns

    @cached_property
    def spreads(self) -> np.ndarray:
        """For each state, the standard deviation of its measured values, or else their size, or else 1."""
        if self.given_spreads is not None:
            return self.given_spreads
        columns = (own[np.isfinite(own)] for own in self.values.T)
        return np.array([(own.std() if np.ptp(own) else abs(own[0])) or 1.0 if len(own) else 1.0 for own in columns])

    @property
    def units(self) -> np.ndarray:
        """For each state, the unit in which its errors are counted."""
        return np.where(np.equal(self.laws, "constant"), self.spreads, 1.0)

    @cached_property
    def noise(self) -> Noise:
        columns, given = self.seen[1], self.deviations[self.seen]
        limits = np.array([self.formula.limits.get(i, -np.inf) for i in range(len(self.laws))])[columns]
        law = np.array([LAWS.index(own) for own in self.laws])[columns]
        labels, group = np.unique(np.where(np.isnan(given), np.array(self.groups)[columns], -1), return_inverse=True)
        unit = np.where(np.isnan(given), self.units[columns], given)
        values = self.values[self.seen]
        return Noise(np.maximum(values, limits), values <= limits, law, unit, group, labels < 0)

    # The parameters.

    @cached_property
    def index(self) -> np.ndarray:
        """(runs, K): the parameter that is each constant of each run, or −1 where it does not matter."""
        uses, unknowns = self.courses.uses, self.formula.unknowns
        own = np.array([unknown.each for unknown in unknowns] + [True] * len(self.courses.free), dtype=bool)
        fresh = uses & (own | (np.arange(len(uses)) == 0)[:, None])
        return np.where(uses, np.cumsum(fresh.T).reshape(uses.T.shape).T - 1, -1)

    @cached_property
    def constant_of(self) -> np.ndarray:
        """For each parameter, which of a run's K constants it is."""
        labels, places = np.unique(self.index, return_index=True)
        return places[labels >= 0] % max(self.index.shape[1], 1)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters, as in V, V[2] for that of the second run, and S(0) for a first value."""
        formula, courses, found = self.formula, self.courses, {}
        for r, k in np.argwhere(self.index >= 0).tolist():
            if k < len(formula.unknowns):
                name, each = formula.unknowns[k].name, formula.unknowns[k].each
            else:
                name = f"{formula.states[courses.free[k - len(formula.unknowns)]]}({courses.starts[r]:.10g})"
                each = len(self.runs) > 1
            found[self.index[r, k]] = name + f"[{r + 1}]" * each
        return tuple(found[p] for p in range(len(found)))

    @cached_property
    def bounds(self) -> np.ndarray:
        """(2, parameters): the least and the greatest value of each."""
        own = [(each.low, each.high) for each in self.formula.unknowns] + [(-np.inf, np.inf)] * len(self.courses.free)
        return np.reshape(own, (-1, 2))[self.constant_of].T

    @cached_property
    def orders(self) -> np.ndarray:
        """(pairs, 2): parameters of which the first is at most the second."""
        return np.unique(self.index[:, np.array(self.formula.orders, dtype=int).reshape(-1, 2)].reshape(-1, 2), axis=0)

    def constants(self, parameters: np.ndarray) -> np.ndarray:
        """Turn parameters (trials, P) into the constants of each run, (trials, runs, K)."""
        return np.hstack([parameters, np.zeros((len(parameters), 1))])[:, self.index]

    def by_parameter(self, slopes: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """Turn derivatives (trials, n, K) by the constants of these n runs into derivatives by the parameters."""
        found = np.zeros((*slopes.shape[:2], len(self.constant_of) + 1))
        found[:, np.arange(len(runs))[:, None], self.index[runs]] = slopes
        return found[:, :, :-1]

    def delayed(self, changes: np.ndarray) -> "Experiment":
        """Return the experiment with the dead time of each input changed by so much, but not below zero."""
        moved = zip(self.how, changes.tolist(), strict=True)
        return replace(self, how=tuple(replace(how, dead_time=max(how.dead_time + by, 0.0)) for how, by in moved))

    def by_dead_time(self, parameters: np.ndarray, inputs: Sequence[int]) -> np.ndarray:
        """Return the derivatives of the measured values by the dead times of these inputs, (n, inputs)."""
        found, step = np.zeros((len(self.seen[0]), len(inputs))), 1e-3 * np.ptp(self.times) / len(self.times)
        for column, k in enumerate(inputs):
            later = self.delayed(step * np.eye(len(self.how))[k])
            found[:, column] = (later.states(parameters) - self.states(parameters))[self.seen] / step
        return found

    # The likelihood.

    def states(self, parameters: np.ndarray) -> np.ndarray:
        """Return the solution at each row, (rows, states)."""
        return self.courses(self.constants(parameters[None]), FINE, slopes=False)[0][0]

    def weighted(
        self, parameters: np.ndarray, precision: Precision, *, slopes: bool = True
    ) -> tuple[Weighted, np.ndarray]:
        """Return the likelihood of parameters (trials, P), and the weighted derivatives by each run's constants."""
        size = max(BATCH // (self.values.size * (1 + self.index.shape[1] * slopes)), 1)
        parts = [
            [own[:, *self.seen] for own in self.courses(self.constants(part), precision.tolerance, slopes=slopes)]
            for part in np.split(parameters, range(size, len(parameters), size))
        ]
        predicted, by = (np.concatenate(own) for own in zip(*parts, strict=True))
        found = self.noise(predicted, precision.floor)
        by = by * found.slopes[:, :, None]
        defined = (np.abs(by) < 1e150).all(axis=(1, 2))
        return found._replace(deviance=np.where(defined, found.deviance, np.inf)), by

    @cached_property
    def _by_run(self) -> np.ndarray:
        """(runs, most values): the measured values of each run, padded with −1."""
        run = self.run[self.seen[0]]
        found, order = np.full((len(self.runs), np.bincount(run).max()), -1), np.argsort(run, kind="stable")
        found[run[order], np.arange(len(run)) - np.searchsorted(run[order], run[order])] = order
        return found

    def linearised(self, parameters: np.ndarray, precision: Precision) -> tuple[np.ndarray, np.ndarray]:
        """Return each trial's deviance, and rows [A, b] such that A · change ≈ b is its Gauss-Newton step.

        The rows of each run are reduced to a triangle first, so that many runs cost little.
        """
        found, by = self.weighted(parameters, precision)
        rows = np.zeros((len(by), by.shape[1] + 1, by.shape[2] + 1))
        defined = np.isfinite(found.deviance)
        rows[defined, :-1, :-1], rows[defined, :-1, -1] = by[defined], found.residuals[defined]
        rows = upper(rows[:, self._by_run])
        runs = np.repeat(np.arange(len(self.runs)), rows.shape[2])
        rows = rows.reshape(len(by), len(runs), -1)
        self.courses.work += 3e5 + len(by) * (2e4 + 30 * by[0].size + len(runs) * parameters.shape[1] ** 2)
        return found.deviance, np.concatenate([self.by_parameter(rows[:, :, :-1], runs), rows[:, :, -1:]], axis=2)
