"""A constant offset of a sensor: the origin from which a variable makes the equations much sparser."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from koopnet.dynamics.polynomials import Polynomial, is_monomial, shifted
from koopnet.identify.candidate import Refined
from koopnet.identify.terms.selection import select
from koopnet.statespace.inference.optimise import optimise
from koopnet.statespace.model.parameters import Entries


def with_offsets(found: Refined, moved: Sequence[int]) -> Refined:
    """Give each sensor an offset if that lowers the score. It must save two terms, since any origin can save one.

    The variables that are `moved` have an offset already, so for them one is enough.
    """
    data, prior = found.problem.data, found.problem.prior
    if not is_monomial(prior.dictionary) or prior.restricted or data.kind != "flow" or not np.isfinite(found.fit.score):
        return found
    for variable in np.flatnonzero(data.measured).tolist():
        entries = min(_moved(found, variable), key=len, default=None)
        size = len(found.theta) + (variable in moved)
        if entries is not None and len(entries) < size and not found.problem.trace.exhausted:
            fit = optimise(found.likelihood, replace(found.fit, theta=prior.parameters(entries)))
            other = replace(found, fit=select(found.likelihood, fit, found.library))
            found.problem.trace.note(f"an offset of {prior.dictionary.names[variable]}", other.outcome)
            likelier = other.fit.score < found.fit.score + found.likelihood.overdispersion * (variable in moved)
            found = other if len(other.theta) < size and (likelier or other.fit.exact) else found
    return found


def _moved(found: Refined, variable: int) -> Iterator[Entries]:
    """The equations about each origin that makes one weight vanish, without the weights that then all but cancel."""
    theta, d = found.fit.theta, found.problem.data.states
    origins = {
        -theta.entries[i, lower] / (power * weight)
        for (i, term), weight in theta.entries.items()
        for power in [dict(term).get(variable, 0)]
        if power
        and i < d
        and (i, lower := tuple((v, p - (v == variable)) for v, p in term if (v, p) != (variable, 1))) in theta.entries
    }
    if not origins:
        return
    equations: list[Polynomial] = [{term: w for (i, term), w in theta.entries.items() if i == row} for row in range(d)]
    sensors = {key: weight for key, weight in theta.entries.items() if key[0] >= d}
    for origin in sorted(origins):
        entries = sensors | {(d + variable, ()): origin}
        for i, equation in enumerate(equations):
            sizes = shifted({term: abs(w) for term, w in equation.items()}, {variable: {(): abs(origin)}})
            moved = shifted(equation, {variable: {(): origin}})
            entries |= {
                (i, term): w
                for term, w in moved.items()
                if abs(w) > 0.03 * sizes[term] and (i, term) not in theta.fixed
            }
        yield entries
