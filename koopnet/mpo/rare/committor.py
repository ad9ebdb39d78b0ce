"""The committor between two boxes of a reversible diffusion, by the variational principle.

The committor minimises ⟨½ ∇q·A∇q⟩ with q = 0 on a and q = 1 on b, and that minimum is the flux of transitions. The two
conditions are penalties, as if the sets absorbed at a high rate κ.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_solve

from koopnet.errors import KoopnetError
from koopnet.mpo.lattice.regions import Region
from koopnet.mpo.rare.axes import Axis
from koopnet.mpo.rare.forms import Environments, dirichlet, weighted
from koopnet.mpo.rare.functions import SiteBasis, Train
from koopnet.mpo.rare.gibbs import Gibbs
from koopnet.mpo.rare.landscape import Landscape
from koopnet.mpo.rare.refinement import Solution, refined
from koopnet.mpo.rare.sweeps import RIDGE, factored

# A set that absorbs at the rate κ lets q creep in, by a share √(λ / κ) of a well whose rate of relaxation is λ. That
# matters most where the rate k of transitions is near λ. So κ / λ starts between the first two of these, as k / λ
# rises to one, and grows tenfold with each stiffness up to the third. A high κ slows the sweeps, and drowns a small k.
LEAST_PENALTY, FAST_PENALTY, MOST_PENALTY = 3.0, 1e4, 1e9


class Penalised:
    """⟨½ ∇q·A∇q + κ 1_a q² + κ 1_b (q − 1)²⟩."""

    variational = True

    def __init__(
        self,
        gibbs: Gibbs,
        bases: Sequence[SiteBasis],
        sets: Sequence[Region],
        flux: float,
        stiffness: int,
        relaxation: float,
    ) -> None:
        d, self.rounding = len(bases), 0.0
        self.inside = [dict(enumerate(_covered(region, gibbs.axes))) for region in sets]
        masses = [gibbs.given([values[:, None, None] for values in inside.values()]).item() for inside in self.inside]
        if not min(masses) > 0:
            raise KoopnetError("out of reach: the process next to never visits one of the two sets. Enlarge it.")
        first = max(LEAST_PENALTY, FAST_PENALTY * min(flux / min(masses) / relaxation, 1.0) ** 0.5)
        self.penalty = relaxation * min(first * 10.0**stiffness, MOST_PENALTY)
        self.offset = self.penalty * masses[1]
        self.gibbs, one = gibbs, Train.product(bases).tables(gibbs.axes)
        self.environments = [
            Environments(gibbs, weighted(d, {})),
            Environments(gibbs, dirichlet(gibbs)),
            *(Environments(gibbs, weighted(d, inside)) for inside in self.inside),
            Environments(gibbs, weighted(d, self.inside[1]), one),
        ]

    def solve(self, i: int, basis: np.ndarray, core: np.ndarray) -> tuple[np.ndarray, float]:
        """The flux given counts the penalties twice, which makes up for the creep to first order."""
        _, energy, first, second, source = self.environments
        matrix, load = energy.matrix(i, basis), self.penalty * source.vector(i, basis).ravel()
        lower, ridge = factored(matrix + self.penalty * (first.matrix(i, basis) + second.matrix(i, basis)))
        weights = cho_solve((lower, True), load, check_finite=False)
        minimum = self.offset - load @ weights - ridge @ weights**2
        rounding = RIDGE * float(np.abs(matrix.diagonal()) @ weights**2) + float(ridge @ weights**2)
        flux = max(float(2 * minimum - weights @ matrix @ weights), rounding)
        self.rounding = max(self.rounding, rounding / flux)
        return weights.reshape(core.shape), flux

    def rates(self, train: Train, minimum: float) -> np.ndarray:
        mean = self.gibbs.given([table[0] for table in train.tables(self.gibbs.axes)]).item()
        return minimum / np.maximum([1 - mean, mean], np.finfo(float).eps * minimum)


def _covered(region: Region, axes: Sequence[Axis]) -> list[np.ndarray]:
    return [1.0 * region.within(i, axis.points) for i, axis in enumerate(axes)]


def between(landscape: Landscape, sets: Sequence[Region], tolerance: float, max_bond: int) -> Solution:
    """Rounding errors grow with the weight of the states where q is one, so the lighter set is made b."""
    if landscape.weight(sets[1].box) > landscape.weight(sets[0].box):
        return between(landscape, sets[::-1], tolerance, max_bond).complement()

    def pose(gibbs: Gibbs, bases: Sequence[SiteBasis], flux: float, stiffness: int) -> Penalised:
        return Penalised(gibbs, bases, sets, flux, stiffness, landscape.relaxation)

    def starts(bases: Sequence[SiteBasis]) -> list[Train]:
        return [Train.product(bases, _covered(region, [basis.axis for basis in bases])) for region in sets]

    return refined(landscape, pose, starts, tolerance, max_bond, kinks=np.hstack([region.box for region in sets]))
