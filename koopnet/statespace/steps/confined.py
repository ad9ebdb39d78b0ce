"""A step that keeps the estimated states on the totals which the data keep exactly."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from koopnet.dictionary.terms import Term
from koopnet.statespace.data.observations import Observations
from koopnet.statespace.model.constraints import independent
from koopnet.statespace.model.parameters import Parameters
from koopnet.statespace.steps.interface import Step, Successors


@dataclass(frozen=True, eq=False)
class Confined:
    """A step for data that keep these sums exactly. Each `derived` state is taken as the rest of the data's own total.

    Otherwise the estimated states could stray from it, and terms that cancel through it would fit the noise.
    """

    step: Step
    weights: np.ndarray

    @cached_property
    def derived(self) -> list[int]:
        return [self.weights.shape[1] - 1 - k for k in independent(self.weights[:, ::-1])]

    def linearized(self, data: Observations, theta: Parameters, states: np.ndarray, error: float) -> Successors:
        away = np.zeros((data.states, data.states))
        away[self.derived] = np.linalg.solve(self.weights[:, self.derived], self.weights)
        found = self.step.linearized(data, theta, states - (states - data.points[:, : data.states]) @ away.T, error)
        return found._replace(transitions=found.transitions - found.transitions @ away)

    def free_run(
        self, data: Observations, theta: Parameters, start: np.ndarray, rows: slice, error: float
    ) -> np.ndarray:
        return self.step.free_run(data, theta, start, rows, error)

    def integrals(
        self, data: Observations, theta: Parameters, terms: tuple[Term, ...], error: float
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.step.integrals(data, theta, terms, error)

    def filled(self, data: Observations, theta: Parameters) -> np.ndarray:
        return self.step.filled(data, theta)
