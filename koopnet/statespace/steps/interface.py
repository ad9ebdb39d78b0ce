"""What every kind of step provides."""

from typing import NamedTuple, Protocol

import numpy as np

from koopnet.dictionary.terms import Term
from koopnet.statespace.data.observations import Observations
from koopnet.statespace.model.parameters import Parameters


class Successors(NamedTuple):
    """Where each row's step ends, NaN if it failed or there is none, and the derivatives of that."""

    ends: np.ndarray  # (N, d)
    transitions: np.ndarray  # (N, d, d), by the state
    sensitivities: np.ndarray  # (N, d, P), by the parameters


class Step(Protocol):
    """States are as the sensors would read them. `error` is the size of the residuals, in standard deviations."""

    def linearized(self, data: Observations, theta: Parameters, states: np.ndarray, error: float) -> Successors:
        """The step from each row's state."""

    def free_run(
        self, data: Observations, theta: Parameters, start: np.ndarray, rows: slice, error: float
    ) -> np.ndarray:
        """The states at these rows of one run, from `start` at the first; NaN once a step fails."""

    def integrals(
        self, data: Observations, theta: Parameters, terms: tuple[Term, ...], error: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each of the `regressed_steps`, its end, and what a unit weight on each term would add to it."""

    def filled(self, data: Observations, theta: Parameters) -> np.ndarray:
        """The states to start from: the values, with a first estimate of each that is missing."""
