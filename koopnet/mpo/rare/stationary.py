"""`stationary`: the density to which a random process settles."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import count
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from koopnet.api.model import Model
from koopnet.checks import finite_number, whole_number
from koopnet.dictionary.product import Dictionary
from koopnet.dynamics.field import WRITTEN_BASIS
from koopnet.errors import KoopnetError, warn
from koopnet.linalg import one_thread
from koopnet.memory import count_text, reserve
from koopnet.mpo.rare import galerkin
from koopnet.mpo.rare.axes import Axis
from koopnet.mpo.rare.gibbs import Gibbs, TooLargeError
from koopnet.mpo.rare.landscape import DEPTH, MOST_CELLS, Landscape
from koopnet.mpo.rare.potential import IrreversibleError
from koopnet.mpo.rare.request import judge, landscape_of, process_of
from koopnet.tensors import mps
from koopnet.train.chains import Cores, overlap
from koopnet.train.rounding import Limits

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState

# Points of a marginal: a smooth curve.
MARGINAL_POINTS = 400
# Singular values of the MPS below this share are dropped.
CUTOFF = 1e-10
# A mean is worth a warning if its error passes this many tolerances of the term's root mean square.
NOTABLE = 10.0
REMEDIES = {
    "max_bond": "Raise max_bond.",
    "cost": "A finer solution would cost too much. If the density ends at an edge or has long tails, give bounds=; "
    "or draw random paths with model.simulate(paths=).",
}


class Density(Protocol):
    """A normalised density on a box, with its variables in the order of the sites."""

    @property
    def axes(self) -> Sequence[Axis]: ...
    def mean(self, factors: Mapping[int, Callable[[np.ndarray], np.ndarray]]) -> float: ...
    def marginal(self, i: int, x: np.ndarray) -> np.ndarray: ...
    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray: ...
    def cores(self, limits: Limits) -> Cores: ...


@dataclass(frozen=True, eq=False, repr=False)
class Stationary:
    """The stationary state of a random process.

    Attributes:
        names: the model's variables, which are the columns of `sample`.
        sites: the same in the order of the sites of `mps`.
        reversible: whether the density is exp(−U) for a potential U, and so exact but for its quadrature.
        error: the largest change that the last refinement made: of a marginal, as its total variation; of a
            variance, as a share; or of the correlation of neighbouring sites.
    """

    names: tuple[str, ...]
    sites: tuple[str, ...]
    reversible: bool
    error: float
    _dictionary: Dictionary = field(repr=False)
    _fine: Density
    _coarse: Density
    _tolerance: float
    _max_bond: int

    def __repr__(self) -> str:
        kind = "reversible" if self.reversible else "irreversible"
        return f"Stationary state of {len(self.names)} variables, {kind}, to {self.error:.0e}"

    def _mean(self, density: Density, terms: str | Mapping[str, float], power: int = 1) -> float:
        if not isinstance(terms, str | Mapping):
            raise KoopnetError(f'terms must look like "x1*x2" or {{"x1": 2.0, "x1*x2": -1.0}}, not {terms!r}')
        total, bases = 0.0, self._dictionary.bases
        for text, weight in ({terms: 1.0} if isinstance(terms, str) else terms).items():
            factors = {v: partial(_raised, bases[v].functions[k], power) for v, k in self._dictionary.parse(text)}
            total += finite_number(weight, f"the weight of {text!r}") ** power * density.mean(factors)
        return total

    def expectation(self, terms: str | Mapping[str, float]) -> float:
        """The mean of one term, such as "x1*x9" or "cos(a)", or of a sum {term: weight}."""
        value = self._mean(self._fine, terms)
        error = abs(value - self._mean(self._coarse, terms))
        if not error**2 <= (NOTABLE * self._tolerance) ** 2 * abs(self._mean(self._fine, terms, 2)):
            warn(f"the mean of {terms} is {value:.3g} ± {error:.1g}: it rests on the density's tails. Lower tolerance.")
        return value

    def expectation_error(self, terms: str | Mapping[str, float]) -> float:
        """How much the last refinement changed `expectation(terms)`."""
        return abs(self._mean(self._fine, terms) - self._mean(self._coarse, terms))

    def marginal(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Evenly spaced values of one variable, and its density at them."""
        site = self._dictionary.variable(name)
        x = _line(self._fine.axes[site]).points
        return x, np.maximum(self._fine.marginal(site, x), 0.0)

    def sample(self, n: int, *, seed: int | None = None) -> np.ndarray:
        """Independent states, (n, d)."""
        reserve(3 * whole_number(n, "n", 1) * len(self.names), f"{count_text(n)} samples", "Draw fewer at a time.")
        x = self._fine.sample(n, np.random.default_rng(None if seed is None else whole_number(seed, "seed")))
        return x[:, [self.sites.index(name) for name in self.names]]

    @property
    def grids(self) -> dict[str, np.ndarray]:
        """The values of each variable that its site's index runs over."""
        return {name: axis.points for name, axis in zip(self.sites, self._fine.axes, strict=True)}

    @cached_property
    def _cores(self) -> Cores:
        with one_thread():
            cores = self._fine.cores(Limits(self._max_bond, CUTOFF))
        if abs((total := overlap([np.ones((1, core.shape[1], 1)) for core in cores], cores)[0]) - 1) > self._tolerance:
            warn(f"cutting its bonds has left the MPS a total probability of {total:.4g}. Raise max_bond.")
        return cores

    @property
    def mps(self) -> "MatrixProductState":
        """The probability of each point of `grids`, with bonds up to `max_bond`."""
        return mps([core.copy() for core in self._cores])


