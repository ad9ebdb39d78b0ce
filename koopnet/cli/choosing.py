"""Choosing the columns, the inputs and the start of a record, where a fit of the whole table falls short."""

import argparse
import shlex
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from koopnet.api.model import Model
from koopnet.api.records import result_of
from koopnet.cli import console
from koopnet.data import signals
from koopnet.data.signals import Finding
from koopnet.errors import KoopnetError
from koopnet.fitted.result import VERDICTS
from koopnet.readers.table import Table

# With any of these flags the user has named the variables, or the data are no sampled flow.
SETTLING = (
    "columns",
    "names",
    "equations",
    "dictionary",
    "allow",
    "forbid",
    "fixed",
    "conserve",
    "stochastic",
    "discrete",
)


@dataclass(frozen=True)
class Choice:
    """The columns that are left out or made inputs, and perhaps a later start with its reason."""

    findings: tuple[Finding, ...] = ()
    start: tuple[float, str] | None = None

    def applied(self, table: Table) -> Table:
        """The table under this choice, with an account of it as its last notes."""
        if self == Choice():
            return table
        kept = [k for k, name in enumerate(table.names) if name not in {each.name for each in self.findings}]
        moved = [table.names.index(each.name) for each in self.findings if each.is_input]
        names, inputs = [table.names[k] for k in kept], [*table.input_names, *(table.names[k] for k in moved)]
        rows = [slice(np.searchsorted(t, self.start[0]) if self.start else 0, None) for t in table.t]
        given = table.u or [x[:, :0] for x in table.x]
        notes = [
            f"{'took' if f.is_input else 'left out'} {f.name}{' as an input' * f.is_input}: {f.reason}"
            for f in self.findings
        ]
        repeat = _flag("columns", names) + _flag("inputs", inputs) * bool(moved)
        if self.start:
            notes.append(f"left out the rows before t = {self.start[0]}: {self.start[1]}")
            repeat += f" --start {self.start[0]}"
        return replace(
            table,
            x=[x[own][:, kept] for x, own in zip(table.x, rows, strict=True)],
            t=[t[own] for t, own in zip(table.t, rows, strict=True)],
            u=[np.hstack([u, x[:, moved]])[own] for x, u, own in zip(table.x, given, rows, strict=True)]
            if inputs
            else None,
            names=tuple(names),
            input_names=tuple(inputs),
            notes=(
                *table.notes,
                *notes,
                f"to repeat this choice:{repeat}",
                f"to undo it:{_flag('columns', list(table.names))}",
            ),
        )


def _flag(keyword: str, names: list[str]) -> str:
    cells = ('"' + name.replace('"', '""') + '"' if "," in name or '"' in name else name for name in names)
    return f" --{keyword}{'=' if names and names[0].startswith('-') else ' '}{shlex.quote(','.join(cells))}"


@dataclass(frozen=True)
class _Attempt:
    """The fit under one choice, or the error that ended it, with the warnings that are held back until one is kept."""

    table: Table
    outcome: Model | KoopnetError
    warned: list[warnings.WarningMessage]

    @property
    def grade(self) -> tuple[int, float]:
        """The verdict's place among `VERDICTS`, and its error. Less is better."""
        verdict = result_of(self.outcome).verdict if isinstance(self.outcome, Model) else None
        return (VERDICTS.index(verdict.word), verdict.error) if verdict else (len(VERDICTS), np.inf)

    @property
    def is_final(self) -> bool:
        return not self.grade[0] or (isinstance(self.outcome, Model) and "stopped" in self.outcome.diagnostics)


def fit_chosen(
    table: Table, options: argparse.Namespace, fit: Callable[[Table, float | None], Model]
) -> tuple[Model, Table]:
    """Fit the table, or the part of it that has equations. `fit` takes a table and a time limit.

    Columns that are no states are left out if that is certain, or else if the whole table is not trusted. A later start
    and a driving column make any forecast easier, so they are tried last, and kept only if they do much better.
    """
    if not table.names or options.pod or any(getattr(options, flag) for flag in SETTLING):
        return fit(table, options.time_limit), table
    began = time.monotonic()

    def attempt(choice: Choice) -> _Attempt:
        own, limit = choice.applied(table), options.time_limit
        if choice != Choice():
            console.tell(f"trying{own.notes[-2].partition(':')[2]}")
            limit = limit and max(limit - (time.monotonic() - began), limit / 10)
        with warnings.catch_warnings(record=True) as warned:
            try:
                return _Attempt(own, fit(own, limit), warned)
            except KoopnetError as error:
                return _Attempt(own, error, warned)

    choice = Choice(tuple(signals.findings(table.t, table.x, table.names)))
    is_certain = any(each.certain for each in choice.findings)
    best = attempt(choice if is_certain else Choice())
    if choice.findings and not is_certain and not best.is_final:
        best = min(attempt(choice), best, key=lambda each: each.grade[0])
    if not best.is_final and (further := _further(choice, table, options, best.grade[1])):
        other = attempt(further)
        needed = 0.0 if further.start else best.grade[1] / 2  # a transient may be what determines the equations
        best = other if other.grade < (best.grade[0], needed) else best
    for note in best.table.notes[len(table.notes) :]:
        console.tell(note)
    for warning in best.warned:
        warnings.warn(warning.message, stacklevel=1)
    if isinstance(best.outcome, KoopnetError):
        raise best.outcome
    return best.outcome, best.table


def _further(choice: Choice, table: Table, options: argparse.Namespace, error: float) -> Choice | None:
    """The choice with the columns that drive the others as inputs, or else with a later start."""
    own = choice.applied(table)
    if own.input_names:
        return None
    if not error < signals.POOR_FORECAST and (found := signals.drivers(own.t[0], own.x[0], own.names)):
        return Choice((*choice.findings, *found))
    start = signals.late_start(own.t[0], own.x[0]) if len(own.t) == 1 and options.start is None else None
    return start and replace(choice, start=start)
