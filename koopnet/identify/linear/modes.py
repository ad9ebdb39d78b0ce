"""A linear model as a sum of modes, and its least-squares fit to the free run.

    z' = λ z + B (u(t − τ) − ū),      y = offset + Re(C z) + D (u(t − τ) − ū)

Each complex pole λ stands for a conjugate pair. The output is linear in B, D, the offset and the first z of each run,
so those are eliminated, and only λ, C and the dead times τ are iterated (variable projection).
"""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from koopnet.dynamics.compiled.kernels import in_place
from koopnet.dynamics.inputs import Interpolation, over_steps
from koopnet.linalg import gram_triangle
from koopnet.optimiser import LevenbergMarquardt, Linearised, minimise
from koopnet.statespace.budget import CALL
from koopnet.statespace.data.observations import EXACT, Observations
from koopnet.statespace.trace import Trace

MOST_ORDER = 20
# No mode may decay by more than this many factors of e in a step, nor grow by more in a run.
FASTEST, MOST_GROWTH = 4.0, 10.0
# A driven mode decays by at least this share in a run, which an integrator's record cannot tell from zero.
LEAST_DECAY = 1e-4
# A model of more than so many modes keeps them below twice the frequency beyond which the inputs have this share.
FEW_MODES, OUT_OF_BAND = 3, 1e-3
# The relative change of a pole by which its derivative is taken.
NUDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Modes:
    """A linear model of the columns in their standard deviations. A model that is not yet fitted has only `poles`,
    `shapes`, `how` and `direct`.

    Attributes:
        poles: (modes,), λ.
        shapes: (columns, modes), C.
        how: the interpolation and the dead time of each input.
        direct: whether D is fitted, or is zero.
        gains, feedthrough, offset: B, (modes, inputs); D, (columns, inputs); and (columns,).
        amplitudes: (N, modes), z at each row.
        residuals: (N, columns), of the free run, with 0 for a missing value.
    """

    poles: np.ndarray
    shapes: np.ndarray
    how: tuple[Interpolation, ...]
    direct: bool = False
    gains: np.ndarray = None  # type: ignore[assignment]
    feedthrough: np.ndarray = None  # type: ignore[assignment]
    offset: np.ndarray = None  # type: ignore[assignment]
    amplitudes: np.ndarray = None  # type: ignore[assignment]
    residuals: np.ndarray = None  # type: ignore[assignment]

    @property
    def order(self) -> int:
        return len(self.poles) + int(np.count_nonzero(self.poles.imag))

    @cached_property
    def error(self) -> float:
        """The root mean square error of the free run, in standard deviations."""
        return float(np.sqrt(np.mean(self.residuals**2)))

    def __str__(self) -> str:
        inputs = f", inputs {'; '.join(map(str, self.how))}" * bool(self.how) + ", feedthrough" * self.direct
        return f"order {self.order}{inputs}, free run off by {self.error:.2%}"


@in_place
def _respond(poles: np.ndarray, inputs: np.ndarray, durations: np.ndarray, out: np.ndarray, w: np.ndarray) -> None:
    """Fill out[n, k, j] with the exact solution of z' = poles[k] z + input j, which starts each run from zero.

    Over a step h an input is Σ c_p s^p, for s from 0 to 1, and adds h Σ c_p w_p, where w_p = ∫ exp(λh(1 − s)) s^p ds.
    """
    for k in range(len(poles)):
        known, decay = 0.0, 0j
        for n in range(len(durations) - 1):
            h = durations[n]
            if h and abs(h - known) > 1e-9 * h:
                known, x = h, poles[k] * h
                decay = math.exp(x.real) * complex(math.cos(x.imag), math.sin(x.imag))
                if abs(x.real) + abs(x.imag) > 0.1:
                    for p in range(4):
                        w[p] = ((p * w[p - 1] if p else decay) - 1) / x
                else:  # that recursion would lose digits, so it is run downwards from a high power
                    value = 0j
                    for p in range(12, 0, -1):
                        w[min(p - 1, 3)] = value = (1 + x * value) / p
            for j in range(inputs.shape[1] if h else 0):
                value = decay * out[n, k, j]
                for p in range(inputs.shape[2]):
                    value += h * inputs[n, j, p] * w[p]
                out[n + 1, k, j] = value


