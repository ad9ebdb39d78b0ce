"""A model or a generator as text for people, and as JSON for programs."""

import cmath
import json
import math
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from itertools import combinations_with_replacement
from typing import Any

from koopnet.api.generator import Generator
from koopnet.api.model import Model
from koopnet.api.records import estimate_of, result_of
from koopnet.cli import equilibria
from koopnet.cli.console import legible, with_flags
from koopnet.dictionary.notation import PLAIN, PRINTED_DIGITS
from koopnet.dynamics.inputs import Interpolation
from koopnet.dynamics.polynomials import Polynomial
from koopnet.errors import KoopnetError, warn
from koopnet.koopman.spectra.leading import leading
from koopnet.koopman.spectra.modes import overfitting
from koopnet.readers.table import Table
from koopnet.view import equations as written

# Lines of eigenvalues, a conjugate pair on each: with the equations they fit on one screen.
LEADING = 8
# Each profile interval takes many fits, so that those of more constants than this would take minutes.
MOST_PROFILES = 20
# The part of the JSON that a lone generator lacks.
_UNOBSERVED: dict[str, Any] = {
    "parameters": {},
    "parameter_errors": {},
    "log_likelihood": None,
    "aic": None,
    "intervals": None,
    "step": None,
    "hidden": [],
    "verdict": None,
    "forecast": None,
    "diagnostics": {},
    "interpolation": {},
    "sensors": {},
    "relations": {},
    "invariants": [],
    "equilibria": None,
    "cycle": None,
    "trace": [],
}


def generator_of(found: Model | Generator) -> Generator | None:
    if isinstance(found, Generator):
        return found
    return None if result_of(found).estimate is None else found.generator


def equations(found: Model | Generator) -> dict[str, dict[str, float]]:
    """A lone generator has none if its dictionary lacks the state, or too many to list."""
    try:
        return found.terms()
    except KoopnetError as error:
        warn(f"the equations are not shown: {error}")
        return {}


def joined(*blocks: str) -> str:
    return "\n\n".join(filter(None, blocks))


def as_text(found: Model | Generator, time_unit: str | None = None) -> str:
    """The equations, the diffusion of a random process, the verdict, the equilibria and the leading eigenvalues."""
    if isinstance(found, Generator):
        blocks = [[f"{name}' = {PLAIN.sum(terms.items())}" for name, terms in equations(found).items()]]
        blocks[0] += [repr(found.pod)] if found.pod else []
    else:
        result = result_of(found)
        blocks = [written.lines(result) + written.parameter_lines(result) + written.remarks(result), _diffusion(found)]
        blocks += [[written.verdict_line(result.verdict)]] if result.verdict else []
        blocks.append(equilibria.as_text(found, time_unit))
    if (generator := generator_of(found)) is not None:
        blocks.append(_multipliers(generator) if isinstance(found, Model) and found.discrete else _spectrum(generator))
    elif isinstance(found, Model):
        blocks.append([f"No eigenvalues: {with_flags(result_of(found).absence)}"])
    return joined(*map("\n".join, blocks))


def trace(found: Model | Generator) -> str:
    steps = result_of(found).trace if isinstance(found, Model) else ()
    return "\n  ".join(["What the search tried:", *steps]) if steps else "No search was recorded."


def _diffusion(model: Model) -> list[str]:
    if result_of(model).diffusion is None:
        return []
    matrix = model.diffusion()
    pairs = [(a, b) for a, b in combinations_with_replacement(model.names, 2) if a == b or matrix[a][b]]
    return ["Diffusion matrix:", *(f"  D[{a}, {b}] = {PLAIN.sum(matrix[a][b].items())}" for a, b in pairs)]


def _spectrum(generator: Generator) -> list[str]:
    found, total = leading(estimate_of(generator), LEADING), len(generator.eigenvalues)
    rows = [("eigenvalue", "period", "residual")]
    for line in found:
        rate, turn = line.eigenvalue.real + 0.0, line.eigenvalue.imag
        value = f"{rate: .{PRINTED_DIGITS}g}" + (f" ± {PLAIN.number(turn)}i" if turn else "")
        rows.append((value, PLAIN.number(2 * math.pi / turn) if turn else "", f"{line.residual:.2g}"))
    shown = sum(1 + bool(line.eigenvalue.imag) for line in found)
    lines = [f"Leading eigenvalues of the generator ({shown} of {total}):", *columns(rows)]
    if not found:
        lines = [f"The data resolve none of the generator's {total} eigenvalues, beyond the trivial zeros."]
    if doubts := generator.warnings or overfitting(estimate_of(generator)) * bool(found):
        cause = re.split(r"(?<!\d)[.:;] |[.:;] (?=\D)|, so ", doubts[0])[0].rstrip(".")
        more = f" (and {len(doubts) - 1} more in --json)" if len(doubts) > 1 else ""
        lines.append(f"Treat them with care: {with_flags(cause)}{more}.")
    return lines


