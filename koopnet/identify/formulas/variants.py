"""What the user has left open in a classical fit: how the inputs act, the law of the noise, and any outliers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from koopnet.dynamics.inputs import Interpolation
from koopnet.experiments.experiment import Experiment
from koopnet.experiments.residuals import NEGLIGIBLE, findings, outliers
from koopnet.identify.formulas.minima import Minima
from koopnet.identify.formulas.to_experiment import known_zeros, unsuitable
from koopnet.identify.request.specification import Specification

# Another law of noise or of the inputs is taken if it lowers the deviance by this much.
OTHER_LAW = 8.0
# The most Gauss-Newton steps on the dead times.
DEAD_TIME_STEPS = 10


def with_likeliest_inputs(minima: Minima, varying: list[int], kinds: Sequence[str]) -> Minima:
    """Try these kinds of interpolation, and then dead times for the inputs that vary."""
    for kind in kinds:
        how = (Interpolation(kind),) * len(minima.experiment.how)
        minima = _likelier(minima, replace(minima.experiment, how=how), f"inputs that are {kind}")
    assert minima.best is not None
    found, best, late = minima, minima.best, bool(len(minima.best.linear.late))
    for _ in range(DEAD_TIME_STEPS):
        weighted, basis = best.linear.weighted, best.linear.basis @ best.linear.timely
        design = np.nan_to_num(
            np.hstack([found.experiment.by_dead_time(best.values, varying) * weighted.slopes.T, basis])
        )
        changes, step = np.zeros(len(found.experiment.how)), np.linalg.lstsq(design, weighted.residuals[0])[0]
        changes[varying], gain = step[: len(varying)], np.sum((design @ step) ** 2)
        other = found.experiment.delayed(changes)
        if gain < (0.01 if late or found is not minima else OTHER_LAW / 2) or other.how == found.experiment.how:
            break
        if (trial := found.on(other)).best is None or not trial.best.deviance < best.deviance:
            break
        found, best = trial, trial.best
    return found if late or best.deviance < minima.best.deviance - OTHER_LAW else minima


def with_likeliest_noise(minima: Minima, spec: Specification) -> Minima:
    """Choose the law of the noise and leave out outliers, unless the user has said what the noise is."""
    minima = _pooled(minima)
    for _ in range(3 if spec.noise is None else 0):
        constant = minima
        for law in ("relative", "counts") if _grows(minima) else ():
            if (other := _under(constant.experiment, law)) is not None:
                minima = _likelier(minima, other, f"{law} noise", OTHER_LAW if minima is constant else 0.0)
        assert minima.best is not None
        if not len(found := outliers(minima.best)):
            break
        left_out = map(tuple, np.transpose(minima.experiment.seen)[found].tolist())
        other = replace(constant.experiment, ignored=(*constant.experiment.ignored, *left_out))
        (cleaned := minima.on(other)).explore(range(1))
        if cleaned.best is None or findings(cleaned.best).systematic:  # then they were the worst of a misfit
            break
        minima = cleaned
    return _dispersed(minima)


def _likelier(minima: Minima, other: Experiment, what: str, margin: float = OTHER_LAW) -> Minima:
    """Fit a variant of the experiment, and take it if it is likelier by the margin on the values that both use."""
    found, best = minima.on(other), minima.best
    if found.best is None or best is None:
        return minima
    ignored = tuple({*other.ignored, *minima.experiment.ignored})
    before, after = (
        replace(own, experiment=replace(own.experiment, ignored=ignored)).deviance for own in (best, found.best)
    )
    minima.trace.note(what, f"the deviance changes by {after - before:+.1f}")
    # Under a misfit, a law of noise can gain merely by giving little weight to the values that are missed most.
    patterned = other.laws != minima.experiment.laws and findings(found.best).systematic
    return found if after < before - margin and not patterned else minima


def _grows(minima: Minima) -> bool:
    """Say whether the residuals are larger, on the whole, where the prediction is."""
    assert minima.best is not None
    experiment, squares = minima.experiment, minima.best.linear.weighted.residuals[0] ** 2
    levels = minima.best.states[experiment.seen] / np.abs(minima.best.states).mean(axis=0)[experiment.seen[1]]
    return bool(findings(minima.best).size > NEGLIGIBLE and squares @ (levels - 1) > 0.05 * squares.sum())


def _under(experiment: Experiment, law: str) -> Experiment | None:
    """Return the experiment with this law of noise for each column that can have it, or None if none can."""
    other = replace(experiment, laws=(law,) * len(experiment.laws))
    other = replace(other, ignored=known_zeros(other))
    able = ~unsuitable(other).any(axis=0) & np.isin(range(len(other.laws)), other.columns)
    if law == "counts":
        able &= (np.nan_to_num(other.values) % 1 == 0).all(axis=0)
    other = replace(experiment, laws=tuple(np.where(able, law, "constant").tolist()))
    return replace(other, ignored=known_zeros(other)) if able.any() else None


def _pooled(minima: Minima) -> Minima:
    """Let a column share the variance of the longest if the parameters can fit it perfectly, which would leave none."""
    best, experiment = minima.best, minima.experiment
    assert best is not None
    labels = (
        np.array(experiment.groups)[experiment.seen[1]] @ experiment.noise.members / experiment.noise.members.sum(0)
    )
    free = ~experiment.noise.known
    if free.sum() < 2 or not (used := free & (best.freedoms < 1)).any():
        return minima
    largest = int(labels[np.argmax(np.where(free, best.freedoms, -1))].round())
    groups = tuple(largest if group in labels[used].round() else group for group in experiment.groups)
    other = minima.on(replace(experiment, groups=groups)) if groups != experiment.groups else None
    return minima if other is None or other.best is None else _pooled(other)


def _dispersed(minima: Minima) -> Minima:
    """Give counts a variance of their own if they scatter more than Poisson's law allows."""
    experiment = minima.experiment
    if minima.best is None or -1 not in experiment.groups or not findings(minima.best).too_large:
        return minima
    other = minima.on(replace(experiment, groups=tuple(i if g < 0 else g for i, g in enumerate(experiment.groups))))
    return minima if other.best is None else other
