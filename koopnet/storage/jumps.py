"""A jump process as a header and arrays, and back."""

import math
from dataclasses import replace

import numpy as np

from koopnet.dictionary.product import checked_names
from koopnet.errors import KoopnetError
from koopnet.jumps.process import Fit, Jump, Process, Table, Term, multiplied, within_levels
from koopnet.jumps.written import labels_of
from koopnet.storage.header import DamageError, Entry
from koopnet.storage.parts import REAL, Arrays, Folder, Header, decode_time_unit


def encode_process(process: Process) -> tuple[Header, Arrays]:
    fit = process.fit
    terms = [term for jump in process.jumps + (fit.wider if fit else ()) for term in jump.terms]
    tables = {table: k for k, table in enumerate(dict.fromkeys(table for t in terms for _, table in t.factors))}

    def encoded(term: Term) -> Header:
        factors = [[site, tables[table]] for site, table in term.factors]
        return {"weight": term.weight, "parameter": term.parameter, "factors": factors}

    def listed(jumps: tuple[Jump, ...]) -> list[Header]:
        return [{"change": jump.change, "terms": list(map(encoded, jump.terms))} for jump in jumps]

    header = {
        "variables": [{"name": name, "states": own} for name, own in zip(process.names, process.labels, strict=True)],
        "table_lengths": list(map(len, tables)),
        "jumps": listed(process.jumps),
        "rules": process.rules,
        "time_unit": process.time_unit,
        "fit": fit
        and {
            **{key: getattr(fit, key) for key in ("names", "verdict", "summary", "start", "step")},
            "wider": listed(fit.wider),
            "free": len(fit.covariance),
            "diagnostics": list(fit.diagnostics.items()),
            "log_likelihood": None if math.isnan(fit.log_likelihood) else fit.log_likelihood,
        },
    }
    arrays = {"tables": np.array([value for table in tables for value in table])}
    arrays |= {"values": fit.values, "errors": fit.errors, "covariance": fit.covariance} if fit else {}
    folder = {f"process/{name}": array.astype(REAL) for name, array in arrays.items()}
    return {"kind": "jumps", "model": None, "generator": None, "process": header}, folder


def decode_process(entry: Entry, folder: Folder) -> Process:
    variables = [(item["name"].text(), item["states"]) for item in entry["variables"].items()]
    states = [
        [s.text() if isinstance(s.value, str) else s.whole(-(2**62)) for s in own.items()] for _, own in variables
    ]
    try:
        names = checked_names([name for name, _ in variables])
        space = Process(names, tuple(map(labels_of, names, states)), time_unit=decode_time_unit(entry))
    except KoopnetError as error:
        raise DamageError(str(error).rstrip(".")) from None
    lengths = [item.whole(1) for item in entry["table_lengths"].items()]
    tables = [tuple(part.tolist()) for part in np.split(folder.finite("tables", sum(lengths)), np.cumsum(lengths))[:-1]]
    fit = None if entry["fit"].is_null else _fit(entry["fit"], folder, space, tables)
    jumps = tuple(_jump(item, space, tables, len(fit.names) if fit else 0) for item in entry["jumps"].items())
    if len({jump.change for jump in jumps}) < len(jumps):
        raise entry["jumps"].wrong("jumps with different changes")
    return replace(space, jumps=jumps, rules=_text_pairs(entry["rules"], len(fit.names) if fit else None), fit=fit)


def _text_pairs(entry: Entry, length: int | None = None) -> tuple[tuple[str, str], ...]:
    return tuple((first.text(), second.text()) for first, second in (item.items(2) for item in entry.items(length)))


def _by_site(entry: Entry, space: Process, least: int, most: int) -> tuple[tuple[int, int], ...]:
    pairs = (item.items(2) for item in entry.items())
    found = tuple((site.whole(0, len(space.names) - 1), number.whole(least, most)) for site, number in pairs)
    if not found or [site for site, _ in found] != sorted(dict(found)):
        raise entry.wrong("pairs in rising order of variable")
    return found


def _jump(entry: Entry, space: Process, tables: list[Table], constants: int) -> Jump:
    """The compiled loop checks no index, so a term must be zero wherever its jump would leave the levels."""
    change, terms = _by_site(entry["change"], space, -max(space.levels), max(space.levels)), []
    for item in entry["terms"].items():
        factors = tuple((site, tables[k]) for site, k in _by_site(item["factors"], space, 0, len(tables) - 1))
        fits = all(len(table) == space.levels[site] for site, table in factors)
        if not fits or multiplied(factors, within_levels(change, space.levels)) != factors:
            raise item["factors"].wrong("tables that fit their variables, and keep the jump within the states")
        parameter = item["parameter"].whole(0 if constants else -1, constants - 1)
        terms.append(Term(item["weight"].number(), factors, parameter))
    if not terms or not all(step for _, step in change):
        raise entry.wrong("a jump with terms, and without a step of zero")
    return Jump(change, tuple(terms))


def _fit(entry: Entry, folder: Folder, space: Process, tables: list[Table]) -> Fit:
    names, likelihood = entry["names"].texts(), entry["log_likelihood"]
    free, wider = entry.get("free", len(names)).whole(len(names)), entry.get("wider", []).items()
    covariance = folder.finite("covariance", free, free)
    return Fit(
        names,
        folder.not_negative("values", len(names)),
        folder.not_negative("errors", len(names)) if wider else np.sqrt(np.abs(np.diag(covariance))),
        tuple(_jump(item, space, tables, free) for item in wider),
        covariance,
        entry["verdict"].choice(("trusted", "approximate", "failed")),
        entry["summary"].text(),
        dict(_text_pairs(entry["diagnostics"])),
        math.nan if likelihood.is_null else likelihood.number(),
        tuple(
            item.whole(0, n - 1) for item, n in zip(entry["start"].items(len(space.names)), space.levels, strict=True)
        ),
        entry["step"].positive(),
    )
