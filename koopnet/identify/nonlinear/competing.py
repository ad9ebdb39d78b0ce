"""The warning that another law fits the data as well as the best one, but differs from it just outside the data."""

from collections.abc import Iterator, Sequence

import numpy as np

from koopnet.fitted.diagnostics import Diagnostic
from koopnet.identify.candidates.candidate import Candidate
from koopnet.identify.candidates.compare import COMPETING
from koopnet.identify.nonlinear.to_problem import field_of, spelled

# Laws are compared at data points shifted at random by about `BESIDE` standard deviations. They count as different if
# their right sides differ there by more than the fraction `APART`.
BESIDE, APART = 0.5, 0.05


def doubts_of(best: Candidate, runners_up: Sequence[Candidate]) -> Iterator[Diagnostic]:
    """Yield a warning for the likeliest model that scores nearly as well as `best` but extrapolates differently."""
    data, margin = best.problem.data, 2 * COMPETING * best.residuals.memory
    runners_up = [
        own
        for own in runners_up
        if own.fit.score < best.fit.score + margin and own.likelihood.overdispersion == best.likelihood.overdispersion
    ]
    if not runners_up:
        return
    random, d = np.random.default_rng(0), data.states
    points = data.at(best.fit.states)[random.integers(len(data.values), size=400)]
    moved = points[:, :d] + BESIDE * data.scale * random.normal(size=(len(points), d))
    signed = (best.fit.states.min(axis=0) > -0.1 * data.scale) | (best.fit.states.max(axis=0) < 0.1 * data.scale)
    points[:, :d] = np.where(signed & (moved * points[:, :d] <= 0), points[:, :d], moved)
    values = field_of(best)(points)
    for runner_up in sorted(runners_up, key=lambda own: own.fit.score):
        field = field_of(runner_up)
        gaps = np.nan_to_num(np.abs(field(points) - values), nan=1e100, posinf=1e100)
        shares = np.quantile(gaps, 0.9, axis=0) / (np.quantile(np.nan_to_num(np.abs(values)), 0.9, axis=0) + 1e-300)
        if shares[i := int(shares.argmax())] > APART:
            yield Diagnostic.of(
                "competing_law", equation=field.names[i], law=spelled(runner_up)[i], share=min(float(shares[i]), 1.0)
            )
            return
