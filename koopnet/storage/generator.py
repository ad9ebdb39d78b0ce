"""The stored form of an estimated generator."""

from collections.abc import Sequence

import numpy as np

from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.standard import Standardizer
from koopnet.dictionary.terms import Term, divisors
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.koopman.estimation.cones import Cone, Local
from koopnet.koopman.estimation.guards import probe_factors
from koopnet.koopman.estimation.logarithm import Logarithm
from koopnet.koopman.estimation.moments import STRETCHES, Moments
from koopnet.koopman.local.integrals import DEEPEST
from koopnet.storage.fields import encode_pod
from koopnet.storage.header import Entry
from koopnet.storage.own import Supply
from koopnet.storage.parts import (
    COMPLEX,
    Arrays,
    Folder,
    Header,
    decode_dictionary,
    decode_terms,
    decode_time_unit,
    encode_dictionary,
    encode_term,
    under,
)
from koopnet.train.frame import Frame

# The attributes of a cone that the header holds as plain numbers.
CONE_NUMBERS = ("end_share", "persistence", "bias")


def encode_generator(estimate: Estimate) -> tuple[Header, Arrays]:
    generator, arrays = encode_estimate(estimate)
    pod, pod_arrays = encode_pod(estimate.pod)
    return {"kind": "generator", "model": None, "generator": generator, "pod": pod}, arrays | under("pod", pod_arrays)


