"""`koopnet fit`."""

import argparse
import contextlib
import functools
import inspect
import itertools
import os
import warnings
import zipfile
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from koopnet.cli import console, formula, syntax
from koopnet.cli.outputs import check_outputs
from koopnet.errors import KoopnetError, UntimedError, require
from koopnet.progress import BY_INTERRUPT
from koopnet.readers import read
from koopnet.readers.table import Table
from koopnet.storage.archive import HEADER
from koopnet.storage.atomic import path_text, replacing

if TYPE_CHECKING:
    from koopnet.api.model import Model

READING = tuple(inspect.signature(read).parameters)[1:]
FITTING = (
    "stochastic",
    "discrete",
    "conserve",
    "threshold",
    "max_terms",
    "hidden",
    "interpolation",
    "pod",
    "max_bond",
    "cutoff",
    "keep_degree",
    "standardize",
    "seed",
    "progress",
)
# What every installation of matplotlib can write.
IMAGE_FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff", "webp")
# Sharp on a slide.
IMAGE_DPI = 150


def run(options: argparse.Namespace, issued: list[str]) -> None:
    (_fit_jumps if options.jumps else _fit_equations)(options, issued)


def _fit_jumps(options: argparse.Namespace, issued: list[str]) -> None:
    from koopnet.cli import jumps

    _check_outputs(options)
    reading = {keyword: value for keyword in READING if (value := getattr(options, keyword)) is not None}
    process = jumps.fit(options, reading, issued)
    saving = [lambda: process.save(options.save)] if options.save is not None else []
    _each([*saving, lambda: console.result(jumps.printed(process, issued, as_json=options.json))])


@console.interrupt_deferred()
def _fit_equations(options: argparse.Namespace, issued: list[str]) -> None:
    bases = syntax.bases(options.dictionary or [])
    equations = syntax.equations(options.equations)
    _check_outputs(options)
    given = {keyword: value for keyword, value in vars(options).items() if value is not None}
    given["field"] = True if options.pod and options.field is None else options.field
    table, noise = _table(options, {keyword: given[keyword] for keyword in READING if keyword in given}, equations)
    console.describe(table, issued)
    from koopnet.api.fit import fit
    from koopnet.cli import (
        choosing,
        report,
    )  # only now, so that a file is refused without waiting for the numerics to load

    given["pod"] = options.pod or options.field
    names = table.names or tuple(f"a{k + 1}" for k in range(options.pod or 0))
    keywords: dict[str, Any] = {
        "dictionary": syntax.dictionary(bases, names, table.input_names),
        "equations": equations,
        "allow": syntax.term_lists(options.allow, names, "--allow"),
        "forbid": syntax.term_lists(options.forbid, names, "--forbid"),
        "fixed": syntax.fixed(options.fixed, names),
        **{keyword: given[keyword] for keyword in FITTING if keyword in given},
        **noise,
    }
    model, table = choosing.fit_chosen(table, options, lambda own, limit: fit(own, time_limit=limit, **keywords))

    def printed() -> str:
        if options.json:
            return report.as_json(model, issued, table)
        text = formula.with_labels(report.as_text(model, table.time_unit), table.labels)
        return report.joined(text, report.trace(model) if options.trace else "")

    steps = [lambda: console.result(printed())]
    if options.save is not None:
        steps.insert(0, lambda: _save(model, options.save))
    if options.plot is not None:
        steps.append(lambda: _plot(model, table, options.plot))
    _each(steps)


def _table(options: argparse.Namespace, reading: dict[str, Any], equations: str | None) -> tuple[Table, dict[str, Any]]:
    """Read the files, with the columns that a formula names. Also returns the keyword `noise`, if it was given."""
    entries = formula.noise_entries(options.noise or [])
    if entries and equations is None:
        raise KoopnetError("--noise is for the classical fit of a formula, so it needs --equations")
    inputs, deviations = options.inputs or [], formula.deviation_columns(entries)
    if equations is not None:
        choose = functools.partial(formula.choose, equations, inputs, deviations)
        reading = {"replicates": True, "columns": choose} | reading | {"inputs": [*inputs, *deviations]}
    try:
        table = read(options.files, **reading)
    except UntimedError:
        if not options.discrete:
            raise
        table = read(options.files, **reading, dt=1.0)
    except KoopnetError as error:
        for name in (name for name in deviations if f"no column {name!r} for --inputs" in str(error)):
            kinds = ", ".join(formula.NOISE_KINDS)
            raise KoopnetError(f"--noise: {name!r} is neither a number, nor a column, nor one of {kinds}") from None
        raise
    if equations is not None and not entries and options.columns is None:
        table = _with_searched_columns(options, reading, table, equations)
    if equations is not None and options.names is None:
        table = formula.columns_as_runs(table, equations)
    if not entries:
        return table, {}
    table, noise = formula.with_noise(table, entries)
    return table, {"noise": noise}


