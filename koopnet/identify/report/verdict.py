"""The verdict on a fit, and the few warnings that go with it."""

import numpy as np

from koopnet.fitted.diagnostics import Diagnostic
from koopnet.fitted.result import Verdict
from koopnet.identify.candidate import Refined
from koopnet.identify.terms.shooting import Validated
from koopnet.identify.validation import USEFUL, USELESS

# A forecast is "to the noise" within this factor of it, or within this many standard deviations.
NEAR_NOISE, NEGLIGIBLE = 3.0, 1e-4
MOST_WARNINGS = 3
# The doubts that can make a fit fail, the most basic first. The first two always do.
CAUSES = (
    "equilibrium",
    "too_few_values",
    "stopped",
    "like_a_map",
    "loud_noise",
    "differenced",
    "aliasing",
    "no_convergence",
)


def judge(
    model: Validated, noise: np.ndarray, doubts: list[Diagnostic], *, restricted: bool
) -> tuple[Verdict, list[Diagnostic]]:
    """`noise` is each state's, in its own units. `restricted` says that the user's options kept the search narrow."""
    data, forecasts = model.data, model.validation
    errors, level = forecasts.overall, float(np.sqrt(np.mean((noise / data.scale)[data.measured] ** 2)))
    near_noise = NEAR_NOISE * level + NEGLIGIBLE
    if (trace := model.found.problem.trace).stopped:
        doubts = [*doubts, Diagnostic.of("stopped", how=trace.stopped)]
    doubts = sorted(doubts, key=lambda doubt: (*CAUSES, doubt.code).index(doubt.code))
    # The median, since the only stretch that shows a transient cannot be forecast without it.
    if not doubts and not np.nanmedian(forecasts.errors[:, 0]) <= near_noise:
        doubts = [Diagnostic.of("poor_forecast")]

    if trace.curtailed and not trace.stopped and not _finished(model):
        doubts = [*doubts[: MOST_WARNINGS - 1], Diagnostic.of("budget")]

    def verdict(word: str, at: int) -> Verdict:
        if data.kind == "rates":  # staying put misses by the whole derivative
            size = float(forecasts.constant[at]) or 1.0
            return Verdict(word, float(errors[at]) / size, 0.0, float(forecasts.linear[at]) / size, 1.0)
        time = float(data.usual_step * forecasts.horizons[at])
        return Verdict(word, float(errors[at]), time, float(forecasts.linear[at]), float(forecasts.constant[at]))

    if _failed(model, level, doubts):
        found = verdict("failed", forecasts.reference)
        cause = (
            doubts[0]
            if doubts and doubts[0].code in CAUSES
            else Diagnostic.of("ruled_out" if restricted else "unrecorded")
        )
        return found, [Diagnostic.of("failed", forecast=found.forecasts, cause=cause.message)]
    within = np.maximum.accumulate(errors) <= (USEFUL if doubts else near_noise)
    found = verdict("approximate" if doubts else "trusted", max(int(within.sum()) - 1, 0))
    return found, [Diagnostic(d.code, {**d.facts, "forecast": found.forecasts}) for d in doubts[:MOST_WARNINGS]]


def _finished(model: Validated) -> bool:
    """Whether more work could have found nothing better."""
    return isinstance(model.found, Refined) and model.found.explains and model.found.fit.converged


def _failed(model: Validated, level: float, doubts: list[Diagnostic]) -> bool:
    """Chaos soon spoils the forecasts even of the true equations, so those that leave only noise get more slack."""
    found, forecasts = model.found, model.validation
    if not found.theta.entries or level >= USELESS or (doubts and doubts[0].code in CAUSES[:2]):
        return True
    if isinstance(found, Refined) and found.residuals.random:  # then the terms passed a test, however weak they are
        return not any(term for _, term in found.theta.entries)
    explained = isinstance(found, Refined) and found.complete
    return forecasts.useless and not (
        explained and forecasts.overall[0] < max(USELESS * forecasts.constant[0], NEAR_NOISE * level)
    )
