"""States that the user named but never measured: a first estimate of each, from what is known of the terms."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from koopnet.dictionary.terms import Term
from koopnet.errors import KoopnetError
from koopnet.identify.initial.spline import derivatives
from koopnet.identify.request.task import Task
from koopnet.statespace.data.observations import Observations
from koopnet.statespace.inference.problem import Problem
from koopnet.statespace.model.prior import Link, Prior


def problems(task: Task) -> Iterator[Problem]:
    """One problem for each way to reach the hidden states from the measured ones.

    A state that a known term holds linearly is solved for from that equation. Any other is taken as the derivative
    of a state, and if the user gave no terms for either, that is what it means.
    """
    data, dictionary = task.data, task.dictionary
    known, unseen = task.prior(dictionary, data), np.flatnonzero(~data.measured).tolist()
    if data.kind != "flow":
        raise KoopnetError(
            "a column is all NaN, but only a flow can have a hidden state that you name. Leave it out"
            + "; a map's hidden states are delays, which are found by themselves" * data.discrete
        )
    if (count := task.spec.hidden) not in (None, len(unseen)):
        raise KoopnetError(f"hidden={count}, but {len(unseen)} of the columns are all NaN, and each is a hidden state")
    if task.spec.knowledge.required:
        raise KoopnetError("the columns of NaN are the hidden states, so fixed= cannot name a derivative beside them")
    if lacking := [h for h in unseen if dictionary.state_term(h) is None]:
        name = dictionary.names[lacking[0]]
        raise KoopnetError(f"{name} has no values, and its basis lacks {name} itself. Add Monomials(1) to that basis.")
    for first in np.flatnonzero(data.measured).tolist():
        points, reached, links, waiting = data.points.copy(), data.measured.copy(), list[Link](), list(unseen)
        last = first
        while waiting:
            ways = [(h, key) for h in waiting if (key := _known_term(known, h, reached))]
            h, key = ways[0] if ways else (waiting[0], (last, dictionary.state_term(waiting[0]) or ()))
            links += [] if ways else [Link(*key, h)]
            points[:, h] = _solved(data, known, points, reached, h, key)
            reached[h], last = True, h
            waiting.remove(h)
        spoken = {v for i, term in _fixed(known) for v in (i, *known.dictionary.variables(term))} | set(known.allowed)
        defining = [link for link in links if not spoken & {link.equation, link.hidden}]
        yield task.posed(replace(data, points=points), task.prior(dictionary, data, defining))
        if not links:
            return


def _fixed(known: Prior) -> dict[tuple[int, Term], float]:
    return known.parameters({}).weights


def _known_term(known: Prior, h: int, reached: np.ndarray) -> tuple[int, Term] | None:
    """A fixed, or else allowed, term in the equation of a reached state: h times functions of reached states."""
    (factor,) = known.dictionary.state_term(h) or ()
    listed = [(i, term) for i, terms in known.allowed.items() for term in terms]
    for i, term in [*_fixed(known), *listed]:
        if (
            reached[i]
            and factor in term
            and all(v == h or v >= len(reached) or reached[v] for v in known.dictionary.variables(term))
        ):
            return i, term
    return None


def _solved(
    data: Observations, known: Prior, points: np.ndarray, reached: np.ndarray, h: int, key: tuple[int, Term]
) -> np.ndarray:
    """h, from the slope of a smoothing spline less the equation's other fixed terms."""
    i, term = key
    level, slope = derivatives(data, data.values[:, i] if data.measured[i] else points[:, i], 1).T
    at = data.at(points[:, : data.states])
    at[:, i] = level
    for (row, other), weight in _fixed(known).items():
        if row == i and all(v >= len(reached) or reached[v] for v in known.dictionary.variables(other)):
            slope = slope - weight * known.dictionary.evaluate([other], at)[0]
    factor = _fixed(known).get(key, 1.0) * known.dictionary.evaluate([tuple(f for f in term if f[0] != h)], at)[0]
    return slope * factor / (factor**2 + 1e-4 * np.var(factor) + 1e-300)
