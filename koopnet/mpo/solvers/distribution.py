"""The questions that a distribution answers: means, marginals, probabilities and samples, with their errors."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from koopnet.checks import finite_number, whole_number
from koopnet.dictionary.product import Dictionary
from koopnet.errors import KoopnetError, warn
from koopnet.linalg import one_thread
from koopnet.memory import count_text, reserve
from koopnet.mpo.lattice.operators import Sum, checked_shape, formula, tabulated
from koopnet.mpo.lattice.regions import Region
from koopnet.mpo.lattice.systems import System
from koopnet.mpo.rare.axes import Axis, Levels, Panels
from koopnet.mpo.rare.limits import watched
from koopnet.mpo.solvers.functionals import functional_of
from koopnet.mpo.solvers.request import Density, fit_errors, joint, sites_of
from koopnet.tensors import mps
from koopnet.train.chains import Cores, overlap
from koopnet.train.rounding import Limits

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState

# Points of the marginal of one variable: a smooth curve.
MARGINAL_POINTS = 400
# Singular values of the MPS below this share are dropped.
CUTOFF = 1e-10
# A figure is worth a warning if its error passes this many tolerances of its size.
NOTABLE = 10.0
# A condition on one, two or three continuous variables takes this many cells of each; on more, it is sampled.
CONDITION_CELLS, SAMPLES = (4000, 400, 70), 200_000


class Distribution:
    """A probability distribution of a model's variables.

    Attributes:
        names: the model's variables, which are the columns of `sample`.
        sites: the same in the order of the sites of `mps`.
        error: an estimate of the largest error of a marginal, as its total variation; of a variance, as a share; or of
            the correlation of neighbouring sites. It includes any negative mass, and the residual of the equations.
    """

    def __init__(
        self,
        system: System,
        error: float,
        fine: Density,
        coarse: Density,
        tolerance: float,
        max_bond: int,
        under: Callable[[Any], Any],
    ) -> None:
        """`under` answers the same question for another system."""
        self.names, self.sites, self.error, self._system = system.names, system.sites, error, system
        self._fine, self._coarse, self._tolerance, self._max_bond = fine, coarse, tolerance, max_bond
        self._dictionary: Dictionary | None = None
        self._under = under
        self._floor = error if fine is coarse else 0.0

    def __repr__(self) -> str:
        return f"Distribution of {len(self.names)} variables, to {self.error:.0e}"

    def _function(self, terms: str | Mapping[str, float], density: Density) -> Sum:
        if not isinstance(terms, str | Mapping):
            raise KoopnetError(f'terms must look like "x1*x2" or {{"x1": 2.0, "x1*x2": -1.0}}, not {terms!r}')
        function: Sum = []
        for text, given in ({terms: 1.0} if isinstance(terms, str) else terms).items():
            weight, axes = finite_number(given, f"the weight of {text!r}"), density.axes
            try:  # the dictionary knows the user's own functions
                if (dictionary := self._dictionary) is None:
                    raise KoopnetError
                term = dictionary.parse(text)
                function.append((weight, {i: dictionary.bases[i].functions[k](axes[i].points) for i, k in term}))
            except KoopnetError:
                function += [(weight * w, f) for w, f in tabulated(formula(text, self.sites, "the term"), axes)]
        return function

    def _mean(self, function: Callable[[Density], Sum], what: str = "") -> tuple[float, float]:
        """A mean and its error. If it is named by `what`, a large error is worth a warning."""
        own = function(self._fine)
        value = sum(weight * self._fine.mean(tables) for weight, tables in own)
        before = sum(weight * self._coarse.mean(tables) for weight, tables in function(self._coarse))
        size = sum(w**2 * abs(self._fine.mean({i: table**2 for i, table in f.items()})) for w, f in own) ** 0.5
        error = abs(value - before) + self._floor * size
        if what and not error <= NOTABLE * self._tolerance * size:
            warn(f"{what} is {value:.3g} ± {error:.1g}: it rests on the density's tails. Lower tolerance.")
        return value, error

    def expectation(self, terms: str | Mapping[str, float]) -> float:
        """The mean of a formula, such as "x1*x9" or "cos(a - b)", or of a sum {term: weight}."""
        return self._mean(lambda density: self._function(terms, density), f"the mean of {terms}")[0]

    def expectation_error(self, terms: str | Mapping[str, float]) -> float:
        """An estimate of the error in `expectation(terms)`. That of a fit is included, from up to 12 more solves."""
        value, error = self._mean(lambda density: self._function(terms, density))
        with watched("errors of the fit", None, None):
            fitted = fit_errors(self._system, np.array(value), lambda m: self._under(m).expectation(terms), False)
        return float(np.hypot(error, fitted))

    def current(self, along: Mapping[str, Any]) -> float:
        """The mean current. For a jump, {name: step}, it is how often that happens less how often its reverse does.

        For a diffusion, {name: formula} is the mean of Σ formula ∘ d name in a unit of time: {"x": 1} is a velocity.
        """
        of = functional_of(self._system, currents=along)
        return self._mean(lambda density: self._system.mean_rate(density.axes, of), "the current")[0]

    def probability(self, region: str | Mapping[str, Any]) -> float:
        """The probability of a set: ranges as in {"x1": (0.5, None)}, or a condition such as "x1 + x2 > 0.5"."""
        found = Region.of(region, self.sites, self._fine.axes, "the region")
        (value, noise), (before, _) = (_probability(density, found) for density in (self._fine, self._coarse))
        error = abs(value - before) + noise
        if not (error <= NOTABLE * self._tolerance * value and (value or isinstance(self._fine.axes[0], Levels))):
            remedy = "It is sampled, as the condition has many variables." if noise else "Lower tolerance."
            remedy = remedy if value else "The set lies beyond the range that was solved; bounds= sets that range."
            warn(f"the probability of {region} is only known as {value:.3g} ± {error:.1g}. {remedy}")
        return min(max(value, 0.0), 1.0)

    def marginal(self, name: str, *others: str) -> tuple[np.ndarray, ...]:
        """The values of each variable named, then their joint density, or for a jump process their probabilities."""
        sites = sites_of([name, *others], self.sites)
        if not others:
            x = _line(self._fine.axes[sites[0]]).points
            return x, np.maximum(self._fine.marginal(sites[0], x), 0.0)
        axes = [self._fine.axes[i] for i in sites]
        checked_shape(self._fine.axes, sites)
        density = joint(self._fine, sites) / np.prod([axis.step for axis in axes])
        return *(axis.points for axis in axes), np.maximum(density, 0.0)

    def sample(self, n: int, *, seed: int | None = None) -> np.ndarray:
        """Independent states, (n, d). A state with a text for its label is given as its level."""
        reserve(3 * whole_number(n, "n", 1) * len(self.names), f"{count_text(n)} samples", "Draw fewer at a time.")
        x = self._fine.sample(n, np.random.default_rng(None if seed is None else whole_number(seed, "seed")))
        return x[:, [self.sites.index(name) for name in self.names]]

    @property
    def grids(self) -> dict[str, np.ndarray]:
        """The values of each variable that its site's index runs over. All results for one model share them."""
        return {name: axis.points for name, axis in zip(self.sites, self._system.grid, strict=True)}

    @cached_property
    def _cores(self) -> Cores:
        with one_thread():
            cores = self._fine.on(self._system.grid).cores(Limits(self._max_bond, CUTOFF))
        if abs((total := overlap([np.ones((1, core.shape[1], 1)) for core in cores], cores)[0]) - 1) > self._tolerance:
            warn(f"cutting its bonds has left the MPS a total probability of {total:.4g}. Raise max_bond.")
        return cores

    @property
    def mps(self) -> "MatrixProductState":
        """The probability of each point of `grids`, with bonds up to `max_bond`."""
        return mps([core.copy() for core in self._cores])


