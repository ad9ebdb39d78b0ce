"""What `--equations` and `--noise` imply for the columns of a table."""

import argparse
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from koopnet.cli.parser import number
from koopnet.dictionary.parsing import IDENTIFIER, NUMBER, Source, leibniz, unquoted
from koopnet.dictionary.statements import blanked, left_side, statements
from koopnet.errors import KoopnetError, listing
from koopnet.readers.table import Table

NOISE_KINDS = ("constant", "relative", "counts")


@dataclass(frozen=True)
class Names:
    """The names in a formula: its `states`, those that are `stated` on any left side, and all that are `mentioned`.

    An `open` formula ends an equation in "+ ...", so that the search may use any column. A `designed` one describes an
    experiment: it has an observation equation, a dose, a limit, each(…), or the first value of a column.
    """

    states: tuple[str, ...]
    stated: frozenset[str]
    mentioned: frozenset[str]
    open: bool
    designed: bool


def names_in(text: str, known: Sequence[str]) -> Names:
    """Find the names in a formula. The `known` ones may hold spaces and signs."""
    source = Source(blanked(Source(text, known)), known)
    listed = list(statements(source))
    given = [(left_side(source, each.spans[0], any_name=False), each.spans[1]) for each in listed if "=" in each.signs]
    lefts = [left for left, _ in given]
    states = [left.name.rstrip("'") for left in lefts if left.kind in ("rate", "next", "implicit")]
    orders = {left.name[:end] for left in lefts for end in range(len(left.name.rstrip("'")), len(left.name) + 1)}
    mentioned = {unquoted(match["stem"]) for match in source.name.finditer(source.text)}
    mentioned |= {match["of"] for match in re.finditer(leibniz(IDENTIFIER), source.text)}
    is_open = "..." in source.text or "…" in source.text
    firsts = [span for left, span in given if left.kind == "at"]
    designed = (
        any(not each.signs or each.signs[0] in ("+=", "-=") for each in listed)
        or any(left.name in known and left.kind in ("value", "at", "limit") for left in lefts)
        or any(not re.fullmatch(rf"\s*-?{NUMBER}\s*", source.text[start:stop]) for start, stop in firsts)
    )
    return Names(tuple(dict.fromkeys(states)), frozenset(orders), frozenset(mentioned), is_open, designed)


def choose(
    text: str, inputs: Sequence[str], deviations: Sequence[str], titles: list[str], labels: list[str]
) -> tuple[tuple[str, ...], tuple[str, ...]] | None:
    """Pick the variables and the inputs among a file's `titles`, or among the `labels` of a long table's rows.

    `inputs` are those that the user named, and `deviations` are further columns to read beside them.
    """
    names = names_in(text, titles)
    if not names.stated.intersection(titles) and names.stated.intersection(labels):
        titles = [*titles, *labels]
    variables = [title for title in titles if title in names.stated]
    others = [title for title in titles if title in names.mentioned - names.stated]
    if names.open:
        return None
    if inputs:
        return (*variables, *others) if variables else (), (*inputs, *deviations)
    return tuple(variables), (*others, *deviations)


def columns_as_runs(table: Table, text: str) -> Table:
    """If a formula has one variable and names no column, make each column a run of that variable."""
    names = names_in(text, table.names + table.input_names)
    folded = {name.casefold() for name in names.mentioned}
    if len(names.states) != 1 or not table.names or any(name.casefold() in folded for name in table.names):
        return table
    (variable,), width = names.states, len(table.names)
    taken = f"each of {listing(table.names)} is a run of" if width > 1 else f"{table.names[0]} is"
    note = f"the formula names no column, so {taken} its variable {variable}"
    limits = {variable: max(table.limits.values())} if table.limits else {}
    if width == 1:
        return replace(table, names=(variable,), limits=limits, notes=(*table.notes, note))
    prefixes = table.labels or [str(k + 1) for k in range(len(table.x))]
    runs = [(k, j) for k, x in enumerate(table.x) for j in range(width) if np.isfinite(x[:, j]).any()]
    return replace(
        table,
        x=[table.x[k][:, [j]] for k, j in runs],
        t=[table.t[k] for k, _ in runs],
        u=table.u and [table.u[k] for k, _ in runs],
        names=(variable,),
        limits=limits,
        labels=tuple(f"{prefixes[k]}, " * (len(table.x) > 1) + table.names[j] for k, j in runs),
        notes=(*table.notes, note),
    )


def with_labels(text: str, labels: Sequence[str]) -> str:
    """Put each run's label beside its constants, which are printed as in "parameter r[3]: 0.2"."""
    if list(labels) == [str(k + 1) for k in range(len(labels))]:
        return text
    named = {str(k + 1): f" ({label})" for k, label in enumerate(labels)}
    return re.sub(r"^parameter [^\n:]+\[(\d+)\](?=:)", lambda m: m[0] + named.get(m[1], ""), text, flags=re.MULTILINE)


def noise_entries(words: Sequence[str]) -> dict[str, float | str]:
    """The values of --noise as {variable: standard deviation or column}. The key "" stands for every variable."""
    entries: dict[str, float | str] = {}
    for name, _, value in (map(str.strip, word.rpartition("=")) for word in words):
        if name in entries or (len(words) > 1 and not name):
            raise KoopnetError(f"--noise takes one of {', '.join(NOISE_KINDS)}, a number, or NAME=VALUE once for each")
        try:
            entries[name] = number(value)
        except argparse.ArgumentTypeError:
            entries[name] = value
    return entries


def deviation_columns(entries: dict[str, float | str]) -> list[str]:
    """The columns of standard deviations that --noise names."""
    texts = (value for name, value in entries.items() if isinstance(value, str) and (name or value not in NOISE_KINDS))
    return list(dict.fromkeys(texts))


def with_noise(table: Table, entries: dict[str, float | str]) -> tuple[Table, Any]:
    """Split off the columns of standard deviations, which were read as the last inputs. Returns `fit`'s noise too."""
    if not (columns := deviation_columns(entries)):
        return table, entries.get("", entries)
    each = dict.fromkeys(table.names, entries[""]) if "" in entries else entries
    if each.keys() != set(table.names):
        raise KoopnetError(f"--noise needs a column or a number for each of {listing(table.names)}, and for no other")
    assert table.u is not None
    kept = len(table.input_names) - len(columns)

    def deviations(u: np.ndarray, value: float | str) -> np.ndarray:
        return u[:, kept + columns.index(value)] if isinstance(value, str) else np.full(len(u), value)

    noise = [np.column_stack([deviations(u, each[name]) for name in table.names]) for u in table.u]
    inputs = [u[:, :kept] for u in table.u] if kept else None
    note = f"standard deviations of the noise: {listing(table.input_names[kept:])}"
    return replace(table, u=inputs, input_names=table.input_names[:kept], notes=(*table.notes, note)), noise
