"""The labels of runs: several columns joined into one, and what each run is called."""

from dataclasses import replace

import numpy as np

from koopnet import naming
from koopnet.readers.assembly import roles
from koopnet.readers.assembly.source import Source
from koopnet.readers.columns.sheet import Column, Options, Sheet

_PART_OF_LABEL = "it tells the runs apart"


def join_labels(sheet: Sheet, options: Options) -> tuple[Sheet, Options]:
    """If several columns tell the runs apart, add one column that holds their values together."""
    keys = options.run_parts
    if not keys:
        return sheet, options
    if roles.has(sheet, [title := ", ".join(map(str, keys))]) or roles.has(sheet, [title := title.replace(", ", ",")]):
        return sheet, replace(options, run=title)  # one title with a comma, which the command line has split
    parts = [roles.find(sheet, key, "run") for key in keys]
    texts = []
    for part in parts:
        codes = roles.run_codes(part)
        texts.append(np.array([_text(part, row) for row in np.unique(codes, return_index=True)[1]])[codes])
        part.aside = _PART_OF_LABEL
    name = " and ".join(part.name or part.label for part in parts)
    sheet.columns.append(Column(name, np.array([", ".join(row) for row in zip(*texts, strict=True)], dtype=object)))
    return sheet, replace(options, run=name)


def _text(column: Column, row: int) -> str:
    return f"{column.values[row]:.15g}" if column.is_numeric else naming.tidy(column.values[row])


def run_labels(sources: list[Source]) -> tuple[str, ...]:
    """Each run's label, its values in the unused columns that change only between runs, and its source if needed."""
    labels = []
    for source in sources:
        starts = [int(run.rows.min()) for run in source.runs]
        columns = [] if source.label is None else [source.label]
        if len(starts) > len({_text(column, row) for column in columns for row in starts}) and len(starts) > 1:
            unused = (c for c in source.sheet.columns if c not in (source.time, *source.variables))
            columns = [c for c in unused if c is source.label or _differs_only_between(c, source)]
        origin = [source.sheet.source] * (len(sources) > 1)
        labels += [", ".join([*origin, *(_text(column, row) for column in columns)]) for row in starts]
    return tuple(labels) if len(set(labels)) == len(labels) and all(labels) else ()


def _differs_only_between(column: Column, source: Source) -> bool:
    values = [column.values[run.rows] for run in source.runs]
    is_constant = column.aside != _PART_OF_LABEL and all((own == own[0]).all() for own in values)
    return is_constant and any(own[0] != values[0][0] for own in values)
