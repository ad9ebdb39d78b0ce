"""What every kind of step provides."""

from typing import NamedTuple, Protocol

import numpy as np

from koopnet.dictionary.terms import Term
from koopnet.statespace.data.observations import Observations
from koopnet.statespace.model.parameters import Parameters


class Successors(NamedTuple):
    """The end of each row's step (NaN if it failed or there is none), and the derivatives of that end."""

    ends: np.ndarray  # (N, d)
    transitions: np.ndarray  # (N, d, d), by the state
    sensitivities: np.ndarray  # (N, d, P), by the parameters


class Step(Protocol):
    """States are as the sensors would read them. `error` is the size of the residuals, in standard deviations."""

    def linearized(self, data: Observations, theta: Parameters, states: np.ndarray, error: float) -> Successors:
        """Return the step from each row's state, with its derivatives."""

    def free_run(
        self, data: Observations, theta: Parameters, start: np.ndarray, rows: slice, error: float
    ) -> np.ndarray:
        """Simulate these rows of one run from `start`. The states are NaN once a step fails."""

    def integrals(
        self, data: Observations, theta: Parameters, terms: tuple[Term, ...], error: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the end of each of the `regressed_steps`, and what a unit weight on each term would add to it."""

    def filled(self, data: Observations, theta: Parameters) -> np.ndarray:
        """Return the states to start from: the values, with a first estimate of each that is missing."""
