"""What a fit hands back: the frozen record that `Model` wraps, views show and model files store."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from koopnet.data.pod import Pod
from koopnet.dictionary.expressions import Expression, number, product, total, variable
from koopnet.dynamics.field import Diffusion, Field
from koopnet.dynamics.inputs import Interpolation
from koopnet.dynamics.polynomials import Polynomial, shifted
from koopnet.experiments.estimates import Estimates
from koopnet.fitted.diagnostics import Diagnostic
from koopnet.fitted.parametric import Parametric
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.statespace.model.measurement import Growth

VERDICTS = ("trusted", "approximate", "failed")


@dataclass(frozen=True)
class Verdict:
    """One of `VERDICTS`, and the `error` of held-out forecasts up to the time `horizon`, in standard deviations.

    `linear` and `constant` are the errors of such models there. All four are NaN where no forecast was made.
    A horizon of 0 stands for measured derivatives, and the errors are then shares of those. A fit that was judged by
    its residuals says what they show in `basis`.
    """

    word: str
    error: float = np.nan
    horizon: float = np.nan
    linear: float = np.nan
    constant: float = np.nan
    basis: str = ""

    @property
    def forecasts(self) -> str:
        if self.basis:
            return self.basis
        error, linear, constant = (
            "under 0.001%" if share < 1e-5 else f"{float(f'{100 * share:.2g}'):g}%"
            for share in (self.error, self.linear, self.constant)
        )
        if self.horizon == 0:
            return f"held-out derivatives are off by {error} of their size (a linear model: {linear})"
        return (
            f"forecasts of held-out stretches are off by {error} of the spread over a time of {self.horizon:.3g} "
            f"(a linear model: {linear}, a constant: {constant})"
        )


@dataclass(frozen=True)
class Parameter:
    """A fitted constant, by the user's name for it or one such as "K in 1/(s + K)", with its standard error."""

    name: str
    value: float
    error: float = np.nan


class Evidence(NamedTuple):
    """The log likelihood of so many measured `values`, after so many `parameters` were fitted to them."""

    log_likelihood: float
    parameters: int
    values: int


@dataclass(frozen=True)
class Invariant:
    """A sum of states, {state: weight}, that stays the same within each run, at totals from `low` to `high`."""

    weights: Mapping[int, float]
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Record:
    """The summary of the fitted data that is needed to estimate the states of other data. All d states have a column.

    Attributes:
        states: (at most 200, d), a sample of the smoothed states.
        inputs: (as many, inputs), the inputs that went with them, moved to have the mean of all.
        dt: the usual step.
        moves: (d,), the root mean square change over a step, in standard deviations.
        variances: (2, d), of a measurement and of the process error in a step, in squared standard deviations.
        growth: how each state's variances grow with it.
        stretch: if the weights were fitted to free runs, their length in time; otherwise 0.
    """

    states: np.ndarray
    inputs: np.ndarray
    dt: float
    moves: np.ndarray
    variances: np.ndarray
    growth: tuple[Growth, ...]
    stretch: float = 0.0


