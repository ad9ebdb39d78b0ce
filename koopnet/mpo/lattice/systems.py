"""Jump processes and diffusions behind one interface: sites, axes, and the generator with its tilts.

A tilted generator L_s has the largest eigenvalue lim log E[exp(s A)] / t, for a functional A of the path
(Touchette 2018). For the entropy production, L_s at s = −1/2 is the symmetric form of a reversible generator.
"""

import copy
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from koopnet.dictionary.expressions import ZERO, Expression, number, product
from koopnet.dictionary.terms import Term
from koopnet.dynamics.diffusion import constant
from koopnet.errors import KoopnetError
from koopnet.fitted.result import Result
from koopnet.jumps.generator import site_order
from koopnet.jumps.process import Change, Jump, Process
from koopnet.koopman.exact import liouvillian
from koopnet.mpo.lattice.extent import Extent, check_sign, extent
from koopnet.mpo.lattice.operators import Operator, Stencil, Sum, checked_shape, separated, tabulated, times, train_of
from koopnet.mpo.rare.axes import Axis, Levels
from koopnet.mpo.rare.gibbs import LEAST_LOG
from koopnet.mpo.rare.landscape import Landscape
from koopnet.mpo.rare.potential import IrreversibleError
from koopnet.mpo.rare.request import landscape_of
from koopnet.train.chains import Cores, multiplied

# Central differences of the sixth order, on the offsets −3 to 3. Adding |drift| · UPWIND turns the first derivative
# into the upwind scheme of the fifth order, which damps the sawtooth that central differences leave free.
SLOPE = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60
CURVATURE = np.array([2, -27, 270, -490, 270, -27, 2]) / 180
UPWIND = np.array([1, -6, 15, -20, 15, -6, 1]) / 60
# Rates that balance to this share count as reversible. Their density is used if its exact bond is at most this.
BALANCE, MOST_BOND = 1e-8, 64


@dataclass(frozen=True)
class Functional:
    """A = ∫ integrand dt + Σ ∫ currents[i] ∘ dx_i + the weights of the jumps + entropy · the entropy production.

    Each of `jumps` is (change, {site: the level that it must start from}, weight). Formulas number the sites.
    """

    integrand: Expression = ZERO
    currents: Mapping[int, Expression] = field(default_factory=dict)
    jumps: Sequence[tuple[Change, Mapping[int, int], float]] = ()
    entropy: bool = False


NOTHING = Functional()


