"""The eigenvalues that are worth printing."""

from dataclasses import dataclass

import numpy as np

from koopnet.koopman.estimation import guards
from koopnet.koopman.estimation.amuset import Estimate

# Eigenvalues count as one if they agree within their uncertainties, and within this share of their size.
ALIKE = 0.05
# Growth is real if it is this many times the uncertainty, as for a saddle. The growing modes of a bounded record
# only imitate a transient, and leave a residual of about their growth.
CLEAR_GROWTH = 100.0
# A mode that is uncertain by more than this share is left out if another is this many times more certain.
ROUGH, FAR_BETTER = 0.02, 10.0


@dataclass(frozen=True)
class Line:
    """A real eigenvalue, or a conjugate pair through its member of positive frequency.

    Attributes:
        index: its place in the estimate's eigenvalues.
        eigenvalue: with a rate of exactly zero if its growth is within the residual, and under a factor e in all.
    """

    index: int
    eigenvalue: complex
    residual: float

    def __str__(self) -> str:
        return f"{self.eigenvalue.real:.4g}" + (f" ± {self.eigenvalue.imag:.4g}i" if self.eigenvalue.imag else "")


def leading(estimate: Estimate, most: int, *, discrete: bool = False) -> list[Line]:
    """Up to `most` distinct eigenvalues that the data resolve: the best resolved first, or a random process's slowest.

    The zeros of the constant and of the inputs are left out, so a zero that remains is a conserved quantity.
    """
    log, dt, count = estimate.log, estimate.dt, estimate.moments.count / estimate.lag
    steps = log.eigenvalues * dt
    usable = guards.resolved(log, dt, count, estimate.stochastic) & (steps.imag >= 0)
    usable &= discrete | ~guards.near_cut(log, dt)  # a map may well change a mode's sign in each step
    doubts = log.residuals / np.exp(steps.real)  # of each of `steps`
    if estimate.stochastic:  # noise averages out
        doubts = guards.SCATTER * doubts / np.sqrt(count)
    doubts = doubts + guards.ROUNDING
    still = np.abs(steps) <= guards.ROUNDING
    usable[np.flatnonzero(still)[: _trivial_zeros(estimate)]] = False
    if not estimate.stochastic:
        relative = np.where(still, 0.0, doubts) / np.maximum(np.abs(steps), guards.ROUNDING)
        usable &= relative <= max(ROUGH, FAR_BETTER * relative.min(initial=np.inf, where=usable & ~still))
    neutral = (steps.real > 0) & (steps.real <= np.minimum(doubts, ALIKE * np.abs(steps)).clip(max=1 / count))
    usable &= still | neutral | (steps.real <= 0) | (steps.real > CLEAR_GROWTH * doubts)
    shown = np.where(still, 0.0, np.where(neutral, 1j * log.eigenvalues.imag, log.eigenvalues))
    order = np.argsort(-steps.real, kind="stable") if estimate.stochastic else np.arange(len(steps))
    chosen: list[int] = []
    for k in order[usable[order]]:
        gaps = np.abs(shown[chosen] - shown[k]) * dt
        if len(chosen) < most and not (gaps <= np.minimum(doubts[chosen] + doubts[k], ALIKE * abs(steps[k]))).any():
            chosen.append(int(k))
    return [Line(k, complex(shown[k]), float(log.residuals[k])) for k in chosen]


def _trivial_zeros(estimate: Estimate) -> int:
    """How many independent functions of the inputs alone the frame holds, the constant among them."""
    if not estimate.inputs or not (terms := estimate.frame.terms):
        return 1
    states = len(estimate.frame.shape) - estimate.inputs
    return sum(not terms[k] or terms[k][0][0] >= states for k in estimate.reduced.kept if k < len(terms))
