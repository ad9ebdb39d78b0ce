"""The linear model whose free run is best: its order, its dead times, and how its inputs act.

The order grows by one lag or one oscillation at a time. Each new mode starts where it explains most of what the
smaller model left, and all modes are then refined together.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np

from koopnet.dynamics.inputs import KINDS, Interpolation
from koopnet.identify.linear.modes import Fitter, Modes
from koopnet.statespace.data.observations import SYSTEMATIC_VALUES

# Orders are tried until this many in a row have brought nothing.
FRUITLESS = 4
# A misfit counts as at least so many independent values, even if it is one slow wave.
LEAST_VALUES = 60
# A misfit below this many standard deviations is rounding, or the error of an integrator.
NEGLIGIBLE = 1e-5
# No mode is added to reduce a systematic misfit that is much smaller than this.
TOLERATED = 0.01
# A driven mode that decays by fewer factors of e in a run only follows a drift, unless it divides the error by more.
SLOW, DRIFT = 3.0, 1.5


def is_white(residuals: np.ndarray) -> bool:
    """Say whether these residuals, (N, columns), are negligible or pass the Box-Pierce test by five deviations."""
    lags = min(20, len(residuals) // 4)
    sums = np.fft.irfft(np.abs(np.fft.rfft(residuals, axis=0)) ** 2, axis=0)
    statistic = len(residuals) * np.sum((sums[1 : lags + 1] / (sums[0] + 1e-300)) ** 2, axis=0)
    return bool(np.all((statistic < lags + 5 * np.sqrt(2 * lags)) | (residuals.std(axis=0) < NEGLIGIBLE)))


def penalty(count: float) -> float:
    """Return what a parameter must gain in −2 log likelihood on so many independent values: a little above BIC."""
    return 2 + float(np.log(count))


def independent_values(residuals: np.ndarray) -> float:
    """Return the effective sample size of these residuals, (N, columns), by Bartlett's formula."""
    if is_white(residuals):  # a few spikes, which make the kurtosis large, say little
        kurtosis = np.mean(residuals**4) / (np.mean(residuals**2) ** 2 + 1e-300)
        return max(residuals.size * min(4 / (kurtosis + 1e-300), 1), min(LEAST_VALUES, residuals.size))
    power = np.abs(np.fft.rfft(residuals, axis=0)) ** 2
    count = float(np.sum(len(residuals) * 2 * power.mean(axis=0) ** 2 / (np.mean(power**2, axis=0) + 1e-300)))
    return min(float(np.clip(count, LEAST_VALUES, SYSTEMATIC_VALUES)), residuals.size)


def gain(new: np.ndarray, old: np.ndarray, more: float, floor: float = NEGLIGIBLE) -> float:
    """Return by how much the residuals `new`, of a model with `more` parameters, lower the BIC of `old`."""
    errors = [np.mean(own**2) for own in (old, new)]
    closer = new if errors[1] < errors[0] else old
    count, floor = independent_values(closer), NEGLIGIBLE if is_white(closer) else floor
    return float(count * np.log((errors[0] + floor**2) / (errors[1] + floor**2)) - more * penalty(count))


def _size(model: Modes, fitter: Fitter) -> float:
    width, inputs = len(model.shapes), int(fitter.moving.sum())
    choices = sum(how.kind != kind for how, kind in zip(model.how, fitter.kinds, strict=True))
    choices += sum((how.dead_time > 0) + _fraction(how, fitter) for how in model.how)
    lasting = np.minimum(3 / np.abs(model.poles.real * fitter.clock.max() - 1e-300), 1) @ (1 + (model.poles.imag != 0))
    return model.order * (width + inputs) + lasting * len(fitter.runs) + model.direct * width * inputs + choices


def _fraction(how: Interpolation, fitter: Fitter) -> bool:
    steps = how.dead_time / fitter.data.usual_step
    return abs(steps - round(steps)) > 1e-9


def improves(new: Modes, old: Modes, fitter: Fitter, floor: float = NEGLIGIBLE) -> bool:
    return gain(new.residuals, old.residuals, _size(new, fitter) - _size(old, fitter), floor) > 0