def _raised(function: Callable[[np.ndarray], np.ndarray], power: int, x: np.ndarray) -> np.ndarray:
    return function(x) ** power


def _line(axis: Axis) -> Axis:
    return Axis(axis.low, axis.high, max(MARGINAL_POINTS, 2 * axis.count))


def stationary(
    model: Model, *, bounds: Mapping[str, Any] | None = None, tolerance: float = 1e-3, max_bond: int = 96
) -> Stationary:
    """The stationary density of a model with a diffusion, refined until it changes by less than `tolerance`.

    A reversible process has the density exp(−U), which is summed exactly on a grid. For any other, the Fokker-Planck
    equation is solved in a train of cosines.

    Args:
        model: written with `diffusion=`, or fitted with `stochastic=True`.
        bounds: reflecting walls, {name: (low, high)}. None leaves an end open.
        tolerance: for the result's `error`.
        max_bond: the largest bond of the train.
    """
    (result, walls), max_bond = process_of(model, bounds, tolerance), whole_number(max_bond, "max_bond", 2)
    with one_thread():
        try:
            found = landscape_of(result, walls)
            sites, levels, reversible = found.potential.names, _grids(found), True
        except IrreversibleError:
            sites, reversible = tuple(model.site_order()), False
            levels = galerkin.refinements(result, sites, walls, tolerance, max_bond)
        coarse, fine, error, limit = next(levels), next(levels), np.inf, "cost"
        try:
            while not (error := _difference(coarse, fine)) <= tolerance:
                coarse, fine = fine, next(levels)
        except TooLargeError as stop:
            limit = stop.limit
    judge("the stationary density", error, tolerance, [limit], REMEDIES)
    own = dict(zip(model.dictionary.names, model.dictionary.bases, strict=True))
    dictionary = Dictionary([own[name] + WRITTEN_BASIS for name in sites], sites)
    return Stationary(model.names, sites, reversible, error, dictionary, fine, coarse, tolerance, max_bond)


def _grids(landscape: Landscape) -> Iterator[Density]:
    """Ever wider and finer. A harmonic well is good to 1e-4 on the first, and to 1e-8 on the second."""
    for level in count():
        gibbs = Gibbs(
            landscape.potential, landscape.grid(min(DEPTH * (2 + level) / 4, DEPTH), 0.7 * np.sqrt(2) ** level)
        )
        yield gibbs
        if level and max(axis.count for axis in gibbs.axes) > MOST_CELLS:
            raise TooLargeError("the grid is too fine")


def _difference(coarse: Density, fine: Density) -> float:
    """`Stationary.error`. An angle is measured by its sine."""
    changes, scores = [], []
    for i, (old, new) in enumerate(zip(coarse.axes, fine.axes, strict=True)):
        line = _line(new)
        x, covered = line.points, (line.points >= old.low) & (line.points <= old.high)
        density = fine.marginal(i, x)
        changes.append(
            np.abs(density - covered * coarse.marginal(i, np.clip(x, old.low, old.high))).sum() * line.step / 2
        )
        changes.append(-np.minimum(density, 0.0).sum() * line.step)  # negative mass is error, whatever has changed
        center = np.average(x, weights=np.abs(density))
        spread = np.sqrt(np.average((x - center) ** 2, weights=np.abs(density)))
        scores.append(np.sin if new.periodic else np.polynomial.Polynomial([-1, 1], [center, center + spread], [1, 2]))
        products: list[dict[int, Any]] = [
            {i: partial(_raised, scores[i], 2)},
            *([{i - 1: scores[i - 1], i: scores[i]}] if i else []),
        ]
        changes += [abs(fine.mean(factors) - coarse.mean(factors)) for factors in products]
    return float(np.max(changes))
