"""Whether other terms replace polynomials in the finished model, or hidden states replace explicit time."""

from dataclasses import replace

import numpy as np

from koopnet.identify.candidate import Matched, Refined
from koopnet.identify.compare import WORTHWHILE, Choice, finished, validated
from koopnet.identify.nonlinear.search import widened
from koopnet.identify.task import Task
from koopnet.identify.terms.shooting import Validated
from koopnet.identify.validation import Plan


def with_other_terms(task: Task, found: Refined | Matched, plan: Plan) -> Choice:
    """The finished model in the task's own states."""
    zeros = np.zeros(task.data.states)
    if isinstance(found, Matched):
        return Choice(task, finished(found, plan), zeros)
    return either(Choice(task, validated(found, plan), zeros), found, widened(task, found), plan)


def either(first: Choice, plain: Refined, wider: Refined, plan: Plan, done: Validated | None = None) -> Choice:
    """`first`, with the `wider` equations if they explain the data or forecast much better; else with the `plain` ones.

    `done` are the plain ones finished, if that is known.
    """
    moved = np.flatnonzero(first.origins).tolist()
    best = None if wider.fit is plain.fit else replace(first, model=finished(wider, plan, moved))
    if best is not None and best.explains:
        return best
    model = done or finished(plain, plan, moved)
    if best is None and wider.doubts:
        model = replace(model, found=replace(model.refined, doubts=wider.doubts))
    other = replace(first, model=model)
    return best if best is not None and best.useful and best.cost * WORTHWHILE**0.5 < other.cost else other


def told_by_the_clock(choice: Choice) -> bool:
    """Whether explicit time may only spell out a free oscillation: of a lone variable, or by several frequencies."""
    waves = sum(atom.has("time") for atom in choice.model.found.problem.prior.dictionary.atoms)
    return waves > (choice.order > 1)


def size_of(choice: Choice) -> float:
    """The parameters; more than any number, if the forecasts are of no use."""
    return len(choice.model.found.theta) if choice.useful else np.inf