def by_order(fitter: Fitter, interpolation: str | None, most: int) -> Iterator[list[Modes]]:
    """Yield ever longer lists of the best model of each order, up to `most`, for as long as higher orders help."""
    data, trace = fitter.data, fitter.trace
    how = tuple(Interpolation(interpolation or kind) for kind in fitter.kinds)
    none = Modes(np.zeros(0, complex), np.zeros((data.states, 0), complex), how)
    table = [replace(none, residuals=(fitter.values - fitter.values.mean(axis=0)) * fitter.seen)]
    best, most = table[0], min(most, data.usual_run // 5, data.count // (10 * data.states))
    while (order := len(table)) <= min(most, best.order + FRUITLESS):
        starts = [_with_lag(fitter, table[-1]), *(_with_oscillation(fitter, own) for own in table[-2:-1])]
        starts += lags_for_dead_times(fitter, table[-1])
        model = min(map(fitter.refined, starts), key=lambda own: own.error)
        for other in _other_inputs(fitter, model, interpolation is None) if order <= best.order + 2 else ():
            model = other if improves(other, model, fitter) else model
        table.append(model)
        trace.note("linear model", str(model))
        if len(model.poles) > 1 and model.error < table[-2].error / 2:  # the smaller models may have gone astray
            smaller = fitter.refined(min(_without_a_mode(fitter, model), key=lambda own: own.error))
            table[smaller.order] = min(table[smaller.order], smaller, key=lambda own: own.error)
        yield table[1:]
        best = reduce(lambda old, new: new if improves(new, old, fitter) else old, table[1:])
        if is_white(best.residuals):
            break


def chosen(fitter: Fitter, table: list[Modes], interpolation: str | None) -> Modes:
    """Choose the order. Each dead time becomes zero or a whole number of steps if that fits as well."""
    best, step = table[0], fitter.data.usual_step
    for model in table[1:]:
        best = model if improves(model, best, fitter, TOLERATED) else best
    drifting = best.poles.real * fitter.clock.max() > -SLOW
    if fitter.moving.any() and drifting.any() and not drifting.all() and not is_white(best.residuals):
        rest = fitter.refined(replace(best, poles=best.poles[~drifting], shapes=best.shapes[:, ~drifting]))
        best = rest if rest.error < DRIFT * best.error else best
    best = fitter.refined(best, 30, 1e-4)
    for j, how in enumerate(best.how):
        for kind in ([how.kind] if interpolation else KINDS) if how.dead_time else ():
            steps = (
                how.dead_time / step + ((how.kind == "held") - (kind == "held")) / 2
            )  # holding delays by half a step
            for lag in {0, max(round(steps), 0)}:
                other = fitter.refined(_acting(best, j, kind=kind, dead_time=step * lag), 6, lags=False)
                best = other if improves(other, best, fitter) else best
    return best


def _acting(model: Modes, j: int, **changes: str | float) -> Modes:
    how = (replace(own, **changes) if k == j else own for k, own in enumerate(model.how))  # type: ignore[arg-type]
    return replace(model, how=tuple(how))


def _added(fitter: Fitter, model: Modes, poles: list[complex]) -> Modes:
    """Add whichever of these poles fits best. Its shape is that of the residual's part at the same pole."""
    options = []
    for pole in fitter.bounded(np.array(poles, dtype=complex)):
        shape = np.ones(1, dtype=complex)
        if len(model.shapes) > 1:
            forced = fitter.responses(np.array([pole]), model.how)[:, 0]
            firsts = np.exp(pole * fitter.clock)[:, None] * (fitter.data.run[:, None] == np.arange(10))
            courses = np.hstack([forced, firsts])
            shares = model.residuals.T @ courses.conj() / (np.linalg.norm(courses, axis=0) + 1e-300)
            shape = np.linalg.svd(shares if pole.imag else shares.real, full_matrices=False)[0][:, 0]
        shapes = np.column_stack([model.shapes, shape])
        options.append(fitter.solved(replace(model, poles=np.append(model.poles, pole), shapes=shapes)))
    return min(options, key=lambda own: np.nan_to_num(own.error, nan=np.inf))


def _without_a_mode(fitter: Fitter, model: Modes) -> Iterator[Modes]:
    """Yield the model without each mode in turn, and with a lag in place of each oscillation."""
    for k, pole in enumerate(model.poles):
        if pole.imag:
            lag, shapes = np.arange(len(model.poles)) == k, model.shapes.copy()
            shapes[:, k] = (shapes[:, k] * shapes[np.abs(shapes[:, k]).argmax(), k].conj()).real
            yield fitter.solved(replace(model, poles=np.where(lag, pole.real, model.poles), shapes=shapes))
        yield fitter.solved(replace(model, poles=np.delete(model.poles, k), shapes=np.delete(model.shapes, k, axis=1)))


def _rates(fitter: Fitter) -> np.ndarray:
    return -np.geomspace(0.7 / fitter.data.usual_step, 1 / fitter.clock.max(), 5)


def _with_lag(fitter: Fitter, model: Modes) -> Modes:
    return _added(fitter, model, list(_rates(fitter) * 1.1**model.order))


def lags_for_dead_times(fitter: Fitter, model: Modes) -> list[Modes]:
    """A dead time may only have stood in for the next lag."""
    delayed = [(j, how.dead_time) for j, how in enumerate(model.how) if how.dead_time][:1]
    return [_added(fitter, _acting(model, j, dead_time=0.0), [-1 / lag]) for j, lag in delayed]


def _with_oscillation(fitter: Fitter, model: Modes) -> Modes:
    """Try an oscillation at the peak of the residual's spectrum, seen at several resolutions."""
    count = 2 ** int(np.log2(len(fitter.clock)) + 2)
    power = np.sum(np.abs(np.fft.rfft(model.residuals, count, axis=0)) ** 2, axis=1)
    unit, poles = 2 * np.pi / (count * fitter.data.usual_step), []
    # The largest peak is often the distortion of a mode that the model has, so the spectrum away from those counts too.
    apart = np.all(
        np.abs(unit * np.arange(len(power))[:, None] - np.abs(model.poles.imag)) > 0.07 * np.abs(model.poles.imag),
        axis=1,
    )
    for total in np.cumsum([power, power * apart], axis=1):
        for width in np.geomspace(1, count / 16, 4).astype(int).tolist():
            peak = int(np.argmax(total[width:] - total[:-width])) + (width + 1) / 2
            poles.append(unit * (1j * peak - width / 2))
    return _added(fitter, model, list(dict.fromkeys(poles)))


def _other_inputs(fitter: Fitter, model: Modes, any_kind: bool) -> Iterator[Modes]:
    """Yield the model with another interpolation, a dead time or feedthrough, wherever a brief fit shows a gain."""
    options = [replace(model, direct=not model.direct)] * bool(fitter.moving.any())
    for j in np.flatnonzero(fitter.moving).tolist():
        how, step = model.how[j], fitter.data.usual_step
        options += [_acting(model, j, kind=kind) for kind in KINDS if any_kind and kind != how.kind]
        options.append(_acting(model, j, dead_time=0.0 if how.dead_time else step / 2))
        if model.order <= 2:
            lagged = fitter.responses(_rates(fitter) + 0j, (Interpolation(),) * len(model.how))[:, :, j].real
            if (lag := _likeliest_lag(lagged, fitter.values, fitter)) > 1:
                options.append(replace(_acting(model, j, dead_time=lag * step), poles=model.poles * 1.5))
            if lag := _likeliest_lag(np.diff(fitter.samples[:, [j]], axis=0), np.diff(fitter.values, axis=0), fitter):
                options.append(replace(_acting(model, j, dead_time=lag * step), direct=True))
    for option in options:
        if not fitter.trace.exhausted and improves(other := fitter.refined(option, 3), model, fitter):
            yield fitter.refined(other)


def _likeliest_lag(causes: np.ndarray, effects: np.ndarray, fitter: Fitter) -> int:
    """Return the delay, in steps, after which any one of the columns of `causes` correlates best with the `effects`."""
    standard = [(own - own.mean(axis=0)) / (own.std(axis=0) + 1e-300) for own in (causes, effects)]
    first, second = (np.fft.rfft(own, 2 * len(own), 0) for own in standard)
    correlations = np.fft.irfft(first.conj()[:, :, None] * second[:, None], axis=0)
    return int(np.sum(correlations[: fitter.data.usual_run // 4] ** 2, axis=2).max(axis=1).argmax())
