"""What every format is parsed into, and the choices that the user can make about it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

Key = str | int  # a column's name, or its position counted from 1
# Marks a frame's whole-number index, which counts rows and is no time.
ROW_LABELS = "row labels"


def flag(keyword: str) -> str:
    """An option as a message spells it, for the command line and for Python."""
    return f"--{keyword} ({keyword}= in koopnet.read)"


@dataclass(frozen=True)
class Options:
    """The keywords of `read`, checked. `literal` keeps every numeric column not named as time or run."""

    time: Key | None = None
    dt: float | None = None
    columns: tuple[Key, ...] | None = None
    inputs: tuple[Key, ...] = ()
    run: Key | None = None
    start: float | None = None
    stop: float | None = None
    names: tuple[str, ...] | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: tuple[Key, ...] = ()
    variable: tuple[str, ...] = ()
    transpose: bool | None = None
    literal: bool = False


@dataclass(eq=False)
class Column:
    """One column as the source has it.

    Attributes:
        name: the name without its unit; empty if there is none.
        values: float64, datetime64, timedelta64, or objects for text (None where empty).
        unit: the declared unit, if any.
        title: the name as it was written.
        position: its place in the source, from 1; 0 for an index or a separate vector of times.
        is_time: the format says that these are the times.
        aside: why it is no variable unless it is asked for.
        problem: the error to raise if the column is used.
        doubt: the warning to give if the column is used.
    """

    name: str
    values: np.ndarray
    unit: str = ""
    title: str = ""
    position: int = 0
    is_time: bool = False
    aside: str = ""
    problem: str = ""
    doubt: str = ""

    @property
    def label(self) -> str:
        """The column as a message calls it."""
        if self.name:
            return f"column '{self.name}'" if self.position else f"'{self.name}'"
        return f"column {self.position}" if self.position else "the index"

    @property
    def is_numeric(self) -> bool:
        return self.values.dtype.kind == "f"

    @property
    def is_dated(self) -> bool:
        return self.values.dtype.kind in "mM"


def numbered_row(row: int) -> str:
    return f"row {row + 1}"


@dataclass(eq=False)
class Sheet:
    """One rectangle of data, before any column has been given a role.

    Attributes:
        source: the file or frame, as messages call it.
        family: what the account calls it, if it is one of several like runs of a variable.
        columns: those with a position first, in order.
        place: where a row is in the source.
        dt: the sampling interval that the source declares.
        time_unit: the unit of that interval.
        breaks: rows at which the source marks a new block.
        blanks: rows before which a blank row or a comment was skipped.
        loose_names: a header with too few names to tell which columns they belong to.
        matrix: the float64 array of which the columns are views, if it may be handed on uncopied.
        rest: the file's path, if only the head of its text was handed over.
        notes: what was decided, or left out.
        doubts: the notes that also warn.
    """

    source: str
    columns: list[Column] = field(default_factory=list)
    family: str = ""
    place: Callable[[int], str] = numbered_row
    dt: float | None = None
    time_unit: str = ""
    breaks: list[int] = field(default_factory=list)
    blanks: list[int] = field(default_factory=list)
    loose_names: tuple[str, ...] = ()
    matrix: np.ndarray | None = None
    rest: str | None = None
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.columns[0].values) if self.columns else 0


def counted(number: int, noun: str) -> str:
    """'1 row', '2 rows'."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


def quoted(text: object, most: int = 60) -> str:
    """A piece of the user's file, short and printable."""
    text = str(text)
    return repr(text if len(text) <= most else text[:most] + "…")