def _with_searched_columns(options: argparse.Namespace, reading: dict[str, Any], table: Table, text: str) -> Table:
    """Unless the formula describes an experiment, a column that varies and has no equation gets one from the search."""
    with warnings.catch_warnings(), contextlib.suppress(KoopnetError):
        warnings.simplefilter("ignore")
        whole = read(options.files, **{key: value for key, value in reading.items() if key != "columns"})
        varying = {name for x in whole.x for name, own in zip(whole.names, x.T, strict=True) if (own != own[0]).any()}
        names = formula.names_in(text, whole.names + table.input_names)
        steady = np.all([(u == u[0]).all(axis=0) for u in table.u or ()], axis=0)
        per_run = set(itertools.compress(table.input_names, np.atleast_1d(steady))) - set(whole.input_names)
        if not (names.designed or per_run) and names.stated & varying and varying - names.stated:
            return whole
    return table


def _save(model: "Model", path: str) -> None:
    """Save the model. One that Ctrl-C has cut short goes beside an existing file, which may hold a better one."""
    if os.path.exists(path_text(path)) and any(BY_INTERRUPT in warning for warning in model.warnings):
        stem, suffix = os.path.splitext(path)
        console.tell(f"kept {path}, and saved the interrupted fit as {(path := f'{stem}.interrupted{suffix}')}")
    model.save(path)


def _each(steps: list[Callable[[], None]]) -> None:
    """A full disk or a closed pipe must not cost the other results of a long fit."""
    failures: list[Exception] = []
    for step in steps:
        try:
            step()
        except (KoopnetError, BrokenPipeError) as error:
            failures.append(error)
    if mistakes := [str(error) for error in failures if isinstance(error, KoopnetError)]:
        raise KoopnetError(" Also, ".join(mistakes))
    if failures:
        raise failures[0]


def _check_outputs(options: argparse.Namespace) -> None:
    check_outputs(
        {"--save": options.save, "--plot": options.plot}, [*options.files, *filter(None, [options.equations])]
    )
    if options.save is not None and _holds_data(path_text(options.save), options.files):
        raise KoopnetError(
            f"--save would overwrite {options.save}, which looks like data and not like a model file. "
            "Give the model a name of its own, as in --save model.koopnet."
        )
    check_image(options.plot)


def check_image(path: str | None) -> None:
    """Refuse a --plot that cannot be drawn, before the work."""
    if path is not None:
        if _suffix(path) not in IMAGE_FORMATS:
            raise KoopnetError(f"--plot cannot tell a format from {path}. End the name in .png, .pdf or .svg.")
        require("matplotlib", "plot").use("agg")  # no window, whatever the user's settings


def _holds_data(path: str, sources: list[str]) -> bool:
    """In `koopnet fit --save *.csv`, the first of the runs has taken the model's place."""
    if not os.path.isfile(path) or not os.path.getsize(path) or _suffix(path) not in map(_suffix, sources):
        return False
    with (
        contextlib.suppress(OSError, ValueError, NotImplementedError, zipfile.BadZipFile),
        zipfile.ZipFile(path) as old,
    ):
        return HEADER not in old.namelist()
    return True


def _suffix(path: str) -> str:
    return os.path.splitext(path)[1][1:].lower()


def _plot(model: "Model", table: Table, path: str) -> None:
    from koopnet.plot import summary

    write_image(summary(model, table), path)


def write_image(figure: Any, path: str) -> None:
    try:
        with replacing(path) as stream:
            figure.savefig(stream, format=_suffix(path), dpi=IMAGE_DPI)
    finally:
        require("matplotlib.pyplot", "plot").close(figure)