def encode_estimate(estimate: Estimate) -> tuple[Header, Arrays]:
    standard, frame, log = estimate.standard, estimate.frame, estimate.log
    arrays = {
        **_encode_standardizer(standard),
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
        "variables": encode_dictionary(standard.dictionary, standard),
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
        "terms": [encode_term(term) for term in frame.terms],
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
    if estimate.local is not None:
        header["local"], own = _encode_local(estimate.local)
        arrays |= {f"local/{name}": array for name, array in own.items()}
    return header, under("generator", arrays)


def _encode_standardizer(standard: Standardizer) -> Arrays:
    means, spreads = np.concatenate(standard.means), np.concatenate(standard.spreads)
    return {"shift": standard.shift, "scale": standard.scale, "means": means, "spreads": spreads}


def _encode_local(local: Local) -> tuple[Header, Arrays]:
    arrays = _encode_standardizer(local.standard)
    arrays["weights"] = np.concatenate([cone.weights for cone in local.cones])
    arrays["sums"] = np.concatenate([cone.sums.ravel() for cone in local.cones])
    for name, rows in (("coefficients", local.coefficients), ("errors", local.errors)):
        if rows:
            arrays[name] = np.array([rows[cone.entry][term] for cone in local.cones for term in cone.terms])
    cones = [
        {"entry": list(map(int, cone.entry)), "terms": list(map(encode_term, cone.terms))}
        | {name: float(getattr(cone, name)) for name in CONE_NUMBERS}
        for cone in local.cones
    ]
    flags = {"searched": bool(local.searched), "has_errors": bool(local.errors)}
    return {"cones": cones, "depth": int(local.depth), "omitted": float(local.omitted), **flags}, arrays


def decode_estimate(entry: Entry, arrays: Folder, supply: Supply) -> Estimate:
    dictionary = decode_dictionary(entry["variables"], supply)
    shape = dictionary.shape
    standard = _standardizer(dictionary, entry["standardized"].flag(), arrays)
    frame = _frame(entry, arrays, shape)
    inputs = entry["inputs"].whole(0, len(shape) - 1)
    probes, delays = len(probe_factors(dictionary, inputs)), entry.get("delays", [])
    if delays.items() and (inputs or len(shape) % (1 + len(delays.items()))):
        raise delays.wrong("a list with one entry for each further copy of the variables")
    estimate = Estimate(
        standard=standard,
        frame=frame,
        moments=Moments(arrays.finite("moments", 2 * frame.rank, 2 * frame.rank), entry["pairs"].whole(1)),
        log=_logarithm(entry, arrays, frame.rank),
        dt=entry["dt"].positive(),
        keep_degree=entry["keep_degree"].whole(),
        inputs=inputs,
        stochastic=entry["stochastic"].flag(),
        notes=entry["notes"].texts(),
        warnings=entry["warnings"].texts(),
        time_unit=decode_time_unit(entry),
        reversible=entry.get("reversible", False).flag(),
        lag=entry.get("lag", 1).whole(1),
        delays=tuple(delay.whole(1) for delay in delays.items()),
        learned=entry.get("learned", 0).whole(0, frame.rank - len(frame.terms)),
        learned_rows=tuple(row.whole(0, probes - 1) for row in entry.get("learned_rows", []).items()),
        row_noise=arrays.unchecked("row_noise", probes) if entry.get("has_row_noise", False).flag() else None,
        local=_local(entry.get("local", None), Folder(arrays.fetch, f"{arrays.name}/local"), dictionary, inputs),
    )
    # Worked out afresh it would rest on a tolerance, and a later release could take a partial centre for a whole one.
    vars(estimate)["partial"] = entry["partial"].flag()
    return estimate


def _standardizer(dictionary: Dictionary, active: bool, arrays: Folder) -> Standardizer:
    shape = dictionary.shape
    means, spreads = arrays.finite("means", sum(shape)), arrays.positive("spreads", sum(shape))
    shift, scale = arrays.finite("shift", len(shape)), arrays.positive("scale", len(shape))
    return Standardizer(dictionary, active, shift, scale, _split(means, shape), _split(spreads, shape))


def _local(entry: Entry, arrays: Folder, dictionary: Dictionary, inputs: int) -> Local | None:
    if entry.is_null:
        return None
    listed, states = entry["cones"].items(), len(dictionary.names) - inputs
    entries = [tuple(variable.whole(0, states - 1) for variable in cone["entry"].items()) for cone in listed]
    first = [(i,) * order for order in ((1, 2) if len(entries) > states else (1,)) for i in range(states)]
    rest = entries[len(first) :]
    if entries[: len(first)] != first or len({pair for pair in rest if len(pair) == 2 and pair[0] < pair[1]}) < len(
        rest
    ):
        raise entry["cones"].wrong("each drift in order, then the diffusion's diagonal, then distinct entries above it")
    terms = [decode_terms(cone["terms"], dictionary.shape) for cone in listed]
    for cone, own in zip(listed, terms, strict=True):
        if own[:1] != ((),) or not all(part in own for term in own for part in divisors(term, dictionary.bases)):
            raise cone["terms"].wrong("a list that starts with the constant and holds every divisor of each term")
    counts = list(map(len, terms))
    sizes = [STRETCHES * (2 * k + 1) * (k + 1) for k in counts]
    weights, sums = (
        _split(arrays.finite("weights", sum(counts)), counts),
        _split(arrays.finite("sums", sum(sizes)), sizes),
    )
    cones = tuple(
        Cone(
            key, own, w, s.reshape(STRETCHES, -1, len(own) + 1), **{name: cone[name].number() for name in CONE_NUMBERS}
        )
        for cone, key, own, w, s in zip(listed, entries, terms, weights, sums, strict=True)
    )

    def by_entry(array: np.ndarray) -> dict[tuple[int, ...], dict[Term, float]]:
        rows = zip(cones, _split(array, counts), strict=True)
        return {cone.entry: dict(zip(cone.terms, row.tolist(), strict=True)) for cone, row in rows}

    return Local(
        _standardizer(dictionary, True, arrays),
        cones,
        entry["depth"].whole(1, DEEPEST),
        entry["searched"].flag(),
        by_entry(arrays.finite("coefficients", sum(counts))),
        by_entry(arrays.not_negative("errors", sum(counts), finite=False)) if entry["has_errors"].flag() else {},
        entry["omitted"].not_negative(),
    )


def _frame(entry: Entry, arrays: Folder, shape: tuple[int, ...]) -> Frame:
    terms, sites = decode_terms(entry["terms"], shape), entry["sites"].items(len(shape))
    held = set(terms)
    if terms and (terms[0] != () or any(term[:-1] not in held for term in terms)):
        raise entry["terms"].wrong("a list that starts with the constant and holds every prefix of each term")
    units = np.cumsum(np.bincount([term[-1][0] if term else 0 for term in terms], minlength=len(shape))).tolist()
    fills, left = [], 1
    for i, site in enumerate(sites):
        rows, columns = (size.whole() for size in site["fill"].items(2))
        if rows != left * shape[i] and (rows or columns):
            raise site["fill"].wrong(f"a shape with {left * shape[i]} rows")
        if not 0 < units[i] + columns <= left * shape[i]:
            raise site["fill"].wrong(f"a shape that makes a bond of 1 to {left * shape[i]}")
        fills.append(arrays.finite(f"fill{i}", rows, columns) if columns else np.zeros((rows, 0)))
        left = units[i] + columns
    counts = [site["singular_values"].whole() for site in sites]
    return Frame(shape, terms, tuple(fills), _split(arrays.unchecked("singular_values", sum(counts)), counts))


def _logarithm(entry: Entry, arrays: Folder, rank: int) -> Logarithm:
    modes, schur = entry["modes"].whole(1, rank), entry["schur"].flag()
    eigenvalues = arrays.finite("eigenvalues", modes, dtype=COMPLEX)
    eigenfunctions = arrays.unchecked("eigenfunctions", modes, rank, dtype=COMPLEX)
    return Logarithm(
        center=arrays.finite("center", rank, rank),
        right=arrays.finite("right", rank, modes, dtype=COMPLEX),
        sigma=arrays.finite("sigma", modes, modes, dtype=COMPLEX) if schur else np.diag(eigenvalues),
        left=arrays.finite("left", modes, rank, dtype=COMPLEX) if schur else eigenfunctions,
        eigenvalues=eigenvalues,
        eigenfunctions=eigenfunctions,
        residuals=arrays.unchecked("residuals", modes),
        schur=schur,
    )


def _split(array: np.ndarray, lengths: Sequence[int]) -> tuple[np.ndarray, ...]:
    return tuple(np.split(array, np.cumsum(lengths)[:-1]))
