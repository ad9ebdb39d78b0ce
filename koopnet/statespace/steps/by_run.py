"""A step for constants that differ between the user's runs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from koopnet.dictionary.terms import Term
from koopnet.statespace.data.observations import Observations
from koopnet.statespace.model.parameters import Parameters
from koopnet.statespace.steps.interface import Step, Successors


@dataclass(frozen=True, eq=False)
class ByRun:
    """Takes `step` in one run after another, each with its own constants."""

    step: Step

    def _runs(
        self, data: Observations, theta: Parameters
    ) -> Iterator[tuple[slice, Observations, Parameters, list[int]]]:
        edges = [0, *(1 + np.flatnonzero(np.diff(data.experiments))), len(data.values)]
        for rows in map(slice, edges[:-1], edges[1:]):
            yield rows, data.taken(rows, data.durations[rows]), *theta.in_run(int(data.experiments[rows.start]))

    def linearized(self, data: Observations, theta: Parameters, states: np.ndarray, error: float) -> Successors:
        found = Successors(
            np.empty_like(states), np.empty((*states.shape, data.states)), np.zeros((*states.shape, len(theta)))
        )
        for rows, part, own, places in self._runs(data, theta):
            ends, transitions, sensitivities = self.step.linearized(part, own, states[rows], error)
            found.ends[rows], found.transitions[rows], found.sensitivities[rows, :, places] = (
                ends,
                transitions,
                sensitivities,
            )
        return found

    def free_run(
        self, data: Observations, theta: Parameters, start: np.ndarray, rows: slice, error: float
    ) -> np.ndarray:
        return self.step.free_run(data, theta.in_run(int(data.experiments[rows][0]))[0], start, rows, error)

    def integrals(
        self, data: Observations, theta: Parameters, terms: tuple[Term, ...], error: float
    ) -> tuple[np.ndarray, np.ndarray]:
        steps, found = data.regressed_steps, []
        for rows, part, own, _ in self._runs(data, theta):
            part = replace(part, given_steps=steps[(rows.start <= steps) & (steps < rows.stop)] - rows.start)
            found.append(self.step.integrals(part, own, terms, error))
        return np.vstack([ends for ends, _ in found]), np.vstack([integrals for _, integrals in found])

    def filled(self, data: Observations, theta: Parameters) -> np.ndarray:
        return np.vstack([self.step.filled(part, own) for _, part, own, _ in self._runs(data, theta)])