class Jumps:
    """A jump process. With `start`, the levels of one state, only the states that it can reach count.

    If it is `symmetrised`, its operators are ρ^½ L ρ^−½: each jump has the geometric mean of its rate and the reverse.
    """

    symmetrised = False

    def __init__(self, process: Process, start: np.ndarray | None = None, order: Sequence[int] = ()) -> None:
        self.process, self.names, self.order = process, process.names, list(order) or site_order(process)
        self.place = {variable: site for site, variable in enumerate(self.order)}
        self.sites, self.start = tuple(self.names[v] for v in self.order), None if start is None else start[self.order]
        self.grid: Sequence[Axis] = [Levels.of(process.labels[v], process.values(v)) for v in self.order]
        self.jumps = {jump.change: jump for jump in process.jumps}

    def operator(self, axes: Sequence[Axis], of: Functional = NOTHING, s: float = 0.0, order: int = 0) -> Operator:
        """The derivative of this order of L_s with respect to s."""
        operator = Operator(axes)
        for jump in self.process.jumps:
            operator.add(self.tilted(jump, of, s, order), {self.place[v]: ((step, 1.0),) for v, step in jump.change})
            operator.add(self._rate(jump), {}, -(order == 0))
        operator.add(tabulated(of.integrand, axes), {}, (s, 1.0, 0.0)[order] * (of.integrand != ZERO))
        return operator

    def symmetric(self) -> "Jumps":
        other = copy.copy(self)
        other.symmetrised = True
        return other

    def mean_rate(self, axes: Sequence[Axis], of: Functional) -> Sum:
        """The function whose mean is the rate of growth of the jumps' weights."""
        return [summand for jump in self.process.jumps for summand in self.tilted(jump, of, 0.0, 1)]

    def _rate(self, jump: Jump) -> Sum:
        return [(term.weight, {self.place[v]: np.array(table) for v, table in term.factors}) for term in jump.terms]

    def tilted(self, jump: Jump, of: Functional, s: float, order: int) -> Sum:
        """rate · weight^order · exp(s · weight), for the weight that the functional gives this jump."""
        own = [(origins, weight) for change, origins, weight in of.jumps if change == jump.change]
        if not (of.entropy or self.symmetrised) and not any(origins for origins, _ in own):
            weight = sum(weight for _, weight in own)
            return times(self._rate(jump), [(weight**order * math.exp(s * weight), {})]) if weight or not order else []
        if not (own or of.entropy) and order:
            return []
        sites, states, rates, returns = self._table(jump)
        weights = np.zeros(rates.shape)
        for origins, weight in own:
            weights += weight * (states[..., list(origins)] == list(origins.values())).all(axis=-1)
        if of.entropy:
            if not returns[rates > 0].all():
                change = {self.names[v]: step for v, step in jump.change}
                raise IrreversibleError(f"the jump {change} cannot always be undone, so it produces infinite entropy")
            weights[rates > 0] += np.log(rates[rates > 0] / returns[rates > 0])
        rates = np.sqrt(rates * returns) if self.symmetrised else rates
        return list(separated(rates * weights**order * np.exp(s * weights), sites))

    def _table(self, jump: Jump, also: Sequence[int] = ()) -> tuple[list[int], np.ndarray, np.ndarray, np.ndarray]:
        """The sites that matter to a jump; and on their grid the states, its rate, and the rate of undoing it."""
        back = self.jumps.get(tuple((v, -step) for v, step in jump.change))
        sites = sorted({*also, *(self.place[v] for v in (*jump.sites, *(back.sites if back else ())))})
        shape = checked_shape(self.grid, sites)
        states = np.zeros((math.prod(shape), len(self.names)), np.int16)
        states[:, [self.order[i] for i in sites]] = np.indices(shape).reshape(len(sites), -1).T
        rates, returns = jump.rates(states), np.zeros(len(states))
        after = states[rates > 0]
        after[:, [v for v, _ in jump.change]] += np.array([step for _, step in jump.change], np.int16)
        returns[rates > 0] = back.rates(after) if back else 0.0
        return sites, states.reshape(*shape, -1), rates.reshape(shape), returns.reshape(shape)

    @cached_property
    def _log_weights(self) -> list[tuple[list[int], np.ndarray]] | None:
        """log ρ as a sum of tables of a few sites, if steps of one level reach every state and balance in detail.

        Each table raises one site from level 0 while the later ones are still there. Every jump is then checked.
        """
        tables = []
        for i, v in enumerate(self.order):
            if (up := self.jumps.get(((v, 1),))) is None:
                return None
            sites, _, rates, returns = self._table(up)
            own = sites[: sites.index(i) + 1]
            rates, returns = (part.reshape(*part.shape[: len(own)], -1)[..., :-1, 0] for part in (rates, returns))
            if not (rates.all() and returns.all()):
                return None
            tables.append((own, np.insert(np.log(rates / returns).cumsum(axis=-1), 0, 0.0, -1)))
        for jump in self.process.jumps:
            touched = [table for table in tables if any(self.place[v] in table[0] for v, _ in jump.change)]
            _, states, rates, returns = self._table(jump, [i for sites, _ in touched for i in sites])
            before = states[rates > 0][:, self.order]
            after = before + [dict(jump.change).get(v, 0) for v in self.order]
            gains = sum(logs[tuple(after[:, sites].T)] - logs[tuple(before[:, sites].T)] for sites, logs in touched)
            if not np.allclose(returns[rates > 0] * np.exp(gains) / rates[rates > 0], 1.0, BALANCE, 0.0):
                return None
        return tables

    def boltzmann(self, power: float) -> Cores | None:
        """ρ^power up to a factor as an exact train, or None if the process is not known to have such a density."""
        try:
            tables = self._log_weights
        except KoopnetError:  # a table is too large
            return None
        if tables is None:
            return None
        cores = [np.ones((1, axis.count, 1)) for axis in self.grid]
        for sites, logs in tables:
            cores = multiplied(
                cores, train_of(np.exp(power * np.maximum(logs - logs.max(), LEAST_LOG)), sites, self.grid)
            )
            if max(map(len, cores)) > MOST_BOND:
                return None
        return cores


