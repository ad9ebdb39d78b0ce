"""The records of a local generator, L = Σ F_i ∂_i + ½ Σ a_ij ∂_i ∂_j. The package `koopman.local` computes them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from koopnet.dictionary.standard import Standardizer
from koopnet.dictionary.terms import Term

# The variables by which a piece of L differentiates: (i,) for the drift F_i, and (i, j), i ≤ j, for the diffusion a_ij.
Entry = tuple[int, ...]
# Measurement noise gives successive residuals a correlation of −1/2, or a little less in size where the step is long.
NOISY = -0.3


@dataclass(frozen=True, eq=False)
class Cone:
    """One entry of the drift or of the diffusion, in standardised variables and with one step as the unit of time.

    Attributes:
        terms: the k terms of the entry, with all their divisors. The constant is the first.
        weights: (k,), their weights.
        sums: (stretches, 2k + 1, k + 1). For each stretch of the data, the sums over its pairs of the products of
            the instruments, the terms' integrals and the residual with those integrals and that residual.
        end_share: the instruments are the mean of the terms at a step's two ends, with this weight on its end.
        persistence: the correlation of the residual with that of the next step; zero if it is not significant.
        bias: the root mean square of the entry's systematic error.
    """

    entry: Entry
    terms: tuple[Term, ...]
    weights: np.ndarray
    sums: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 0)))
    end_share: float = 0.0
    persistence: float = 0.0
    bias: float = 0.0

    @property
    def is_noisy(self) -> bool:
        """Whether the residual is mostly measurement noise."""
        return self.persistence < NOISY


@dataclass(frozen=True, eq=False)
class Local:
    """A generator from the local logarithm.

    Attributes:
        cones: the drift of each state in order, and then the entries of the diffusion.
        depth: a cone reaches as far as the terms of L^depth x.
        searched: whether the terms were found from the data. Otherwise they are those of fitted equations.
        coefficients: the weight of each term in each entry, in the user's units and basis.
        errors: their standard errors, with the bias. It is empty if the pairs were not measured.
        omitted: the share of the drifts that linear terms outside their cones would add.
    """

    standard: Standardizer
    cones: tuple[Cone, ...]
    depth: int
    searched: bool
    coefficients: Mapping[Entry, Mapping[Term, float]] = field(default_factory=dict)
    errors: Mapping[Entry, Mapping[Term, float]] = field(default_factory=dict)
    omitted: float = 0.0

    @cached_property
    def drifts(self) -> list[Cone]:
        return [cone for cone in self.cones if len(cone.entry) == 1]

    @cached_property
    def terms(self) -> frozenset[Term]:
        """The terms of all drifts."""
        return frozenset(term for cone in self.drifts for term in cone.terms)
