"""The stored form of a classical fit: its formula, its data and its parameters, from which all else follows again."""

import math
from collections.abc import Iterable

import numpy as np

from koopnet.dictionary.design import Event, Formula, Unknown
from koopnet.dictionary.expressions import Expression
from koopnet.dictionary.parsing import Source
from koopnet.dynamics.inputs import Interpolation
from koopnet.errors import KoopnetError
from koopnet.experiments.estimates import Estimates
from koopnet.experiments.experiment import Experiment
from koopnet.experiments.noise import LAWS
from koopnet.fitted.result import Result
from koopnet.storage.expressions import decode_expressions, encode_expression
from koopnet.storage.header import DamageError, Entry
from koopnet.storage.parts import Arrays, Folder, Header


def encode_experiment(estimates: Estimates) -> tuple[Header, Arrays]:
    experiment, formula = estimates.experiment, estimates.experiment.formula

    def events(listed: Iterable[Event]) -> list[Header]:
        return [{"state": i, "time": time, "amount": [encode_expression(amount)]} for i, time, amount in listed]

    def bound(value: float) -> float | None:
        return float(value) if math.isfinite(value) else None

    header = {
        "unknowns": [
            {"name": own.name, "low": bound(own.low), "high": bound(own.high), "each": own.each}
            for own in formula.unknowns
        ],
        "equations": [encode_expression(formula.outputs.get(i, side)) for i, side in enumerate(formula.sides)],
        "first_values": events(formula.initial),
        "first_rows_only": formula.first_rows_only,
        "doses": events(formula.doses),
        "derived": [{"name": name, "value": [encode_expression(own)]} for name, own in formula.derived.items()],
        "orders": [list(pair) for pair in formula.orders],
        "noise": [
            {"law": law, "variance": int(group), "limit": formula.limits.get(i)}
            for i, (law, group) in enumerate(zip(experiment.laws, experiment.groups, strict=True))
        ],
        "rows": np.bincount(experiment.run).tolist(),
        "ignored": [list(place) for place in experiment.ignored],
        "parameters": len(estimates.values),
        "inflation": float(estimates.inflation),
    }
    arrays = {name: getattr(experiment, name) for name in ("times", "measured", "inputs", "deviations")}
    return header, {
        f"experiment_{name}": own
        for name, own in (arrays | {"estimates": np.array([estimates.values, estimates.units])}).items()
    }


def _formula(entry: Entry, result: Result) -> Formula:
    field = result.field
    unknowns = tuple(
        Unknown(
            item["name"].text(),
            0,
            low=-math.inf if item["low"].is_null else item["low"].number(),
            high=math.inf if item["high"].is_null else item["high"].number(),
            each=item["each"].flag(),
        )
        for item in entry["unknowns"].items()
    )

    def expressions(listed: Entry, count: int, barred: Iterable[int]) -> list[Expression]:
        found = decode_expressions(listed, len(field.dictionary.names), len(unknowns))
        if len(found) != count or not frozenset(barred).isdisjoint(v for own in found for v in own.variables):
            raise listed.wrong(f"a list of {count} expressions of the variables on which they may depend")
        return found

    def events(listed: Entry) -> Iterable[Event]:
        for item in listed.items():
            if (state := item["state"].whole(0, field.states - 1)) in result.outputs:
                raise item["state"].wrong("a state that has a rate")
            yield Event(state, item["time"].number(), *expressions(item["amount"], 1, range(field.states)))

    sides, every = expressions(entry["equations"], field.states, result.outputs), range(len(field.dictionary.names))
    orders = [[end.whole(0, len(unknowns) - 1) for end in pair.items(2)] for pair in entry["orders"].items()]
    limits = [item["limit"] for item in entry["noise"].items(field.states)]
    return Formula(
        Source(""),
        field.names,
        field.input_names,
        tuple(sides),
        frozenset(),
        frozenset(range(field.states)),
        unknowns,
        bool(field.step),
        tuple(events(entry["first_values"])),
        tuple(events(entry["doses"])),
        derived={item["name"].text(): expressions(item["value"], 1, every)[0] for item in entry["derived"].items()},
        outputs={i: sides[i] for i in result.outputs},
        orders=tuple((first, second) for first, second in orders),
        limits={i: limit.number() for i, limit in enumerate(limits) if not limit.is_null},
        first_rows_only=entry["first_rows_only"].flag(),
    )


def decode_experiment(entry: Entry, arrays: Folder, result: Result) -> Estimates:
    field, lengths = result.field, [item.whole(1) for item in entry["rows"].items()]
    noise, rows = entry["noise"].items(field.states), sum(lengths)
    times = arrays.finite("experiment_times", rows)
    experiment = Experiment(
        _formula(entry, result),
        np.repeat(np.arange(len(lengths)), lengths),
        times,
        arrays.unchecked("experiment_measured", rows, field.states),
        arrays.finite("experiment_inputs", rows, field.inputs),
        result.interpolation or (Interpolation(),) * field.inputs,
        tuple(item["law"].choice(LAWS) for item in noise),
        arrays.not_negative("experiment_deviations", rows, field.states, finite=False),
        tuple(item["variance"].whole(-1, field.states) for item in noise),
        tuple(result.measured),
        field.step,
        tuple(
            (row.whole(0, rows - 1), column.whole(0, field.states - 1))
            for row, column in (item.items(2) for item in entry["ignored"].items())
        ),
    )
    values, units = arrays.finite("experiment_estimates", 2, entry["parameters"].whole())
    ordered = (np.diff(times) >= 0) | (np.diff(experiment.run) > 0)
    try:
        sound = len(experiment.seen[0]) and ordered.all() and (units > 0).all() and len(experiment.names) == len(values)
    except KoopnetError:
        sound = False
    if not sound:
        raise DamageError("the experiment's rows, times and parameters do not belong together")
    return Estimates(experiment, values, units, entry["inflation"].positive())