@dataclass(frozen=True, eq=False)
class Result:
    """Equations, and what the data said about them. Written equations have only the field.

    Attributes:
        field: the equations of all d states as the sensors read them, with inputs held; or a drift.
        errors: the standard error of each weight, shaped like `Field.weights`.
        noise: (d,), the standard deviation of each state's measurement noise; 0 for a hidden one.
        scale: (d,), the standard deviation of each state.
        estimate: the generator; where it is None, `absence` says why.
        diffusion: of a random process, {(i, j, term): weight} for i ≤ j in the matrix σσᵀ.
        codes: the diagnostic that each of `warnings` was worded from, where that is known.
        trace: what the search tried, a line each.
        hidden: the states that were never measured, in increasing order.
        interpolation: one for each input; empty means that all are held.
        sensors: for some states, what the sensor adds: an offset, and multiples of the inputs (direct feedthrough).
        relations: for some states, the polynomial of the others that they equal.
        time_unit: of the equations' time, such as "s" or "days"; None if the data did not tell.
        pod: the modes of the field whose coordinates are the first states; None if the data were no field.
        invariants: the sums that the user had conserved, and those that the data keep exactly.
        parameters: the named constants. Their values stand in the field already, as weights or inside its atoms.
        parametric: the same equations with their constants as symbols, and the covariance; None if it is not known.
        outputs: for some measured columns, the function of the states, inputs and time that they equal.
            `fitted.outputs.with_outputs` adds them.
        notes: what is printed about the method and the experiment, a line each.
        estimates: of a formula that was fitted classically, with its data.
    """

    field: Field
    errors: np.ndarray | None = None
    noise: np.ndarray | None = None
    scale: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    estimate: Estimate | None = None
    absence: str = "these equations were written down, not fitted to data"
    diffusion: Diffusion | None = None
    codes: tuple[str, ...] = ()
    trace: tuple[str, ...] = ()
    hidden: tuple[int, ...] = ()
    interpolation: tuple[Interpolation, ...] = ()
    sensors: Mapping[int, Polynomial] = dataclasses.field(default_factory=dict)
    relations: Mapping[int, Polynomial] = dataclasses.field(default_factory=dict)
    verdict: Verdict | None = None
    record: Record | None = None
    time_unit: str | None = None
    pod: Pod | None = None
    parameters: tuple[Parameter, ...] = ()
    invariants: tuple[Invariant, ...] = ()
    parametric: Parametric | None = None
    outputs: Mapping[int, Expression] = dataclasses.field(default_factory=dict)
    evidence: Evidence | None = None
    notes: tuple[str, ...] = ()
    estimates: Estimates | None = None

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"outputs": {}, **state})  # which the pickles of earlier versions lack

    def timed_in(self, unit: str | None) -> "Result":
        """Return a copy with this unit of time, for the generator too."""
        estimate = None if self.estimate is None else dataclasses.replace(self.estimate, time_unit=unit)
        return dataclasses.replace(self, time_unit=unit, estimate=estimate)

    def behind_sensors(self) -> Field:
        """Return the equations of the states less what the sensors add, which stay continuous when an input jumps.

        An output has no terms here.
        """
        field = self.field

        def read(node: Expression) -> Expression:
            added = self.sensors.get(node.index, {}) if node.kind == "variable" else {}
            return total(node, *(product(number(w), *(variable(v) for v, _ in term)) for term, w in added.items()))

        rows = [shifted(dict(field.equation(i)), self.sensors) for i in range(field.states)]
        rows = [{} if i in self.outputs else row for i, row in enumerate(rows)]
        entries = {(i, term): weight for i, row in enumerate(rows) for term, weight in row.items()}
        inner = Field.of(field.dictionary, field.states, entries)
        return dataclasses.replace(field, terms=inner.terms, weights=inner.weights).mapped(read)

    def observed(self, states: np.ndarray, inputs: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Fill in the outputs of these full states (N, d), in place, and return them."""
        for i, output in self.outputs.items():
            states[:, i] = output(np.column_stack([states, inputs, times]))
        return states

    def judged(self, verdict: Verdict, doubts: Sequence[Diagnostic]) -> "Result":
        """Return a copy with this verdict, and with the warnings of these diagnostics."""
        warnings, codes = tuple(doubt.message for doubt in doubts), tuple(doubt.code for doubt in doubts)
        return dataclasses.replace(self, verdict=verdict, warnings=warnings, codes=codes)

    @property
    def measured(self) -> list[int]:
        return [i for i in range(self.field.states) if i not in self.hidden]

    @property
    def names(self) -> tuple[str, ...]:
        """The measured variables."""
        return tuple(self.field.names[i] for i in self.measured)

    @property
    def hidden_names(self) -> tuple[str, ...]:
        return tuple(self.field.names[i] for i in self.hidden)
