"""The stored form of a model's equations, and of what its fit found."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from koopnet.dictionary.expressions import Expression
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import Term
from koopnet.dynamics.field import Field
from koopnet.dynamics.inputs import KINDS, Interpolation
from koopnet.dynamics.polynomials import Polynomial, is_monomial
from koopnet.fitted.parametric import Parametric
from koopnet.fitted.result import VERDICTS, Evidence, Invariant, Parameter, Record, Result, Verdict
from koopnet.statespace.model.measurement import Growth
from koopnet.storage.experiment import decode_experiment, encode_experiment
from koopnet.storage.expressions import decode_expressions, encode_expression
from koopnet.storage.fields import encode_pod
from koopnet.storage.generator import encode_estimate
from koopnet.storage.header import DamageError, Entry
from koopnet.storage.own import Supply
from koopnet.storage.parts import (
    Arrays,
    Folder,
    Header,
    decode_dictionary,
    decode_term,
    decode_terms,
    decode_time_unit,
    encode_dictionary,
    encode_term,
    under,
)


def decode_model(entry: Entry, arrays: Folder, supply: Supply) -> Result:
    dictionary = decode_dictionary(entry["variables"], supply)
    shape = dictionary.shape
    dictionary = dictionary.with_atoms(decode_expressions(entry.get("atoms", []), len(shape)))
    states, atoms = len(shape) - entry["inputs"].whole(0, len(shape) - 1), len(dictionary.atoms)
    terms = decode_terms(entry["terms"], shape, atoms)
    field = Field(dictionary, terms, arrays.finite("weights", states, len(terms)), entry.get("step", 0).not_negative())
    return Result(
        field,
        errors=arrays.unchecked("standard_errors", states, len(terms)) if entry["has_standard_errors"].flag() else None,
        noise=arrays.unchecked("noise", states) if entry["has_noise"].flag() else None,
        scale=arrays.positive("scale", states) if entry["has_scale"].flag() else None,
        warnings=entry["warnings"].texts(),
        time_unit=decode_time_unit(entry),
        diffusion=None if entry["diffusion"].is_null else _diffusion(entry["diffusion"], shape, states, atoms),
        invariants=tuple(_invariant(item, states) for item in entry.get("invariants", []).items()),
        parameters=_parameters(entry.get("parameters", []), arrays),
        parametric=None if entry.get("parametric", None).is_null else _parametric(entry["parametric"], arrays, field),
    )


def _encode_parametric(parametric: Parametric) -> Header:
    return {
        "constants": list(parametric.names),
        "atoms": [encode_expression(atom) for atom in parametric.equations.dictionary.atoms],
        "terms": [encode_term(term) for term in parametric.equations.terms],
        "columns": parametric.spread.shape[1],
        "undetermined": np.flatnonzero(parametric.undetermined).tolist(),
        "outputs": _encode_outputs(parametric.outputs or {}),
    }


def _parametric(entry: Entry, arrays: Folder, field: Field) -> Parametric:
    names, shape = entry["constants"].texts(), field.dictionary.shape
    dictionary = field.dictionary.with_atoms(decode_expressions(entry["atoms"], len(shape), len(names)))
    terms = decode_terms(entry["terms"], shape, len(dictionary.atoms))
    weights = arrays.finite("symbolic_weights", field.states, len(terms))
    count = int(np.count_nonzero(weights)) + len(names)
    return Parametric(
        Field(dictionary, terms, weights, field.step),
        arrays.finite("constants", len(names)),
        names,
        arrays.finite("spread", count, entry["columns"].whole()),
        np.isin(np.arange(count), [item.whole(0, count - 1) for item in entry["undetermined"].items()]),
        _outputs(entry["outputs"], field, len(names)) or None,
    )


def _encode_outputs(outputs: Mapping[int, Expression]) -> Header:
    return {"states": [int(i) for i in outputs], "equations": [encode_expression(own) for own in outputs.values()]}


def _outputs(entry: Entry, field: Field, constants: int = 0) -> dict[int, Expression]:
    states = [item.whole(0, field.states - 1) for item in entry["states"].items()]
    found = decode_expressions(entry["equations"], len(field.dictionary.names), constants)
    if len(found) != len(set(states)) or len(states) != len(found) or any(own.variables & {*states} for own in found):
        raise entry.wrong("distinct states, each with a function of the others")
    return dict(zip(states, found, strict=True))


def _invariant(entry: Entry, states: int) -> Invariant:
    members = [item.whole(0, states - 1) for item in entry["states"].items()]
    weights = [item.number() for item in entry["weights"].items(len(members))]
    return Invariant(dict(zip(members, weights, strict=True)), *(item.number() for item in entry["totals"].items(2)))


def _parameters(entry: Entry, arrays: Folder) -> tuple[Parameter, ...]:
    if len(set(names := entry.texts())) < len(names):
        raise entry.wrong("a list of distinct names")
    numbers = arrays.unchecked("parameters", len(names), 2) if names else np.zeros((0, 2))
    if not np.isfinite(numbers[:, 0]).all() or (numbers[:, 1] < 0).any():
        raise DamageError(f"{arrays.name}/parameters holds a value that is not finite, or a negative error")
    return tuple(Parameter(name, *pair) for name, pair in zip(names, numbers.tolist(), strict=True))


def with_observation(result: Result, entry: Entry, arrays: Folder) -> Result:
    """How the states and inputs were seen, and what estimating the states of other data takes."""
    field, states = result.field, range(result.field.states)
    hidden = [item.whole(0, field.states - 1) for item in entry["hidden"].items()]
    if hidden != sorted(set(hidden)) or len(hidden) == field.states:
        raise entry["hidden"].wrong("a rising list that leaves a measured state")
    listed = entry["interpolation"]
    interpolation = tuple(
        Interpolation(item["kind"].choice(KINDS), item["dead_time"].not_negative())
        for item in listed.items() and listed.items(field.inputs)
    )
    if entry["record"].is_null and hidden:
        raise entry["record"].wrong("an object, since there are hidden states")
    if not entry["record"].is_null and result.scale is None:
        raise entry["has_scale"].wrong("true, since there is a record")
    measured, inputs = set(states) - set(hidden), range(field.states, field.states + field.inputs)
    dependent = {item["state"].whole() for item in entry["relations"].items()}
    sensors = _polynomials(entry["sensors"], field.dictionary, states, inputs)
    if any(sum(power for _, power in term) > 1 for added in sensors.values() for term in added):
        raise entry["sensors"].wrong("offsets and multiples of the inputs")
    return replace(
        result,
        hidden=tuple(hidden),
        interpolation=interpolation,
        sensors=sensors,
        outputs=_outputs(entry.get("outputs", _encode_outputs({})), field),
        relations=_polynomials(entry["relations"], field.dictionary, measured, {*states, *inputs} - dependent),
        record=None if entry["record"].is_null else _record(entry["record"], arrays, field),
    )


def _polynomials(
    entry: Entry, dictionary: Dictionary, states: Collection[int], variables: Collection[int]
) -> dict[int, Polynomial]:
    """For some of `states`, a polynomial in `variables`."""
    found: dict[int, Polynomial] = {}
    monomial = is_monomial(dictionary.with_atoms(()))
    for item in entry.items():
        if (state := item["state"].whole()) not in states or state in found:
            raise item["state"].wrong("a state that can have such a polynomial, listed once")
        terms = decode_terms(item["terms"], dictionary.shape)
        if terms and not monomial:
            raise item["terms"].wrong("empty unless all bases are monomials")
        if any(variable not in variables for term in terms for variable, _ in term):
            raise item["terms"].wrong("terms of the variables on which it may depend")
        found[state] = {term: w.number() for term, w in zip(terms, item["weights"].items(len(terms)), strict=True)}
    return found


def _record(entry: Entry, arrays: Folder, field: Field) -> Record:
    rows = entry["rows"].whole(1)
    return Record(
        states=arrays.finite("record_states", rows, field.states),
        inputs=arrays.finite("record_inputs", rows, field.inputs),
        dt=entry["dt"].positive(),
        moves=arrays.not_negative("record_moves", field.states),
        variances=arrays.not_negative("record_variances", 2, field.states),
        growth=tuple(
            Growth(law["power"].whole(0, 2), law["floor"].not_negative(), law["level"].positive())
            for law in entry["growth"].items(field.states)
        ),
        stretch=entry["stretch"].not_negative(),
    )


def with_judgement(result: Result, entry: Entry, arrays: Folder) -> Result:
    """The verdict, the codes of the warnings, the trace of the search, the likelihood, and any classical fit."""
    if len(codes := entry["codes"].texts()) > len(result.warnings):
        raise entry["codes"].wrong("a list no longer than the warnings")
    verdict = None
    if not entry["verdict"].is_null:
        verdict = Verdict(entry["verdict"].choice(VERDICTS), *arrays.not_negative("verdict", 4, finite=False).tolist())
        verdict = replace(verdict, basis=entry.get("verdict_basis", "").text())
    if not (own := entry.get("evidence", None)).is_null:
        counts = own["parameters"].whole(), own["values"].whole(1)
        result = replace(result, evidence=Evidence(own["log_likelihood"].number(), *counts))
    if not entry.get("experiment", None).is_null:
        result = replace(result, estimates=decode_experiment(entry["experiment"], arrays, result))
    notes = entry.get("notes", []).texts()
    return replace(result, verdict=verdict, codes=codes, trace=entry["trace"].texts(), notes=notes)


def _diffusion(entry: Entry, shape: Sequence[int], states: int, atoms: int) -> dict[tuple[int, int, Term], float]:
    weights = {}
    for item in entry.items():
        row = item["row"].whole(0, states - 1)
        key = (row, item["column"].whole(row, states - 1), decode_term(item["term"], shape, atoms))
        if key in weights:
            raise item.wrong("listed once")
        weights[key] = item["weight"].number()
    return weights


def encode_model(result: Result) -> tuple[Header, Arrays]:
    field, estimate = result.field, result.estimate
    generator, arrays = (None, {}) if estimate is None else encode_estimate(estimate)
    optional = {"standard_errors": result.errors, "noise": result.noise, "scale": result.scale}
    own_arrays = {"weights": field.weights} | {name: array for name, array in optional.items() if array is not None}
    if (verdict := result.verdict) is not None:  # an array, since JSON has no NaN
        own_arrays["verdict"] = np.array([verdict.error, verdict.horizon, verdict.linear, verdict.constant], float)
    if (record := result.record) is not None:
        own_arrays |= {f"record_{name}": getattr(record, name) for name in ("states", "inputs", "moves", "variances")}
    if result.parameters:
        own_arrays["parameters"] = np.array([[each.value, each.error] for each in result.parameters], float)
    if (parametric := result.parametric) is not None:
        own_arrays |= {"symbolic_weights": parametric.equations.weights, "constants": parametric.constants}
        own_arrays["spread"] = parametric.spread
    experiment, data = (None, {}) if result.estimates is None else encode_experiment(result.estimates)
    evidence = None
    if result.evidence and np.isfinite(result.evidence.log_likelihood):
        evidence = dict(zip(("log_likelihood", "parameters", "values"), result.evidence, strict=True))
    diffusion = None
    if result.diffusion is not None:
        diffusion = [
            {"row": int(i), "column": int(j), "term": encode_term(term), "weight": float(weight)}
            for (i, j, term), weight in result.diffusion.items()
        ]
    model = {
        "variables": encode_dictionary(field.dictionary, None if estimate is None else estimate.standard),
        "inputs": field.inputs,
        "step": float(field.step),
        "atoms": [encode_expression(atom) for atom in field.dictionary.atoms],
        "parameters": [each.name for each in result.parameters],
        "terms": [encode_term(term) for term in field.terms],
        **{f"has_{name}": array is not None for name, array in optional.items()},
        "diffusion": diffusion,
        "warnings": list(result.warnings),
        "no_generator": result.absence if estimate is None else None,
        "time_unit": result.time_unit,
        "codes": list(result.codes),
        "trace": list(result.trace),
        "hidden": [int(state) for state in result.hidden],
        "interpolation": [{"kind": how.kind, "dead_time": float(how.dead_time)} for how in result.interpolation],
        "sensors": _encode_polynomials(result.sensors),
        "invariants": [
            {"states": list(each.weights), "weights": list(each.weights.values()), "totals": [each.low, each.high]}
            for each in result.invariants
        ],
        "relations": _encode_polynomials(result.relations),
        "verdict": None if verdict is None else verdict.word,
        "verdict_basis": "" if verdict is None else verdict.basis,
        "outputs": _encode_outputs(result.outputs),
        "evidence": evidence,
        "notes": list(result.notes),
        "experiment": experiment,
        "parametric": None if parametric is None else _encode_parametric(parametric),
        "record": None if record is None else _encode_record(record),
    }
    pod, pod_arrays = encode_pod(result.pod)
    arrays = under("model", own_arrays | data) | arrays | under("pod", pod_arrays)
    return {"kind": "model", "model": model, "generator": generator, "pod": pod}, arrays


def _encode_polynomials(polynomials: Mapping[int, Polynomial]) -> list[Header]:
    return [
        {"state": int(state), "terms": [encode_term(term) for term in own], "weights": [float(w) for w in own.values()]}
        for state, own in polynomials.items()
    ]


def _encode_record(record: Record) -> Header:
    growth = [{"power": int(law.power), "floor": float(law.floor), "level": float(law.level)} for law in record.growth]
    return {"rows": len(record.states), "dt": float(record.dt), "stretch": float(record.stretch), "growth": growth}