def _probability(density: Density, region: Region) -> tuple[float, float]:
    """The probability, and the standard error of any sampling."""
    axes = list(density.axes)
    if isinstance(axes[0], Levels):
        return float(density.given([core.swapaxes(0, 1) for core in region.cores(axes)])), 0.0
    if not region.conditions:
        density = density.on([Panels.cut(axis, ends, 16) for axis, ends in zip(axes, region.box, strict=True)])
        return density.mean({i: 1.0 * region.within(i, axis.points) for i, axis in enumerate(density.axes)}), 0.0
    sites = sorted({i for node, _ in region.conditions for i in node.variables}) or [0]
    if len(sites) > len(CONDITION_CELLS):
        share = region(density.sample(SAMPLES, np.random.default_rng(0))).mean()
        return share, ((share * (1 - share) + 1 / SAMPLES) / SAMPLES) ** 0.5
    for k, i in enumerate(sites):  # counts that differ keep the edge of the set from running along the cells
        axes[i] = replace(axes[i], count=CONDITION_CELLS[len(sites) - 1] + 7 * k + axes[i].count % 16)
    mesh = np.zeros((len(axes), *(axes[i].count for i in sites)), np.float32)
    mesh[sites] = np.meshgrid(*(axes[i].points for i in sites), indexing="ij")
    return float(joint(density.on(axes), sites).ravel() @ region(mesh.reshape(len(axes), -1).T)), 0.0


def _line(axis: Axis) -> Axis:
    return axis if isinstance(axis, Levels) else Axis(axis.low, axis.high, max(MARGINAL_POINTS, 2 * axis.count))


def difference(coarse: Density, fine: Density) -> float:
    """The change in the figures of `Distribution.error`. An angle is measured by its sine."""
    changes, scores = [], list[dict[int, np.ndarray]]([{}, {}])
    for i, (old, new) in enumerate(zip(coarse.axes, fine.axes, strict=True)):
        x, step = _line(new).points, _line(new).step
        covered = (old == new) | (x >= old.low) & (x <= old.high)
        density = fine.marginal(i, x)
        before = covered * coarse.marginal(i, x if old == new else np.clip(x, old.low, old.high))
        changes.append(np.abs(density - before).sum() * step / 2)
        center = np.average(x, weights=np.abs(density))
        spread = max(np.sqrt(np.average((x - center) ** 2, weights=np.abs(density))), 0.5 * new.step)
        moments = []
        for own, score in zip((coarse, fine), scores, strict=True):
            points = own.axes[i].points
            score[i] = np.sin(points) if new.periodic else (points - center) / spread
            moments.append([own.mean({i: score[i] ** 2}), own.mean({j: score[j] for j in (i - 1, i) if j >= 0})])
        changes += list(np.abs(np.subtract(moments[0], moments[1])))
    return float(np.max(changes))
