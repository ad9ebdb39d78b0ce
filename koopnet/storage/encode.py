"""From a model's parts to a header and named arrays. `decode` is the mirror image."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from koopnet.dictionary.functions import Function
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.standard import Standardizer
from koopnet.dictionary.terms import ATOM, Term
from koopnet.dynamics.polynomials import Polynomial
from koopnet.identify.result import Record, Result
from koopnet.koopman.amuset import Estimate
from koopnet.storage import own
from koopnet.storage.expressions import encode_expression
from koopnet.storage.fields import encode_pod

Arrays = dict[str, np.ndarray]
Header = dict[str, Any]


def encode_model(result: Result) -> tuple[Header, Arrays]:
    field, estimate = result.field, result.estimate
    generator, arrays = (None, {}) if estimate is None else _estimate(estimate)
    optional = {"standard_errors": result.errors, "noise": result.noise, "scale": result.scale}
    own_arrays = {"weights": field.weights} | {name: array for name, array in optional.items() if array is not None}
    if (verdict := result.verdict) is not None:  # an array, since JSON has no NaN
        own_arrays["verdict"] = np.array([verdict.error, verdict.horizon, verdict.linear, verdict.constant], float)
    if (record := result.record) is not None:
        own_arrays |= {f"record_{name}": getattr(record, name) for name in ("states", "inputs", "moves", "variances")}
    if result.parameters:
        own_arrays["parameters"] = np.array([[each.value, each.error] for each in result.parameters], float)
    diffusion = None
    if result.diffusion is not None:
        diffusion = [
            {"row": int(i), "column": int(j), "term": _term(term), "weight": float(weight)}
            for (i, j, term), weight in result.diffusion.items()
        ]
    model = {
        "variables": _dictionary(field.dictionary, None if estimate is None else estimate.standard),
        "inputs": field.inputs,
        "step": float(field.step),
        "atoms": [encode_expression(atom) for atom in field.dictionary.atoms],
        "parameters": [each.name for each in result.parameters],
        "terms": [_term(term) for term in field.terms],
        **{f"has_{name}": array is not None for name, array in optional.items()},
        "diffusion": diffusion,
        "warnings": list(result.warnings),
        "no_generator": result.absence if estimate is None else None,
        "time_unit": result.time_unit,
        "codes": list(result.codes),
        "trace": list(result.trace),
        "hidden": [int(state) for state in result.hidden],
        "interpolation": [{"kind": how.kind, "dead_time": float(how.dead_time)} for how in result.interpolation],
        "sensors": _polynomials(result.sensors),
        "invariants": [
            {"states": list(each.weights), "weights": list(each.weights.values()), "totals": [each.low, each.high]}
            for each in result.invariants
        ],
        "relations": _polynomials(result.relations),
        "verdict": None if verdict is None else verdict.word,
        "record": None if record is None else _record(record),
    }
    pod, pod_arrays = encode_pod(result.pod)
    arrays = _under("model", own_arrays) | arrays | _under("pod", pod_arrays)
    return {"kind": "model", "model": model, "generator": generator, "pod": pod}, arrays


def _polynomials(polynomials: Mapping[int, Polynomial]) -> list[Header]:
    return [
        {"state": int(state), "terms": [_term(term) for term in own], "weights": [float(w) for w in own.values()]}
        for state, own in polynomials.items()
    ]


def _record(record: Record) -> Header:
    growth = [{"power": int(law.power), "floor": float(law.floor), "level": float(law.level)} for law in record.growth]
    return {"rows": len(record.states), "dt": float(record.dt), "stretch": float(record.stretch), "growth": growth}


def encode_generator(estimate: Estimate) -> tuple[Header, Arrays]:
    generator, arrays = _estimate(estimate)
    pod, pod_arrays = encode_pod(estimate.pod)
    return {"kind": "generator", "model": None, "generator": generator, "pod": pod}, arrays | _under("pod", pod_arrays)


def _estimate(estimate: Estimate) -> tuple[Header, Arrays]:
    standard, frame, log = estimate.standard, estimate.frame, estimate.log
    arrays = {
        "shift": standard.shift,
        "scale": standard.scale,
        "means": np.concatenate(standard.means),
        "spreads": np.concatenate(standard.spreads),
        **{f"fill{i}": fill for i, fill in enumerate(frame.fills) if fill.size},
        "singular_values": np.concatenate(frame.singular_values),
        "moments": estimate.moments.factor,
        "center": log.center,
        "right": log.right,
        "eigenvalues": log.eigenvalues,
        "eigenfunctions": log.eigenfunctions,
        "residuals": log.residuals,
    }
    if log.schur:  # otherwise they repeat the eigenvalues and eigenfunctions
        arrays |= {"sigma": log.sigma, "left": log.left}
    if estimate.row_noise is not None:
        arrays["row_noise"] = estimate.row_noise
    header = {
        "variables": _dictionary(standard.dictionary, standard),
        "inputs": int(estimate.inputs),
        "dt": float(estimate.dt),
        "time_unit": estimate.time_unit,
        "pairs": int(estimate.moments.count),
        "keep_degree": int(estimate.keep_degree),
        "standardized": bool(standard.active),
        "stochastic": bool(estimate.stochastic),
        "reversible": bool(estimate.reversible),
        "lag": int(estimate.lag),
        "delays": [int(delay) for delay in estimate.delays],
        "learned": int(estimate.learned),
        "learned_rows": [int(row) for row in estimate.learned_rows],
        "has_row_noise": estimate.row_noise is not None,
        "terms": [_term(term) for term in frame.terms],
        "sites": [
            {"fill": list(fill.shape), "singular_values": len(values)}
            for fill, values in zip(frame.fills, frame.singular_values, strict=True)
        ],
        "modes": len(log.eigenvalues),
        "partial": bool(estimate.partial),
        "schur": bool(log.schur),
        "notes": list(estimate.notes),
        "warnings": list(estimate.warnings),
    }
    return header, _under("generator", arrays)


def _under(folder: str, arrays: Arrays) -> Arrays:
    """Little-endian and contiguous. Rows or columns stay the fast axis, since BLAS rounds the two differently."""
    return {
        f"{folder}/{name}": array.astype(array.dtype.newbyteorder("<"), order="K", copy=not array.flags.forc)
        for name, array in arrays.items()
    }


def _term(term: Term) -> list[list[int | str]]:
    return [["atom" if variable == ATOM else int(variable), int(index)] for variable, index in term]


def _dictionary(dictionary: Dictionary, data: Standardizer | None) -> list[Header]:
    """`data` says where the variables lay, if that is known."""
    variables = []
    for i, (name, basis) in enumerate(zip(dictionary.names, dictionary.bases, strict=True)):
        around = (0.0, 1.0) if data is None else (data.shift[i], data.scale[i])
        functions = [_function(function, *around) for function in basis.functions]
        variables.append({"name": name, "basis": basis.text, "functions": functions})
    return variables


def _function(function: Function, center: float, spread: float) -> Header:
    if function.kind == "user":
        return {"kind": "user", "name": function.name, "samples": own.samples(function, center, spread)}
    entry: Header = {"kind": function.kind, "order": int(function.order)}
    if function.kind == "gauss":
        assert not function.relative, "Gaussians are placed before anything is fitted on them"
        entry |= {"center": float(function.center), "width": float(function.width), "period": float(function.period)}
    return entry
