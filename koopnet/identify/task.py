"""Which states a model has, and the problem of finding their equations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from koopnet.dictionary.bases import Monomials
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import Term
from koopnet.dynamics.compiled.program import Compiler
from koopnet.dynamics.inputs import Interpolation
from koopnet.dynamics.polynomials import is_monomial
from koopnet.errors import KoopnetError
from koopnet.identify.initial import spline
from koopnet.statespace.data.observations import Observations
from koopnet.statespace.inference.fluxes import Confined
from koopnet.statespace.model.exact_sums import holds
from koopnet.statespace.model.map_steps import step_for
from koopnet.statespace.model.parameters import Entries
from koopnet.statespace.model.prior import Prior, prior
from koopnet.statespace.model.problem import Problem, Trace


@dataclass(frozen=True, eq=False)
class Task:
    """What the user asked for.

    Attributes:
        dictionary: the bases of the data's columns and inputs.
        knowledge: the keywords of `prior`.
        interpolation: the kind for every input, or None to choose.
        widening: whether the search may go beyond the dictionary, which is then of monomials.
    """

    data: Observations
    dictionary: Dictionary
    top_degree: int
    knowledge: Mapping[str, Any]
    interpolation: str | None
    trace: Trace
    widening: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        return self.dictionary.names[: self.data.states]

    @property
    def restricted(self) -> bool:
        """Whether the user said anything about the terms."""
        return any(value is not None for value in self.knowledge.values())

    def without(self, columns: Sequence[int]) -> "Task":
        """The task for the other columns."""
        kept = [v for v in range(len(self.dictionary.names)) if v not in columns]
        dictionary = Dictionary([self.dictionary.bases[v] for v in kept], [self.dictionary.names[v] for v in kept])
        data, states = self.data, kept[: self.data.states - len(columns)]
        data = replace(
            data, values=data.values[:, states], points=data.points[:, kept], profile=data.profile[:, states]
        )
        return replace(self, data=data, dictionary=dictionary)

    def problem(self, chains: spline.Chains | None = None) -> Problem:
        """The problem in the data's own columns, and in these chains of hidden states."""
        data, dictionary, d = self.data, self.dictionary, self.data.states
        links, gains = [], data.feedthrough * (is_monomial(dictionary) and not self.restricted)
        if chains is not None and any(chains.lengths):
            links = chains.links(self.names, dictionary.names)
            data, basis = spline.augmented(data, chains, data.less(gains)), Monomials(min(self.top_degree, 5))
            if self.interpolation is None:  # a held input's delay would pass for part of the hidden dynamics
                changes = np.mean(np.diff(data.points[:, data.states :], axis=0) != 0, axis=0)
                data = data.with_inputs([Interpolation("cubic" if share > 0.5 else "held") for share in changes])
            dictionary = Dictionary(
                [*dictionary.bases[:d], *[basis] * len(links), *dictionary.bases[d:]],
                [*self.names, *(name for _, name in links), *dictionary.names[d:]],
            )
        known = prior(dictionary, data.states, data.wrapped, **self.knowledge)
        if chains is not None and any(chains.lengths):
            growing = spline.keeps_sign(self.data) & chains.growth
            known = linked(known, [(i, d + k, i < d and growing[i]) for k, (i, _) in enumerate(links)])
        sensors: Entries = {
            (data.states + i, ((data.states + k, 1),)): float(gains[k, i]) for k, i in np.argwhere(gains).tolist()
        }
        return replace(self.posed(data, known), sensors=sensors)

    def posed(self, data: Observations, known: Prior) -> Problem:
        levels = {v: len(np.unique(data.points[:, v])) for v in range(data.states, data.points.shape[1])}
        bases = known.dictionary.bases
        factors = [
            (v, k)
            for v in levels
            for k, f in enumerate(bases[v].functions)
            if f.is_polynomial and f.order >= max(levels[v], 2)
        ]
        known = replace(known, redundant=frozenset(factors))
        step = step_for(data, Compiler(known.dictionary, data.points), self.trace.spend)
        if (sums := known.sums) is not None:
            known = replace(known, sums=replace(sums, carried=_carried(known)) if data.discrete else sums)
            exact = holds(data, sums.weights) & np.isfinite(data.values).all()
            if exact.any():
                step = confined = Confined(step, sums.weights[exact])
                data = replace(data, derived=tuple(confined.derived))
        return Problem(data, step, known, self.top_degree, self.trace, self.interpolation is None)

    def centred(self) -> tuple["Task", np.ndarray]:
        """The task with each variable that stays far from zero measured from its mean, and those origins.

        Powers of such a variable are nearly dependent, so which of them get selected would be a matter of chance.
        """
        data, d = self.data, self.data.states
        means = data.points[:, :d].mean(axis=0)
        origins = means * (np.abs(means) > 4 * data.scale) * (is_monomial(self.dictionary) and not self.restricted)
        points = np.hstack([data.points[:, :d] - origins, data.points[:, d:]])
        return replace(self, data=replace(data, values=data.values - origins, points=points)), origins


def _carried(known: Prior) -> dict[Term, int]:
    """The term of each state in a sum, which a map must hand on."""
    assert known.sums is not None
    for i in known.sums.members:
        if known.dictionary.state_term(i) is None:
            name = known.dictionary.names[i]
            raise KoopnetError(f"a map can only conserve {name} if its basis holds it. Add Monomials(1) to that basis.")
    return {known.dictionary.state_term(i) or (): i for i in known.sums.members}


def linked(known: Prior, links: Sequence[tuple[int, int, bool]]) -> Prior:
    """For each (y, h, growth), the equation y' = h or y' = y h, to which only the inputs may be added."""
    dictionary, fixed, allowed = known.dictionary, dict(known.fixed), dict(known.allowed)
    drivers = None if known.drivers is None else list(known.drivers)
    for y, h, growth in links:
        if y in allowed or any(i == y for i, _ in fixed):
            name = dictionary.names[y]
            raise KoopnetError(
                f"with hidden=, the equation of {name} only defines its derivative, so fixed= and allow= cannot speak "
                f"of it. Give the terms under {dictionary.names[h]!r}, or name the hidden state by a column of NaN."
            )
        if drivers:  # a derivative drives, and is driven by, what its variable is
            drivers[h] |= drivers[y]
            drivers = [own | {h} if y in own else own for own in drivers]
        own = (dictionary.state_term(y) or ()) if growth else ()
        fixed[y, tuple(sorted([*own, *(dictionary.state_term(h) or ())]))] = 1.0
        allowed[y] = [term for term in known.input_terms if known.permits(y, term)]
    return replace(known, fixed=fixed, allowed=allowed, drivers=drivers)
