"""What every format is parsed into, and the choices that the user can make about it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from koopnet.errors import KoopnetError

Key = str | int  # a column's name, or its position counted from 1
Chooser = Callable[[list[str], list[str]], tuple[tuple[Key, ...], tuple[Key, ...]] | None]
# Marks a frame's whole-number index, which counts rows and is no time.
ROW_LABELS = "row labels"
# Marks the columns of a text that are no part of its table.
BESIDE = "beside the table"


def flag(keyword: str) -> str:
    """An option as a message spells it, for the command line and for Python."""
    return f"--{keyword.replace('_', '-')} ({keyword}= in koopnet.read)"


@contextmanager
def damage_named(source: str) -> Iterator[None]:
    """Report a library's failure to decode a file as damage. They raise dozens of kinds of exception for it."""
    try:
        yield
    except (KoopnetError, MemoryError):
        raise
    except Exception as error:
        raise KoopnetError(f"{source} is damaged or cut short ({error}). Save or copy it again") from error


@dataclass(frozen=True)
class Options:
    """The keywords of `read`, checked.

    `run_parts` are several columns that tell the runs apart together.
    `literal` keeps every numeric column not named as time or run, and `dt_unit` is the unit of `dt`, if known.
    `calendar` lets dates be counted in months or years. `choose` is given the titles of the columns and the labels in
    their cells, and returns the variables and the inputs, or None to leave that to the other options.
    """

    time: Key | None = None
    dt: float | None = None
    columns: tuple[Key, ...] | None = None
    inputs: tuple[Key, ...] = ()
    run: Key | None = None
    run_parts: tuple[Key, ...] = ()
    start: float | None = None
    stop: float | None = None
    names: tuple[str, ...] | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: tuple[Key, ...] = ()
    variable: tuple[str, ...] = ()
    transpose: bool | None = None
    header_line: int | None = None
    field: bool | None = False
    replicates: bool = False
    choose: Chooser | None = None
    literal: bool = False
    dt_unit: str = ""
    calendar: bool = True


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
        is_duration: its values are lengths of time, not readings of a clock.
        channel: what the source's settings call it.
        aside: why it is no variable unless it is asked for.
        problem: the error to raise if the column is used.
        doubt: the warning to give if the column is used.
        limits: if some cells are written like "<0.05", the limit in each row of the source, and NaN in the others.
    """

    name: str
    values: np.ndarray
    unit: str = ""
    title: str = ""
    position: int = 0
    is_time: bool = False
    is_duration: bool = False
    channel: str = ""
    aside: str = ""
    problem: str = ""
    doubt: str = ""
    limits: np.ndarray | None = None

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
    def is_empty(self) -> bool:
        return self.is_numeric and bool(np.isnan(self.values[:1]).all() and np.isnan(self.values).all())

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
        origin: the time of sample 0, if the source declares it.
        dt_key: the setting that gave the interval, if it was found in free text.
        dt_doubt: the warning to give if the interval is used.
        breaks: rows at which the source marks a new block.
        blanks: rows before which a blank row or a comment was skipped.
        loose_names: a header with too few names to tell which columns they belong to.
        matrix: the float64 array of which the columns are views, if it may be handed on uncopied.
        snapshots: the field, with time first, for which the one column stands.
        rest: the file's path, if only the head of its text was handed over.
        keeps_empty: a column without values was put there on purpose, as in a data frame.
        is_joined: the columns were recorded apart, so they need not share their rows.
        notes: what was decided, or left out.
        doubts: the notes that also warn.
        hints: what may explain an error, should there be one.
    """

    source: str
    columns: list[Column] = field(default_factory=list)
    family: str = ""
    place: Callable[[int], str] = numbered_row
    dt: float | None = None
    time_unit: str = ""
    origin: float | None = None
    dt_key: str = ""
    dt_doubt: str = ""
    breaks: list[int] = field(default_factory=list)
    blanks: list[int] = field(default_factory=list)
    loose_names: tuple[str, ...] = ()
    matrix: np.ndarray | None = None
    snapshots: np.ndarray | None = None
    rest: str | None = None
    keeps_empty: bool = False
    is_joined: bool = False
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.columns[0].values) if self.columns else 0

    def with_columns(self, columns: list[Column]) -> "Sheet":
        """A sheet of copies of these columns, with an account of its own."""
        copies = [replace(column) for column in columns]
        return replace(self, columns=copies, matrix=None, notes=list(self.notes), doubts=list(self.doubts))

    def keep_rows(self, rows: np.ndarray) -> None:
        """Drop all rows but these, which increase."""
        place = self.place
        for column in self.columns:
            column.values = column.values[rows]
            column.limits = column.limits[rows] if column.limits is not None and not self.is_joined else column.limits
        self.place, self.matrix = lambda row: place(int(rows[row])), None
        self.breaks, self.blanks = (np.searchsorted(rows, marks).tolist() for marks in (self.breaks, self.blanks))

    def renumber(self) -> None:
        """Give the columns that have a position consecutive ones."""
        for position, column in enumerate((column for column in self.columns if column.position), 1):
            column.position = position


def counted(number: int, noun: str) -> str:
    """'1 row', '2 rows'."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


def quoted(text: object, most: int = 60) -> str:
    """A piece of the user's file, short and printable."""
    text = str(text)
    return repr(text if len(text) <= most else text[:most] + "…")
