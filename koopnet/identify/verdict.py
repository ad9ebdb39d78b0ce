"""The verdict on a fit, and the few warnings that go with it."""

from collections.abc import Iterable

import numpy as np

from koopnet.identify.diagnostics import Diagnostic
from koopnet.identify.refined import Refined
from koopnet.identify.result import Verdict
from koopnet.identify.shooting import Validated
from koopnet.identify.validation import USEFUL, USELESS

# A forecast is "to the noise" within this factor of it, or within this many standard deviations.
NEAR_NOISE, NEGLIGIBLE = 3.0, 1e-4
MOST_WARNINGS = 3
# Causes that explain any other doubt, the most basic first.
BASIC = ("equilibrium", "too_few_values", "loud_noise")


def judge(model: Validated, noise: np.ndarray, doubts: Iterable[Diagnostic]) -> tuple[Verdict, list[Diagnostic]]:
    """`noise` is each state's, in its own units."""
    data, found, doubts = (
        model.data,
        model.validation,
        sorted(doubts, key=lambda doubt: (*BASIC, doubt.code).index(doubt.code)),
    )
    floor = float(np.sqrt(np.mean((noise / data.scale)[data.measured] ** 2)))
    errors, turn = found.overall, found.reference
    # The median, since the only stretch that shows a transient cannot be forecast without it.
    typical = float(np.nanmedian(found.errors[:, 0]))
    if not typical <= NEAR_NOISE * floor + NEGLIGIBLE and not doubts:
        doubts.append(Diagnostic.of("poor_forecast"))
    if found.useless and not doubts and not errors[0] < USELESS * found.constant[0] + NEGLIGIBLE:
        doubts.append(Diagnostic.of("no_model"))
    explained = (
        isinstance(model.found, Refined)
        and model.found.complete
        and floor < USELESS
        and bool(errors[0] < USELESS * found.constant[0])
    )
    terms = (model.found.fit if isinstance(model.found, Refined) else model.found.match).theta.entries
    failed = bool(doubts) and (
        doubts[0].code in BASIC[:2] or not terms or (found.useless and not explained) or floor >= USELESS
    )
    limit = max(USEFUL, errors[0]) if doubts else max(NEAR_NOISE * floor + NEGLIGIBLE, errors[0])
    at = turn if failed else int(np.max(np.flatnonzero(np.maximum.accumulate(errors) <= limit), initial=0))
    unit = float(np.median(data.durations[data.steps]))
    verdict = Verdict(
        "failed" if failed else "approximate" if doubts else "trusted",
        float(errors[at]),
        unit * int(found.horizons[at]),
        float(found.linear[at]),
        float(found.constant[at]),
    )
    if failed:
        cause = (
            doubts[0]
            if doubts[0].code in BASIC
            else next(
                (d for d in doubts if d.code in ("differenced", "aliasing", "no_convergence")),
                Diagnostic.of("no_model"),
            )
        )
        return verdict, [Diagnostic.of("failed", forecast=verdict.forecasts, cause=cause.message)]
    stated = [Diagnostic(d.code, {**d.facts, "forecast": verdict.forecasts}) for d in doubts]
    return verdict, stated[:MOST_WARNINGS]
