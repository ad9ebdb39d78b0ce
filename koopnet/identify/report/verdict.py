"""The verdict on a fit, and the few warnings that go with it."""

import numpy as np

from koopnet.fitted.diagnostics import FORMULA_REMEDY, Diagnostic
from koopnet.fitted.result import Verdict
from koopnet.identify.candidates.candidate import Candidate
from koopnet.identify.candidates.validation import USEFUL, USELESS
from koopnet.identify.linear.search import LinearSearch

# A forecast error is at the noise level if it is below this multiple of the noise plus this many standard deviations.
NEAR_NOISE, NEGLIGIBLE = 3.0, 1e-4
MOST_WARNINGS = 3
# The warnings that can explain a failed fit, the most basic first. The first three always make it fail.
CAUSES = (
    "equilibrium",
    "too_few_values",
    "controller",
    "stopped",
    "like_a_map",
    "loud_noise",
    "differenced",
    "aliasing",
    "no_convergence",
)
# The warnings about the experiment itself come next, since they explain a misfit.
SETTING = ("step_test", "random_force", "unstable", "closed_loop")
# What the warnings advise where the usual remedies do not apply.
FOR_A_FORMULA = {"remedy": FORMULA_REMEDY, "knowledge": "known values", "narrowing": "give guesses and bounds"}
FOR_A_LAW = {"knowledge": "the law's form as equations=", "narrowing": "give the law's form as equations="}


def judge(
    model: Candidate, noise: np.ndarray, doubts: list[Diagnostic], linear: LinearSearch | None
) -> tuple[Verdict, list[Diagnostic]]:
    """Return the verdict and the few warnings to show. `noise` is that of each state, in its own units."""
    verdict, doubts = _judged(model, noise, doubts, linear)
    if model.task.spec.formula is not None:
        return verdict, [doubt.advising(**FOR_A_FORMULA) for doubt in doubts]
    return verdict, [doubt.advising(**FOR_A_LAW) for doubt in doubts] if model.prior.form_penalty else doubts


def _judged(
    model: Candidate, noise: np.ndarray, doubts: list[Diagnostic], linear: LinearSearch | None
) -> tuple[Verdict, list[Diagnostic]]:
    data, forecasts = model.data, model.validation
    errors, level = forecasts.overall, float(np.sqrt(np.mean((noise / data.scale)[data.measured] ** 2)))
    near_noise = NEAR_NOISE * level + NEGLIGIBLE
    if (trace := model.task.trace).stopped:
        doubts = [*doubts, Diagnostic.of("stopped", how=trace.stopped)]
    doubts = sorted(doubts, key=lambda doubt: (*CAUSES, *SETTING, doubt.code).index(doubt.code))
    # The median is used, since a transient that occurs in one stretch cannot be forecast when that is held out.
    if not doubts and not np.nanmedian(forecasts.errors[:, 0]) <= near_noise:
        doubts = [Diagnostic.of("poor_forecast")]

    if trace.curtailed and not trace.stopped and not (model.explains and model.fit.converged):
        doubts = [*doubts[: MOST_WARNINGS - 1], Diagnostic.of("budget")]

    def verdict(word: str, at: int) -> Verdict:
        if data.kind == "rates":  # the error of a constant forecast is then the whole derivative
            size = float(forecasts.constant[at]) or 1.0
            return Verdict(word, float(errors[at]) / size, 0.0, float(forecasts.linear()[at]) / size, 1.0)
        time = float(data.usual_step * forecasts.horizons[at])
        return Verdict(word, float(errors[at]), time, _linear_error(model, at, linear), float(forecasts.constant[at]))

    if _failed(model, level, doubts):
        found = verdict("failed", forecasts.reference)
        spec = model.task.spec
        narrowed = spec.knowledge.given or spec.hidden is not None
        cause = Diagnostic.of("wrong_formula" if spec.formula else "ruled_out" if narrowed else "unrecorded")
        cause = doubts[0] if doubts and doubts[0].code in CAUSES else cause
        return found, [Diagnostic.of("failed", forecast=found.forecasts, cause=cause.message)]
    within = np.maximum.accumulate(errors) <= (USEFUL if doubts else near_noise)
    # A driven model is used for free runs, and any other must at least follow one turn of the motion.
    least = 0 if not doubts else len(errors) - 1 if data.driven else forecasts.reference
    found = verdict("approximate" if doubts else "trusted", max(int(within.sum()) - 1, least))
    return found, [Diagnostic(d.code, {**d.facts, "forecast": found.forecasts}) for d in doubts[:MOST_WARNINGS]]


def usefulness(model: Candidate, verdict: Verdict) -> tuple[str, ...]:
    """Say how long forecasts stay useful, if they do for a while but not up to the verdict's horizon."""
    forecasts = model.validation
    useful = forecasts.horizons[np.maximum.accumulate(forecasts.overall) <= USEFUL]
    if verdict.word != "approximate" or not verdict.error > USEFUL or not verdict.horizon or not len(useful):
        return ()
    return (f"forecasts stay within {USEFUL:.0%} of the spread for a time of {model.data.usual_step * useful[-1]:.3g}",)


def _linear_error(model: Candidate, at: int, linear: LinearSearch | None) -> float:
    """Return the error of the best linear model over one of the validation's horizons."""
    forecasts = model.validation
    if model.modal and model.is_linear:
        return float(forecasts.overall[at])
    if linear is None or model.growth or model.controllers:  # modes would fit the controller
        return float(forecasts.linear()[at])
    modes = linear.forecast_error(model.data.usual_step * forecasts.horizons[at])
    return float(modes if model.modal else np.fmin(modes, forecasts.linear()[at]))


def _failed(model: Candidate, level: float, doubts: list[Diagnostic]) -> bool:
    """Say whether the fit failed. If only noise is left, short forecasts suffice, since chaos spoils long ones."""
    forecasts = model.validation
    if not model.theta.entries or level >= USELESS or (doubts and doubts[0].code in CAUSES[:3]):
        return True
    if any(doubt.code == "random_force" for doubt in doubts):
        return bool(forecasts.overall[0] > 0.8 * forecasts.constant[0])
    if not model.matched and model.residuals.random:  # the terms then passed a significance test
        return not any(term for _, term in model.theta.weights)
    return forecasts.useless and not (
        model.complete and forecasts.overall[0] < max(USELESS * forecasts.constant[0], NEAR_NOISE * level)
    )
