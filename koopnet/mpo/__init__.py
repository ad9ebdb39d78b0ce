"""Observables and distributions as quimb matrix product states, and their evolution under exp(tL).

An observable f = c·ψ is the MPS of its coefficients c, and changes by dc/dt = Lᵀ c. A distribution is the MPS of
its moments m = E[ψ], and changes by dm/dt = L m. The mean of f is c·m.

`stationary`, `slow_modes`, `committor` and `large_deviations` solve for the long-time behaviour of a diffusion or of a
jump process, and `operator` gives its generator on their sites. `evolve` follows a jump process in time.
"""

from koopnet.mpo.evolution import Evolution, evolve_distribution, evolve_observable
from koopnet.mpo.solvers.committor import Committor, committor
from koopnet.mpo.solvers.deviations import LargeDeviations, large_deviations, operator
from koopnet.mpo.solvers.distribution import Distribution
from koopnet.mpo.solvers.evolve import evolve
from koopnet.mpo.solvers.modes import SlowModes, slow_modes
from koopnet.mpo.solvers.stationary import Stationary, stationary
from koopnet.mpo.states import expectation, gaussian, mean_and_variance, observable, point, samples

__all__ = [
    "Committor",
    "Distribution",
    "Evolution",
    "LargeDeviations",
    "SlowModes",
    "Stationary",
    "committor",
    "evolve",
    "evolve_distribution",
    "evolve_observable",
    "expectation",
    "gaussian",
    "large_deviations",
    "mean_and_variance",
    "observable",
    "operator",
    "point",
    "samples",
    "slow_modes",
    "stationary",
]
