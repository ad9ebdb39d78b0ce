"""A task: the user's options together with the data in the columns and coordinates that the search is trying."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from koopnet.data.runs import Runs
from koopnet.dictionary.bases import Basis
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import Term
from koopnet.dynamics.compiled.program import Compiler
from koopnet.dynamics.inputs import Interpolation
from koopnet.dynamics.polynomials import is_monomial
from koopnet.errors import KoopnetError
from koopnet.identify.request.columns import Relation, exact_relations, relations, without_rounding_noise
from koopnet.identify.request.specification import Specification
from koopnet.statespace.data.exact_sums import holds
from koopnet.statespace.data.observations import Observations
from koopnet.statespace.data.sampling import observe
from koopnet.statespace.inference.problem import Problem
from koopnet.statespace.model.constraints import Sums
from koopnet.statespace.model.parameters import SensorWeight
from koopnet.statespace.model.prior import Link, Prior
from koopnet.statespace.steps.confined import Confined
from koopnet.statespace.steps.maps import step_for
from koopnet.statespace.trace import Trace


@dataclass(frozen=True, eq=False)
class Task:
    """The data and the bases of the columns that a model is to explain.

    Attributes:
        rows: the most rows that were taken from the `runs`.
        zeroed: the columns that held only rounding noise, and were set to zero.
        as_given: whether the equations must be in the user's own coordinates, with no sensor, origin or relation.
        parent: the user's own task, if this one differs from it in any of the following.
        relations: the columns of that task which are left out here, since they are functions of the others.
        origins: what was subtracted from each column.
        sums: the sums that the data keep exactly and that the equations must conserve, (sums, columns).
    """

    spec: Specification
    runs: Runs
    rows: int
    data: Observations
    dictionary: Dictionary
    trace: Trace
    zeroed: tuple[int, ...] = ()
    as_given: bool = False
    parent: "Task | None" = None
    relations: tuple[Relation, ...] = ()
    origins: tuple[float, ...] = ()
    sums: np.ndarray | None = None

    @classmethod
    def of(cls, spec: Specification, runs: Runs, rows: int, trace: Trace) -> "Task":
        """Lay out up to about so many rows of the runs."""
        bases = dict(zip(spec.dictionary.names, spec.dictionary.bases, strict=True))
        names = runs.names + runs.input_names
        dictionary = Dictionary([bases[name] for name in names], names)
        any_angle = not spec.own_dictionary and spec.formula is None
        data, zeroed = without_rounding_noise(observe(runs, dictionary, rows, any_angle=any_angle))
        data = data.with_inputs([Interpolation(spec.interpolation or "held")] * len(runs.input_names))
        dictionary = dictionary.placed(data.points)
        dictionary.factors(data.points)  # refuses a basis that is not defined on these data
        return cls(spec, runs, rows, data, dictionary, trace, tuple(zeroed))

    @property
    def names(self) -> tuple[str, ...]:
        return self.dictionary.names[: self.data.states]

    @property
    def whole(self) -> "Task":
        """The user's own task."""
        return self.parent or self

    @cached_property
    def dependent(self) -> tuple[Relation, ...]:
        """The columns that are nearly polynomials of the others."""
        return tuple(relations(self.data, self.dictionary))

    @cached_property
    def exactly_dependent(self) -> tuple[Relation, ...]:
        """The columns that are exactly linear in the others."""
        return tuple(exact_relations(self.data, self.dictionary))

    def without(self, found: tuple[Relation, ...]) -> "Task":
        """Leave out the columns that these relations give."""
        if not (gone := [relation.column for relation in found]):
            return self
        self.trace.note("functions of the other columns", ", ".join(self.names[column] for column in gone))
        kept = [v for v in range(len(self.dictionary.names)) if v not in gone]
        dictionary = Dictionary([self.dictionary.bases[v] for v in kept], [self.dictionary.names[v] for v in kept])
        data, states = self.data, kept[: self.data.states - len(gone)]
        data = replace(
            data, values=data.values[:, states], points=data.points[:, kept], profile=data.profile[:, states]
        )
        return replace(self, data=data, dictionary=dictionary, parent=self.whole, relations=found)

    def centred(self) -> "Task":
        """Measure each variable that stays far from zero from its mean.

        Powers of such a variable are nearly dependent, so which of them get selected would be a matter of chance.
        Terms that the user lists would change their meaning, so they keep every origin where it is.
        """
        data, d, known = self.data, self.data.states, self.spec.knowledge
        means = data.points[:, :d].mean(axis=0)
        origins = means * (np.abs(means) > 4 * data.scale)
        if not origins.any() or not is_monomial(self.dictionary) or self.as_given or known.fixed or known.allowed:
            return self
        points = np.hstack([data.points[:, :d] - origins, data.points[:, d:]])
        data = replace(data, values=data.values - origins, points=points)
        return replace(self, data=data, parent=self.whole, origins=tuple(origins.tolist()))

    def with_states(self, bases: Sequence[Basis], names: Sequence[str]) -> Dictionary:
        """Return the dictionary with these hidden states between the columns and the inputs."""
        given, d = self.dictionary, self.data.states
        return Dictionary([*given.bases[:d], *bases, *given.bases[d:]], [*given.names[:d], *names, *given.names[d:]])

    def prior(self, dictionary: Dictionary, data: Observations, links: Sequence[Link] = ()) -> Prior:
        """Apply the user's knowledge, and any sums that the data keep, to a model of these variables."""
        prior = self.spec.knowledge.prior(dictionary, data.states, data.wrapped, links)
        if prior.dictionary.timed and data.times is None:
            raise KoopnetError("a term depends on time, and lone pairs have none. Pass whole runs with their times.")
        if self.sums is None:
            return prior
        return replace(prior, sums=Sums(np.pad(self.sums, ((0, 0), (0, data.states - self.sums.shape[1])))))

    def problem(self) -> Problem:
        """Pose the problem in the task's own columns."""
        return self.posed(self.data, self.prior(self.dictionary, self.data), feedthrough=True)

    def posed(self, data: Observations, prior: Prior, *, feedthrough: bool = False) -> Problem:
        """Pose a problem on these data. With `feedthrough`, it starts with any that the task's columns show."""
        levels = {v: max(len(np.unique(data.points[:, v])), 2) for v in range(data.states, data.points.shape[1])}
        functions = ((v, *own) for v in levels for own in enumerate(prior.dictionary.bases[v].functions))
        redundant = frozenset((v, k) for v, k, f in functions if f.is_polynomial and f.order >= levels[v])
        prior = replace(prior, redundant=redundant)
        step = step_for(data, Compiler(prior.dictionary, data.points), self.trace.spend)
        if (sums := prior.sums) is not None:
            prior = replace(prior, sums=replace(sums, carried=_carried(prior)) if data.discrete else sums)
            if (exact := holds(data, sums.weights) & np.isfinite(data.values).all()).any():
                step = confined = Confined(step, sums.weights[exact])
                data = replace(data, derived=tuple(confined.derived))
        hidden = data.states - self.data.states
        sensors = {replace(key, term=((key.term[0][0] + hidden, 1),)): w for key, w in self.feedthrough.items()}
        return Problem(data, step, prior, self.spec.top_degree, self.trace, sensors if feedthrough else {})

    @property
    def feedthrough(self) -> dict[SensorWeight, float]:
        """The multiples of the inputs that the columns plainly hold, if the equations may be rewritten for them."""
        return self.data.feedthrough if is_monomial(self.dictionary) and not self.as_given else {}


def _carried(prior: Prior) -> dict[Term, int]:
    """Return the term of each state in a sum, which a map must hand on."""
    assert prior.sums is not None
    for i in prior.sums.members:
        if prior.dictionary.state_term(i) is None:
            name = prior.dictionary.names[i]
            raise KoopnetError(f"a map can only conserve {name} if its basis holds it. Add Monomials(1) to that basis.")
    return {prior.dictionary.state_term(i) or (): i for i in prior.sums.members}
