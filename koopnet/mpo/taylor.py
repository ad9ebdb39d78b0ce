"""One step of exp(tL) v: the Taylor series in t, whose terms are rounded products, and how far it reaches."""

import math
from dataclasses import dataclass, replace

import numpy as np

from koopnet.mpo.gauge import marginals
from koopnet.train.chains import Cores, added
from koopnet.train.rounding import Limits, Rounded, rounded, rounded_product

# Longer series take longer steps for the same work; beyond this the gain is small.
MOST_ORDER = 14
# No term may be more than this many times the state: truncation errors do not cancel as the terms do.
HUMP = 2.0
# The series is cut where its tail is this share of the error that the bonds make anyway.
TAIL_SHARE = 0.1
# The least tolerance, for cutoff = 0.
ROUNDING = 1e-15
# A term is never rounded more coarsely than this, so that its norm still measures the tail.
COARSEST = 1e-2
# Up to this bond, rounding a sum costs little more than the calls that it takes.
SUMMED_BOND = 40
# The last exact term may be this share of the first; the error is in the next.
CLOSURE_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class Series:
    """exp(tL) v = Σ tᵏ terms[k] for t up to `reach`, where its tail is `tail` of the state."""

    terms: list[Rounded]
    reach: float
    tail: float

    def at(self, t: float, limits: Limits) -> Rounded:
        """The sum at a time t, with the errors of its terms, of its tail and of its own rounding."""
        first = self.terms[0]
        if t == 0 or len(self.terms) == 1:
            return first
        sizes = _sizes(self.terms, t)
        roomy = Limits(limits.max_bond and 2 * limits.max_bond, limits.cutoff)
        error, parts, weights = float(sizes @ [term.error for term in self.terms]), [], []
        for k in reversed(range(len(sizes))):  # the small terms first, and a few at a time so that bonds stay small
            parts.append(self.terms[k].cores)
            weights.append(sizes[k])
            if k == 0 or (len(parts) > 1 and sum(max(map(len, part)) for part in parts) > SUMMED_BOND):
                total = rounded(added(parts, weights), roomy if k else limits)
                size = math.exp(total.log_norm)
                error, parts, weights = error + total.error * size, [total.cores], [size]
        error += self.tail * (t / self.reach) ** (len(sizes) - 1)
        return replace(total, log_norm=total.log_norm + first.log_norm, error=error / size if size else 0.0)


def _sizes(terms: list[Rounded], t: float) -> np.ndarray:
    """The norm of each term at the time t, relative to the first."""
    return np.exp([term.log_norm - terms[0].log_norm + k * math.log(t) for k, term in enumerate(terms)])


def _low_moments(term: Rounded, first: Rounded) -> float:
    """The norm of a term's first and second moments of single variables, relative to the state."""
    entries = np.concatenate([mean[1:3] for mean in marginals(term.cores)])
    return float(np.linalg.norm(entries)) * math.exp(term.log_norm - first.log_norm)


def expand(
    operator: Cores, state: Rounded, longest: float, limits: Limits, rng: np.random.Generator, exact_order: int | None
) -> Series:
    """The series with just enough terms to reach the time `longest`, or as far as `MOST_ORDER` terms do.

    Beyond `exact_order` a closure about the step's first mean spoils the terms, so that one is kept small too.
    """
    terms, reach = [state], longest
    if longest == 0 or state.log_norm == -math.inf:
        return Series(terms, longest, 0.0)
    for order in range(1, MOST_ORDER + 1):
        needed = min(limits.cutoff / max(_sizes(terms, reach)[-1], ROUNDING), max(COARSEST, limits.cutoff))
        term = rounded_product(operator, terms[-1].cores, Limits(limits.max_bond, needed), rng)
        if term.log_norm == -math.inf:
            return Series(terms, reach, 0.0)
        terms.append(replace(term, log_norm=term.log_norm + terms[-1].log_norm - math.log(order)))
        log_size = terms[-1].log_norm - state.log_norm
        if log_size + order * math.log(reach) > math.log(HUMP):
            reach = math.exp((math.log(HUMP) - log_size) / order)
        if order == exact_order and (last := _low_moments(terms[-1], state)) * reach**order > limits.cutoff:
            allowed = (CLOSURE_SHARE * _low_moments(terms[1], state) / last) ** (1 / (order - 1))
            reach = min(reach, max(allowed, (max(limits.cutoff, ROUNDING) / last) ** (1 / order)))
        sizes = _sizes(terms, reach)
        tolerance = max(limits.cutoff, TAIL_SHARE * float(sizes[1:] @ [t.error for t in terms[1:]]), ROUNDING)
        if sizes[-1] <= tolerance and order > 1:
            return Series(terms, reach, sizes[-1])
    return Series(terms, reach * (tolerance / sizes[-1]) ** (1 / MOST_ORDER), tolerance)
