"""From a header and named arrays to a model's parts, checking all that the rest of the library takes for granted."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from koopnet.data.pod import Pod
from koopnet.dictionary.bases import MOST_FUNCTIONS, Basis
from koopnet.dictionary.functions import IDENTITY, ONE, POLYNOMIALS, Function
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.standard import Standardizer
from koopnet.dictionary.terms import ATOM, Term
from koopnet.dynamics.field import Field
from koopnet.dynamics.inputs import KINDS, Interpolation
from koopnet.dynamics.polynomials import Polynomial, is_monomial
from koopnet.errors import KoopnetError
from koopnet.identify.result import VERDICTS, Growth, Invariant, Parameter, Record, Result, Verdict
from koopnet.koopman.amuset import Estimate
from koopnet.koopman.guards import probe_factors
from koopnet.koopman.logarithm import Logarithm
from koopnet.koopman.moments import Moments
from koopnet.readers.columns.units import TIME_UNITS
from koopnet.storage.expressions import decode_expressions
from koopnet.storage.fields import decode_pod
from koopnet.storage.header import DamageError, Entry
from koopnet.storage.own import Supply, Wanted
from koopnet.train.frame import Frame

REAL, COMPLEX = np.dtype("<f8"), np.dtype("<c16")
# Longer than any column's title. Telling the terms of a name apart takes more than linear time in its length.
LONGEST_NAME = 500

# Returns the array of this name, having checked that it has this shape and type.
Fetch = Callable[[str, tuple[int, ...], np.dtype], np.ndarray]


@dataclass(frozen=True)
class _Folder:
    """The arrays of one part of the file."""

    fetch: Fetch
    name: str

    def unchecked(self, name: str, *shape: int, dtype: np.dtype = REAL) -> np.ndarray:
        array = self.fetch(f"{self.name}/{name}", shape, dtype)
        return array.astype(dtype.newbyteorder("="), copy=False)

    def finite(self, name: str, *shape: int, dtype: np.dtype = REAL) -> np.ndarray:
        if not np.isfinite(array := self.unchecked(name, *shape, dtype=dtype)).all():
            raise DamageError(f"{self.name}/{name} holds NaN or infinity")
        return array

    def positive(self, name: str, *shape: int) -> np.ndarray:
        if not ((array := self.finite(name, *shape)) > 0).all():
            raise DamageError(f"{self.name}/{name} holds a number that is not positive")
        return array

    def not_negative(self, name: str, *shape: int, finite: bool = True) -> np.ndarray:
        if ((array := (self.finite if finite else self.unchecked)(name, *shape)) < 0).any():
            raise DamageError(f"{self.name}/{name} holds a negative number")
        return array


def decode(header: Entry, fetch: Fetch, supply: Supply) -> Result | Estimate:
    """A model's result, or a lone generator's estimate."""
    record = _record_of(header, fetch, supply)
    variables = len(record.names if isinstance(record, Result) else record.measured)
    if (pod := decode_pod(header.get("pod", None), _Folder(fetch, "pod").unchecked, variables)) is None:
        return record
    if isinstance(record, Estimate):
        return _of_field(record, pod)
    return replace(record, pod=pod, estimate=record.estimate and _of_field(record.estimate, pod))


def _of_field(estimate: Estimate, pod: Pod) -> Estimate:
    found = replace(estimate, pod=pod)
    vars(found)["partial"] = estimate.partial  # as it was stored
    return found


def _record_of(header: Entry, fetch: Fetch, supply: Supply) -> Result | Estimate:
    kind, generator = header["kind"], header["generator"]
    if kind.text() == "generator":
        return _estimate(generator, _Folder(fetch, "generator"), supply)
    if kind.text() != "model":
        raise kind.wrong('"model" or "generator"')
    result = _model(header["model"], _Folder(fetch, "model"), supply)
    if header["version"].whole(1) > 1:  # in version 1 all states were measured, inputs held, and no fit judged
        result = _with_observation(result, header["model"], _Folder(fetch, "model"))
        result = _with_judgement(result, header["model"], _Folder(fetch, "model"))
    if generator.is_null:
        return replace(result, absence=header["model"]["no_generator"].text())
    estimate = _estimate(generator, _Folder(fetch, "generator"), supply)
    if estimate.standard.dictionary.names != result.field.dictionary.names:
        raise DamageError("the model and its generator have different variables")
    return replace(result, estimate=estimate)


def _model(entry: Entry, arrays: _Folder, supply: Supply) -> Result:
    dictionary = _dictionary(entry["variables"], supply)
    shape = dictionary.shape
    dictionary = dictionary.with_atoms(decode_expressions(entry.get("atoms", []), len(shape)))
    states, atoms = len(shape) - entry["inputs"].whole(0, len(shape) - 1), len(dictionary.atoms)
    terms = _terms(entry["terms"], shape, atoms)
    field = Field(dictionary, terms, arrays.finite("weights", states, len(terms)), entry.get("step", 0).not_negative())
    return Result(
        field,
        errors=arrays.unchecked("standard_errors", states, len(terms)) if entry["has_standard_errors"].flag() else None,
        noise=arrays.unchecked("noise", states) if entry["has_noise"].flag() else None,
        scale=arrays.positive("scale", states) if entry["has_scale"].flag() else None,
        warnings=entry["warnings"].texts(),
        time_unit=_time_unit(entry),
        diffusion=None if entry["diffusion"].is_null else _diffusion(entry["diffusion"], shape, states, atoms),
        invariants=tuple(_invariant(item, states) for item in entry.get("invariants", []).items()),
        parameters=_parameters(entry.get("parameters", []), arrays),
    )


def _invariant(entry: Entry, states: int) -> Invariant:
    members = [item.whole(0, states - 1) for item in entry["states"].items()]
    weights = [item.number() for item in entry["weights"].items(len(members))]
    return Invariant(dict(zip(members, weights, strict=True)), *(item.number() for item in entry["totals"].items(2)))


def _parameters(entry: Entry, arrays: _Folder) -> tuple[Parameter, ...]:
    if len(set(names := entry.texts())) < len(names):
        raise entry.wrong("a list of distinct names")
    numbers = arrays.unchecked("parameters", len(names), 2) if names else np.zeros((0, 2))
    if not np.isfinite(numbers[:, 0]).all() or (numbers[:, 1] < 0).any():
        raise DamageError(f"{arrays.name}/parameters holds a value that is not finite, or a negative error")
    return tuple(Parameter(name, *pair) for name, pair in zip(names, numbers.tolist(), strict=True))


def _time_unit(entry: Entry) -> str | None:
    unit = entry.get("time_unit", None)
    return None if unit.is_null else unit.choice(TIME_UNITS)


def _with_observation(result: Result, entry: Entry, arrays: _Folder) -> Result:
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
        terms = _terms(item["terms"], dictionary.shape)
        if terms and not monomial:
            raise item["terms"].wrong("empty unless all bases are monomials")
        if any(variable not in variables for term in terms for variable, _ in term):
            raise item["terms"].wrong("terms of the variables on which it may depend")
        found[state] = {term: w.number() for term, w in zip(terms, item["weights"].items(len(terms)), strict=True)}
    return found


def _record(entry: Entry, arrays: _Folder, field: Field) -> Record:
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


def _with_judgement(result: Result, entry: Entry, arrays: _Folder) -> Result:
    """The verdict, the codes of the warnings, and the trace of the search."""
    if len(codes := entry["codes"].texts()) > len(result.warnings):
        raise entry["codes"].wrong("a list no longer than the warnings")
    verdict = None
    if not entry["verdict"].is_null:
        verdict = Verdict(entry["verdict"].choice(VERDICTS), *arrays.not_negative("verdict", 4, finite=False).tolist())
    return replace(result, verdict=verdict, codes=codes, trace=entry["trace"].texts())


def _diffusion(entry: Entry, shape: Sequence[int], states: int, atoms: int) -> dict[tuple[int, int, Term], float]:
    weights = {}
    for item in entry.items():
        row = item["row"].whole(0, states - 1)
        key = (row, item["column"].whole(row, states - 1), _term(item["term"], shape, atoms))
        if key in weights:
            raise item.wrong("listed once")
        weights[key] = item["weight"].number()
    return weights


def _estimate(entry: Entry, arrays: _Folder, supply: Supply) -> Estimate:
    dictionary = _dictionary(entry["variables"], supply)
    shape = dictionary.shape
    standard = Standardizer(
        dictionary,
        entry["standardized"].flag(),
        arrays.finite("shift", len(shape)),
        arrays.positive("scale", len(shape)),
        _split(arrays.finite("means", sum(shape)), shape),
        _split(arrays.positive("spreads", sum(shape)), shape),
    )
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
        time_unit=_time_unit(entry),
        reversible=entry.get("reversible", False).flag(),
        lag=entry.get("lag", 1).whole(1),
        delays=tuple(delay.whole(1) for delay in delays.items()),
        learned=entry.get("learned", 0).whole(0, frame.rank - len(frame.terms)),
        learned_rows=tuple(row.whole(0, probes - 1) for row in entry.get("learned_rows", []).items()),
        row_noise=arrays.unchecked("row_noise", probes) if entry.get("has_row_noise", False).flag() else None,
    )
    # Worked out afresh it would rest on a tolerance, and a later release could take a partial centre for a whole one.
    vars(estimate)["partial"] = entry["partial"].flag()
    return estimate


def _frame(entry: Entry, arrays: _Folder, shape: tuple[int, ...]) -> Frame:
    terms, sites = _terms(entry["terms"], shape), entry["sites"].items(len(shape))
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


def _logarithm(entry: Entry, arrays: _Folder, rank: int) -> Logarithm:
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


def _terms(entry: Entry, shape: Sequence[int], atoms: int = 0) -> tuple[Term, ...]:
    terms = tuple(_term(item, shape, atoms) for item in entry.items())
    if len(set(terms)) < len(terms):
        raise entry.wrong("a list of distinct terms")
    return terms


def _term(entry: Entry, shape: Sequence[int], atoms: int) -> Term:
    factors, first = [], 0
    for factor in entry.items():
        place, index = factor.items(2)
        if atoms and place.value == "atom":
            factors.append((ATOM, index.whole(0, atoms - 1)))
            first = len(shape)
            continue
        variable = place.whole(first, len(shape) - 1)
        factors.append((variable, index.whole(1, shape[variable] - 1)))
        first = variable + 1
    return tuple(factors)


def _dictionary(entry: Entry, supply: Supply) -> Dictionary:
    variables = entry.items()
    names = tuple(_name(variable["name"]) for variable in variables)
    bases = [_basis(variable, names, i, supply) for i, variable in enumerate(variables)]
    try:
        return Dictionary(bases, names)
    except KoopnetError as error:
        raise entry.wrong("variables whose names and functions can be told apart") from error


def _name(entry: Entry) -> str:
    if not entry.text().strip() or len(entry.text()) > LONGEST_NAME:
        raise entry.wrong(f"a name of 1 to {LONGEST_NAME} characters")
    return entry.text()


def _basis(entry: Entry, names: tuple[str, ...], variable: int, supply: Supply) -> Basis:
    listed = entry["functions"]
    functions = [_function(item, names, variable, supply) for item in listed.items()]
    polynomials = [function for function in functions if function.is_polynomial]
    if (
        functions[:1] != [ONE]
        or polynomials[1:2] not in ([], [IDENTITY])
        or [function.order for function in polynomials] != list(range(len(polynomials)))
    ):
        raise listed.wrong("a list that starts with the constant, and whose polynomials are 1, x, … without gaps")
    return Basis(functions, entry["basis"].text())


def _function(entry: Entry, names: tuple[str, ...], variable: int, supply: Supply) -> Function:
    kind = entry["kind"].text()
    if kind in POLYNOMIALS:
        return Function(kind, entry["order"].whole(0, MOST_FUNCTIONS))
    if kind in ("sin", "cos"):
        return Function(kind, entry["order"].whole(1, MOST_FUNCTIONS))
    if kind == "gauss":
        if (period := entry.get("period", 0.0)).number() < 0:
            raise period.wrong("zero or positive")
        center, width = entry["center"].number(), entry["width"].positive()
        return Function(kind, entry["order"].whole(1), center, width, period=period.number())
    if kind == "user":
        samples = [(x.number(), y.number()) for x, y in (pair.items(2) for pair in entry["samples"].items())]
        return supply(Wanted(names, variable, _name(entry["name"]), samples))
    raise entry["kind"].wrong("a known kind of function")