def _solved(columns: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Solve a least-squares problem by its normal equations. A slight ridge makes dependent columns harmless."""
    gram = columns.T @ columns
    return np.linalg.solve(gram + np.diag(1e-13 * gram.diagonal() + 1e-200), columns.T @ targets)


def _real(columns: np.ndarray) -> np.ndarray:
    """Return real columns, (rows, any), whose weights, viewed as complex b, give the sum of Re(column · b)."""
    return np.ascontiguousarray(columns.conj()).view(float).reshape(columns.shape[0] * columns.shape[1], -1)


class Fitter:
    """Fits modes to the free runs of one record. An input that never changes is left out of the model."""

    def __init__(self, data: Observations, trace: Trace) -> None:
        self.data, self.trace, self.seen = data, trace, np.isfinite(data.values)
        self.values = np.nan_to_num(data.values / data.scale)
        samples = data.points[:, data.states :]
        self.levels, self.moving = samples.mean(axis=0), np.ptp(samples, axis=0) > 0
        self.samples = (samples - self.levels) * self.moving
        changes = np.diff(self.samples, axis=0)
        smooth = (np.mean(changes != 0, axis=0) > 0.5) & (changes.std(axis=0) < self.samples.std(axis=0))
        self.kinds = ["cubic" if own else "held" for own in smooth]  # the interpolation, unless the fit shows another
        clock = np.append(0.0, np.cumsum(data.durations[:-1]))
        self.clock = clock - clock[np.arange(len(clock)) - data.position]
        edges = np.append(np.flatnonzero(data.position == 0), len(clock)) * data.states
        self.runs = list(map(slice, edges[:-1], edges[1:]))
        self._curves: dict[tuple[Interpolation, ...], np.ndarray] = {}

    def curves(self, how: tuple[Interpolation, ...]) -> np.ndarray:
        if how not in self._curves:
            self.trace.spend(CALL + 700 * self.samples.size)
            self._curves = dict([*self._curves.items()][-5:])
            self._curves[how] = over_steps(self.samples, self.data.durations, how)
        return self._curves[how]

    def after(self, time: float) -> Observations:
        """Return the data without the values of this first time of each run, or of its first fifth if that is less."""
        early = self.clock < min(time, self.data.usual_run * self.data.usual_step / 5)
        return replace(
            self.data, values=np.where(early[:, None], np.nan, self.data.values), given_units=self.data.units
        )

    def driven_by(self, how: tuple[Interpolation, ...], curves: np.ndarray) -> "Fitter":
        """Return a fitter of the same columns, for which `how` stands for these other inputs."""
        other = copy.copy(self)
        other._curves = {how: curves}
        return other

    def responses(self, poles: np.ndarray, how: tuple[Interpolation, ...]) -> np.ndarray:
        """Return the response of each pole to each input, (N, poles, inputs)."""
        out = np.zeros((len(self.clock), len(poles), len(how)), dtype=complex)
        if how:
            _respond(poles, self.curves(how), self.data.durations, out, np.zeros(4, dtype=complex))
        return out

    @cached_property
    def band(self) -> float:
        """The fastest pole that the inputs excite. Faster ones could cancel here, and not under other inputs."""
        if not self.moving.any():
            return np.inf
        taper = np.sin(np.pi * (self.data.position + 0.5) / np.bincount(self.data.run)[self.data.run]) ** 2
        power = np.cumsum(np.abs(np.fft.rfft(self.samples[:, self.moving] * taper[:, None], axis=0)) ** 2, axis=0)
        top = np.argmax(power > (1 - OUT_OF_BAND) * power[-1], axis=0).max() + 1
        return float(2 * 2 * np.pi * top / (len(self.clock) * self.data.usual_step))

    def bounded(self, poles: np.ndarray) -> np.ndarray:
        """Keep the poles within what the record can show. A driven free run is only of use if it is stable."""
        step, growth = self.data.usual_step, -LEAST_DECAY if self.moving.any() else MOST_GROWTH
        real = np.clip(poles.real, -FASTEST / step, growth / self.clock.max())
        poles = real + 1j * np.clip(poles.imag, -np.pi / step, np.pi / step)
        return poles * np.minimum(self.band / (np.abs(poles) + 1e-300), 1) if len(poles) > FEW_MODES else poles

    def _seen(self, columns: np.ndarray) -> np.ndarray:
        return columns if self.seen.all() else columns * self.seen.reshape(-1, 1)

    def _without_starts(self, free: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Subtract from the columns, in place, what each run's first state explains. Return those states."""
        starts = np.array([_solved(free[rows], columns[rows]) for rows in self.runs])
        for rows, own in zip(self.runs, starts, strict=True):
            columns[rows] -= free[rows] @ own
        return starts

    def extrapolation_error(self, model: Modes, values: np.ndarray, origin: int, stop: int, past: int) -> float:
        """Fit a free motion of the modes to so many rows up to the origin, and return its error up to `stop`."""
        rows = slice(origin - min(max(past, 1) - 1, int(self.data.position[origin])), stop)
        decays = np.exp(np.outer(self.clock[rows] - self.clock[rows.start], model.poles))
        seen, targets = self.seen[rows].ravel(), values[rows].ravel()
        free, split = (
            _real(decays[:, None] * model.shapes) * seen[:, None],
            (origin + 1 - rows.start) * self.data.states,
        )
        misses = targets[split:] - free[split:] @ _solved(free[:split], targets[:split])
        return float(np.sqrt(np.sum(misses**2) / max(seen[split:].sum(), 1)))

    def solved(self, model: Modes) -> Modes:
        """Fit all that the output is linear in."""
        return self._projection(model)[0]

    def _projection(self, model: Modes) -> tuple[Modes, np.ndarray, np.ndarray, np.ndarray]:
        (rows, width), count, inputs = self.values.shape, len(model.poles), len(model.how)
        forced, decays = self.responses(model.poles, model.how), np.exp(np.outer(self.clock, model.poles))
        free = self._seen(_real(decays[:, None] * model.shapes))
        static = np.column_stack([np.ones(rows), self.curves(model.how)[:, : inputs * model.direct, 0]])
        static = (static[:, None, None] * np.eye(width)[:, :, None]).reshape(rows * width, -1)
        driven = _real(forced[:, None] * model.shapes[:, :, None])
        columns = self._seen(np.column_stack([driven, static, self.values.ravel()]))
        starts = self._without_starts(free, columns)
        weights = _solved(columns[:, :-1], columns[:, -1])
        gains = weights[: driven.shape[1]].view(complex).reshape(count, inputs)
        firsts = np.ascontiguousarray(starts @ np.append(-weights, 1.0)).view(complex)[self.data.run]
        read, size = weights[driven.shape[1] :].reshape(width, -1), free.shape[1] + columns.shape[1]
        self.trace.spend(2 * CALL + len(columns) * size * (12 + size / 8))
        found = replace(
            model,
            gains=gains,
            feedthrough=read[:, 1:] if model.direct else np.zeros((width, inputs)),
            offset=read[:, 0],
            amplitudes=np.einsum("nkj,kj->nk", forced, gains) + (unforced := decays * firsts),
            residuals=(columns @ np.append(-weights, 1.0)).reshape(rows, width),
        )
        return found, free, columns[:, :-1], unforced

    def _linearised(self, model: Modes, delayed: list[int], values: np.ndarray) -> Linearised[Modes] | None:
        model, free, columns, unforced = self._projection(model)
        if not np.isfinite(model.error):
            return None
        z, nudges = model.amplitudes, NUDGE * (np.abs(model.poles) + 1 / self.clock.max())
        moved = np.einsum("nkj,kj->nk", self.responses(model.poles + nudges, model.how), model.gains)
        by_pole = (moved - (z - unforced)) / nudges + self.clock[:, None] * unforced
        parts = [_real(by_pole[:, None] * model.shapes)]
        if (width := self.data.states) > 1:
            parts.append(_real(z[:, None, None] * np.eye(width)[:, :, None]))
        for j in delayed:  # a later input moves its response back along that response's own slope
            slopes = self.responses(model.poles, model.how)[:, :, j] * model.poles + self.curves(model.how)[:, j, :1]
            parts.append(-((slopes * model.gains[:, j]) @ model.shapes.T).real.reshape(-1, 1))
        slopes = self._seen(np.hstack(parts))
        # The gains can undo a common factor on a shape. A ridge keeps what rounding leaves of it from taking steps.
        ridge = np.diag(np.append(1e-11 * np.sum(slopes**2, axis=0), 0.0))
        self._without_starts(free, slopes)
        slopes = np.column_stack([slopes - columns @ _solved(columns, slopes), model.residuals.ravel()])
        self.trace.spend(3 * CALL + slopes.size * (25 + (slopes.shape[1] + columns.shape[1] + free.shape[1]) / 4))
        factor = gram_triangle(slopes.T @ slopes + ridge)
        return Linearised(values, model.error**2 * self.values.size, factor[:, :-1], factor[:, -1], model)

    def refined(self, model: Modes, iterations: int = 12, tolerance: float = 2e-3, *, lags: bool = True) -> Modes:
        """Fit the poles, the shapes, and any dead times that are not zero, until a step gains less than `tolerance`."""
        # A held input that reaches a sensor directly shows only the whole steps of its dead time.
        smooth = [lags and not (model.direct and how.kind == "held") for how in model.how]
        count, delayed = len(model.poles), [j for j, how in enumerate(model.how) if how.dead_time and smooth[j]]
        complex_values = np.append(model.poles, model.shapes if self.data.states > 1 else [])

        def evaluate(values: np.ndarray) -> Linearised[Modes] | None:
            own = values[: 2 * len(complex_values)].view(complex)
            own[:count] = self.bounded(own[:count].real + 1j * own[:count].imag * (model.poles.imag != 0))
            times = values[2 * len(own) :]
            times[:] = np.clip(times, 1e-6 * self.data.usual_step, self.clock.max() / 2)
            how = list(model.how)
            for j, lag in zip(delayed, times.tolist(), strict=True):
                how[j] = replace(how[j], dead_time=lag)
            shapes = own[count:].reshape(-1, count) if len(own) > count else model.shapes
            return self._linearised(replace(model, poles=own[:count], shapes=shapes, how=tuple(how)), delayed, values)

        start = evaluate(np.append(complex_values.view(float), [model.how[j].dead_time for j in delayed]))
        if start is None:
            return self.solved(model)
        method = LevenbergMarquardt(evaluate, lambda misfit: tolerance * misfit + EXACT**2 * self.values.size, 1e-4)
        return minimise(method, start, iterations, lambda: self.trace.exhausted)[0].extra
