"""A formula that has been read: equations, unknown constants, and the design of the experiment."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from koopnet.dictionary.expressions import Expression, constant
from koopnet.dictionary.parsing import Source


@dataclass
class Unknown:
    """A constant to be fitted, where it first stands, and what the user said of it, such as that `each` run has one."""

    name: str
    at: int
    guess: float | None = None
    low: float = -math.inf
    high: float = math.inf
    each: bool = False


class Event(NamedTuple):
    """An amount that a state has at a time, or that is added to it then."""

    state: int
    time: float
    amount: Expression


@dataclass(frozen=True, eq=False)
class Formula:
    """Variable k of the expressions is the k-th of the states, the inputs and any further symbols.

    Attributes:
        states: the data's columns, and then whatever else has an equation.
        sides: each state's rate, or in a `discrete` formula its next value; zero for one of the `outputs`.
        open: the states whose equations end in "+ ...", or that have none.
        stated: the states whose equation is written or goes without saying.
        unknowns: by the index of their constant.
        initial, doses: the first values, and what is added later.
        unused: the definitions that depend on variables, and that no equation needs; each with its place.
        derived: the named quantities that are functions of the unknowns.
        outputs: the observation equations, by column.
        orders: the pairs of unknowns of which the first is at most the second.
        limits: by column, the limit of detection.
        first_rows_only: whether a first value holds only for the runs whose first row is at its time.
    """

    source: Source
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    sides: tuple[Expression, ...]
    open: frozenset[int]
    stated: frozenset[int]
    unknowns: tuple[Unknown, ...]
    discrete: bool
    initial: tuple[Event, ...] = ()
    doses: tuple[Event, ...] = ()
    unused: Mapping[str, tuple[Expression, int]] = field(default_factory=dict)
    derived: Mapping[str, Expression] = field(default_factory=dict)
    outputs: Mapping[int, Expression] = field(default_factory=dict)
    orders: tuple[tuple[int, int], ...] = ()
    limits: Mapping[int, float] = field(default_factory=dict)
    first_rows_only: bool = False

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """All that the measured values depend on."""
        return (*self.sides, *self.outputs.values(), *(event.amount for event in self.initial + self.doses))

    @property
    def varies(self) -> bool:
        """Whether some unknown has a value for each run."""
        return any(unknown.each for unknown in self.unknowns)

    def mapped(self, change: Callable[[Expression], Expression]) -> "Formula":
        """Return the formula with `change` applied to each whole expression."""
        return replace(
            self,
            sides=tuple(map(change, self.sides)),
            initial=tuple(event._replace(amount=change(event.amount)) for event in self.initial),
            doses=tuple(event._replace(amount=change(event.amount)) for event in self.doses),
            derived={name: change(own) for name, own in self.derived.items()},
            outputs={i: change(own) for i, own in self.outputs.items()},
        )

    def substituted(self, index: int, value: Expression) -> "Formula":
        """Replace one unknown by a function of the others, which makes it a derived quantity."""
        indices = [k - (k > index) for k in range(len(self.unknowns))]
        return replace(
            self,
            unknowns=self.unknowns[:index] + self.unknowns[index + 1 :],
            derived={**self.derived, self.unknowns[index].name: value},
            orders=tuple((indices[low], indices[high]) for low, high in self.orders),
        ).mapped(lambda node: node.mapped(lambda part: value if part == constant(index) else part).renumbered(indices))

    def drivers(self, states: set[int]) -> set[int]:
        """Return these states, and those whose written terms reach them."""
        reads = [self.outputs.get(i, side).variables for i, side in enumerate(self.sides)]
        while more := {v for i in states for v in reads[i] if v < len(self.states)} - states:
            states = states | more
        return states

    def start(self, first_row: float, slack: float) -> tuple[float, list[Event]]:
        """Return the time at which a run starts, and its first values: the latest that do not follow its first row.

        Times that differ by less than `slack` count as one.
        """
        earliest = first_row - slack if self.first_rows_only else -math.inf
        if times := [event.time for event in self.initial if earliest <= event.time <= first_row + slack]:
            time, given = max(times), [event for event in self.initial if event.time == max(times)]
        else:
            time, given = min([first_row, *(dose.time for dose in self.doses)]), []
        return first_row if time > first_row - slack else time, given