def _multipliers(generator: Generator) -> list[str]:
    """A map has Koopman eigenvalues, whether or not their logarithms belong to any flow."""
    rows = [("eigenvalue", "modulus", "residual")]
    for line in (found := leading(estimate_of(generator), LEADING, discrete=True)):
        value = cmath.exp(line.eigenvalue * generator.dt)
        turn = f" ± {PLAIN.number(abs(value.imag))}i" * (abs(value.imag) > 1e-12 * abs(value))
        rows.append((f"{value.real: .{PRINTED_DIGITS}g}{turn}", PLAIN.number(abs(value)), f"{line.residual:.2g}"))
    if not found:
        return ["The data resolve no Koopman eigenvalue but the trivial 1, as is usual for a chaotic map."]
    return ["Leading Koopman eigenvalues of one step:", *columns(rows)]


def columns(rows: Sequence[Sequence[str]]) -> list[str]:
    """The rows of a table, indented and aligned."""
    rows = [[legible(cell, sys.stdout) for cell in row] for row in rows]  # stand-ins change the widths
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def as_json(found: Model | Generator, issued: Sequence[str], table: Table | None = None) -> str:
    """One object whose keys are always the same. `issued` are the warnings given so far."""
    generator = generator_of(found)
    model = found if isinstance(found, Model) else None
    names = found.dictionary.names
    states = result_of(found).field.states if isinstance(found, Model) else len(names) - estimate_of(found).inputs
    report = {
        "equations": equations(found),
        "eigenvalues": [[z.real, z.imag] for z in generator.eigenvalues.tolist()] if generator else [],
        "warnings": list(dict.fromkeys([*issued, *found.warnings])),
        "generator_warnings": generator.warnings if generator else [],
        "no_generator": result_of(model).absence if model and not generator else None,
        "residuals": estimate_of(generator).log.residuals.tolist() if generator else [],
        "dt": generator.dt if generator else None,
        "variables": model.names if model else names[:states],
        "inputs": names[states:],
        "standard_errors": model.standard_errors() if model and result_of(model).errors is not None else None,
        "noise": model.noise() if model and result_of(model).noise is not None else None,
        "diffusion": model.diffusion() if model and result_of(model).diffusion is not None else None,
        **(_observed(model) if model else _UNOBSERVED),
        "field": found.pod and {"shape": found.pod.shape, "rank": found.pod.rank, "share": found.pod.share},
        "data": table
        and {
            "rows": [len(t) for t in table.t],
            "units": table.units,
            "time_unit": table.time_unit,
            "notes": table.notes,
            "labels": table.labels,
            "limits": dict(table.limits),
        },
    }
    lines = (f"  {json.dumps(key)}: {json.dumps(finite(value), allow_nan=False)}" for key, value in report.items())
    return "{\n" + ",\n".join(lines) + "\n}"


def _observed(model: Model) -> dict[str, Any]:
    """The keys of `_UNOBSERVED`."""
    result, field = result_of(model), result_of(model).field

    def spelled(polynomials: Mapping[int, Polynomial]) -> dict[str, dict[str, float]]:
        return {
            field.names[i]: {field.dictionary.label(t): w for t, w in own.items()} for i, own in polynomials.items()
        }

    is_slow = result.estimates is not None and len(result.parameters) > MOST_PROFILES
    interpolation = result.interpolation or [Interpolation()] * field.inputs
    return {
        "parameters": model.parameters(),
        "parameter_errors": model.parameter_errors(),
        "log_likelihood": result.evidence and model.log_likelihood,
        "aic": result.evidence and model.aic,
        "intervals": None if result.errors is None or is_slow else model.intervals(),
        "step": field.step or None,
        "hidden": model.hidden_names,
        "verdict": model.verdict,
        "forecast": result.verdict
        and {key: value for key, value in asdict(result.verdict).items() if key != "word" and value != ""},
        "diagnostics": model.diagnostics,
        "interpolation": dict(zip(field.input_names, map(asdict, interpolation), strict=True)),
        "sensors": spelled(result.sensors),
        "relations": spelled(result.relations),
        "invariants": [
            {
                "text": written.conserved(each, field.names),
                "weights": {field.names[i]: weight for i, weight in each.weights.items()},
                "totals": [each.low, each.high],
            }
            for each in result.invariants
        ],
        "equilibria": equilibria.as_json(model),
        "cycle": equilibria.cycle(model),
        "trace": result.trace,
    }


def finite(value: Any) -> Any:
    """JSON has no NaN and no infinity; they become null."""
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
