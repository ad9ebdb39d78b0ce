"""A constant offset of a sensor: the origin from which a variable makes the equations much sparser."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from koopnet.dynamics.polynomials import Polynomial, shifted
from koopnet.identify.candidates.candidate import Candidate
from koopnet.identify.candidates.compare import likelier
from koopnet.identify.terms.selection import select
from koopnet.statespace.inference.optimise import optimise
from koopnet.statespace.model.parameters import Entries, SensorWeight, Weight


def with_offsets(best: Candidate) -> Candidate:
    """Give each sensor an offset if that is likelier. It must remove two terms, since any origin can remove one.

    A variable that the search has centred has an offset already, so for that one term is enough.
    """
    prior, moved = best.prior, set(np.flatnonzero(best.task.origins).tolist())
    for variable in np.flatnonzero(best.data.measured).tolist():
        entries = min(_about_other_origins(best, variable), key=len, default=None)
        size = len(best.theta) + (variable in moved)
        if entries is not None and len(entries) < size and not best.task.trace.exhausted:
            fit = optimise(best.likelihood, replace(best.fit, theta=prior.parameters(entries)))
            other = replace(best, fit=select(best.likelihood, fit, best.library))
            other.noted(f"an offset of {prior.dictionary.names[variable]}")
            if len(other.theta) < size and likelier(other, best, -best.likelihood.overdispersion * (variable in moved)):
                best = other
    return best


def _about_other_origins(candidate: Candidate, variable: int) -> Iterator[Entries]:
    """Yield the equations about each origin that makes one weight vanish, dropping weights that nearly cancel."""
    theta, weights, origins = candidate.theta, candidate.theta.weights, set()
    for (i, term), weight in weights.items():
        lower = tuple((v, p - (v == variable)) for v, p in term if (v, p) != (variable, 1))
        if (power := dict(term).get(variable)) and (i, lower) in weights:
            origins.add(-weights[i, lower] / (power * weight))
    rows = range(candidate.data.states if origins else 0)
    equations: list[Polynomial] = [{term: w for (i, term), w in weights.items() if i == row} for row in rows]
    for origin in sorted(origins):
        entries: Entries = dict([*theta.sensors.items(), (SensorWeight(variable, ()), origin)])
        for i, equation in enumerate(equations):
            sizes = shifted({term: abs(w) for term, w in equation.items()}, {variable: {(): abs(origin)}})
            moved = shifted(equation, {variable: {(): origin}})
            kept = {
                term: w for term, w in moved.items() if abs(w) > 0.03 * sizes[term] and (i, term) not in theta.fixed
            }
            entries |= {Weight(i, term): w for term, w in kept.items()}
        yield entries