class Diffusion:
    """dx = F dt + σ dW between reflecting `walls` (d, 2), which are in the order of the model's variables."""

    def __init__(self, result: Result, walls: np.ndarray) -> None:
        self.result, self.walls, self.names = result, walls, result.field.names
        self.landscape: Landscape | None = None
        try:
            self.landscape = landscape_of(result, walls)
            self.sites = self.landscape.potential.names
        except IrreversibleError as error:
            self.irreversibility = str(error)
            self.sites = tuple(liouvillian.site_order(result.field, result.diffusion))
        self.order = [self.names.index(name) for name in self.sites]
        self.place = {variable: site for site, variable in enumerate(self.order)}
        self.periodic = np.isin(np.arange(len(walls)), result.field.angles(result.diffusion)) & np.isinf(walls[:, 0])

    @cached_property
    def extent(self) -> Extent:
        return extent(self.result, self.walls, self.periodic, self.order)

    @cached_property
    def grid(self) -> Sequence[Axis]:
        """The axes on which every result is handed out. They depend on the model and its walls alone."""
        return self.extent.axes(2.0) if self.landscape is None else self.landscape.common_grid()

    def _function(self, weights: Mapping[Term, float], axes: Sequence[Axis]) -> Sum:
        bases = self.result.field.dictionary.bases
        with np.errstate(all="ignore"):
            function = [
                (weight, {self.place[v]: bases[v].functions[k](axes[self.place[v]].points) for v, k in term})
                for term, weight in weights.items()
            ]
        if undefined := [i for _, tables in function for i in tables if not np.isfinite(tables[i]).all()]:
            name = self.sites[undefined[0]]
            raise KoopnetError(f"the equations are not defined over the whole range of {name}. Give bounds=.")
        return function

    def _parts(
        self, axes: Sequence[Axis], of: Functional
    ) -> tuple[list[Sum], dict[tuple[int, int], Sum], list[Sum], Sum, Sum]:
        """F, A = σσᵀ, and the parts of L_s = L + s (push · ∇ + gain) + s² spread / 2, from ∇ → ∇ + s · currents."""
        drift = [self._function(dict(self.result.field.equation(v)), axes) for v in self.order]
        noise: dict[tuple[int, int], Sum] = defaultdict(list)
        for (a, b, term), weight in (self.result.diffusion or {}).items():
            for pair in {(self.place[a], self.place[b]), (self.place[b], self.place[a])} if weight else ():
                noise[pair] += self._function({term: weight}, axes)
        currents = [tabulated(of.currents[i], axes) if i in of.currents else [] for i in range(len(axes))]
        if of.entropy:
            matrix = constant(self.result.diffusion or {}, len(axes))
            if matrix is None or not np.diag(matrix).all() or np.linalg.cond(matrix / np.diag(matrix)) > 1e12:
                raise IrreversibleError("entropy production needs constant noise in every direction. Give currents=")
            for (i, j), mobility in np.ndenumerate(np.linalg.inv(matrix[np.ix_(self.order, self.order)])):
                currents[i] += times(drift[j], [(2 * mobility, {})]) if mobility else []
        push: list[Sum] = [[] for _ in axes]
        gain = tabulated(of.integrand, axes) if of.integrand != ZERO else []
        for (i, j), entry in noise.items():
            push[j] += times(entry, currents[i])
            slopes = [(w, f | {j: axes[j].interpolation(axes[j].points)[1] @ f[j]}) for w, f in currents[i] if j in f]
            gain += times(entry, slopes, 0.5)
        gain += [summand for pair in zip(currents, drift, strict=True) for summand in times(*pair)]
        return (
            drift,
            noise,
            push,
            gain,
            [summand for pair in zip(currents, push, strict=True) for summand in times(*pair)],
        )

    def symmetric(self, of: Functional, s: float) -> Operator:
        """ρ^½ L_s ρ^−½ of a reversible process, which is a Schrödinger operator."""
        if self.landscape is None:
            raise KoopnetError(f"only a reversible process has a symmetric form, and here {self.irreversibility}")
        if of.currents or of.entropy:
            raise KoopnetError("a diffusion with a tilted current has no symmetric form")
        return self.operator(
            self.grid, Functional(product(number(-2 * s), of.integrand), entropy=True), -0.5, drifting=False
        )

    def mean_rate(self, axes: Sequence[Axis], of: Functional) -> Sum:
        """The function whose mean is the functional's rate of growth."""
        return self._parts(axes, of)[3]

    def operator(
        self, axes: Sequence[Axis], of: Functional = NOTHING, s: float = 0.0, order: int = 0, drifting: bool = True
    ) -> Operator:
        """The derivative of this order of L_s with respect to s, in finite differences."""
        check_sign(self.result, [axes[self.place[v]] for v in range(len(axes))])
        (drift, noise, push, gain, spread), operator = self._parts(axes, of), Operator(axes)
        operator.add(gain, {}, (s, 1.0, 0.0)[order])
        operator.add(spread, {}, (s * s / 2, s, 1.0)[order])
        for i, axis in enumerate(axes if drifting else ()):
            velocity = _gathered(drift[i] + times(push[i], [(s, {})] if s else []), i, axis)
            operator.add((velocity, push[i], [])[order], {i: _stencil(SLOPE)}, 1 / axis.step)
            speed = [(1.0, {j: _size(table) for j, table in tables.items()}) for _, tables in velocity]
            operator.add(speed, {i: _stencil(UPWIND)}, (order == 0) / axis.step)
        for (i, j), entry in noise.items():
            stencils = {i: _stencil(CURVATURE)} if i == j else dict.fromkeys((i, j), _stencil(SLOPE))
            operator.add(entry, stencils, (order == 0) / (2 * axes[i].step * axes[j].step))
        return operator


def _size(table: np.ndarray) -> np.ndarray:
    """|table|, rounded off over a few cells at each zero. A kink would leave ripples in the density."""
    return np.hypot(table, 2 * np.gradient(table))


def _stencil(weights: np.ndarray) -> Stencil:
    return tuple(zip(range(-3, 4), weights.tolist(), strict=True))


def _gathered(function: Sum, site: int, axis: Axis) -> Sum:
    """Products that differ only at this site become one, of weight one, so that their sizes do not add up."""
    groups: dict[tuple[tuple[int, bytes], ...], dict[int, np.ndarray]] = {}
    for weight, tables in function:
        key = tuple((i, tables[i].tobytes()) for i in sorted(tables) if i != site)
        group = groups.setdefault(key, tables | {site: np.zeros(axis.count)})
        group[site] += weight * tables.get(site, 1.0)
    return [(1.0, tables) for tables in groups.values()]


System = Jumps | Diffusion
