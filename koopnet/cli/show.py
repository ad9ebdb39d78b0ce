"""`koopnet show`."""

import argparse

from koopnet.api.generator import Generator
from koopnet.api.jumps import JumpProcess
from koopnet.api.load import load_with
from koopnet.api.model import Model
from koopnet.api.records import result_of
from koopnet.cli import console, jumps, report
from koopnet.dictionary.notation import PLAIN, PRINTED_DIGITS
from koopnet.errors import listing, warn
from koopnet.storage.atomic import path_text
from koopnet.storage.own import stand_in
from koopnet.view.equations import implied


def run(options: argparse.Namespace, issued: list[str]) -> None:
    found = load_with(path_text(options.model), stand_in)  # printing calls none of the user's own functions
    warn(*found.warnings)
    if isinstance(found, JumpProcess):
        console.result(jumps.printed(found, issued, as_json=options.json))
    elif options.json:
        console.result(report.as_json(found, issued))
    else:
        trace = report.trace(found) if options.trace else ""
        console.result(
            report.joined(
                report.as_text(found, getattr(found, "time_unit", None)), _errors(found), _facts(found), trace
            )
        )


def _errors(found: Model | Generator) -> str:
    if not isinstance(found, Model) or (result := result_of(found)).errors is None:
        return ""
    field, unsaid = result.field, implied(result)
    rows = [
        (
            field.names[i] + ("[k+1]" if found.discrete else "'"),
            PLAIN.term(field.dictionary, term),
            f"{weight: .{PRINTED_DIGITS}g}",
            f"± {error:.2g}",
        )
        for ((i, term), weight), error in zip(field.entries().items(), result.errors[field.weights != 0], strict=True)
        if i not in unsaid
    ]
    expanded = ", with the brackets multiplied out" * any(() in added for added in result.sensors.values())
    return "\n".join([f"Weights and their standard errors{expanded}:", *report.columns(rows)]) if rows else ""


def _facts(found: Model | Generator) -> str:
    names, bases = found.dictionary.names, [str(basis) for basis in found.dictionary.bases]
    each = (f"{name}={basis}" for name, basis in zip(names, bases, strict=True))
    lines = [f"Dictionary: {bases[0] if len(set(bases)) == 1 else listing(each)}"]
    if isinstance(found, Model):
        if found.hidden_names:
            lines.append(f"Full state: {listing(found.terms(), 30)} (hidden: {listing(found.hidden_names)})")
        if found.input_names:
            lines.append(f"Inputs: {listing(found.input_names)}")
        if result_of(found).noise is not None:
            lines.append(f"Measurement noise: {listing(f'{name} {size:.2g}' for name, size in found.noise().items())}")
    if (generator := report.generator_of(found)) is not None:
        lines.append(repr(generator).partition("\n")[0])
        if isinstance(found, Model):  # a lone generator's have been given as warnings
            lines += [f"  {console.with_flags(doubt)}" for doubt in generator.warnings]
    return "\n".join(lines)
