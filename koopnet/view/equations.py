"""A model's equations and verdict as people write them."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from koopnet.dictionary.expansion import Terms, expanded
from koopnet.dictionary.notation import PLAIN, Notation
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.statements import readable
from koopnet.dictionary.terms import Term
from koopnet.dynamics import polynomials
from koopnet.dynamics.inputs import Interpolation
from koopnet.dynamics.solvers.iteration import delays
from koopnet.dynamics.text import Derivatives, Latex
from koopnet.fitted.result import Invariant, Parameter, Result, Verdict

# Terms may be this many times as large as the changes in their sum before they are printed with more digits.
CANCELLATION = 100.0


def _chained(result: Result) -> list[int]:
    """The states whose equation only says that another state is their derivative, as x' = x' does."""
    field = result.field
    return [
        i
        for i, name in enumerate(field.names)
        if f"{name}'" in (result.hidden_names if result.errors is not None else field.names)
        and [(field.dictionary.label(t), w) for t, w in field.equation(i)] == [(f"{name}'", 1.0)]
        and not any(result.sensors.get(i, {}))
    ]


def derivatives(result: Result) -> Derivatives:
    """The hidden states that are derivatives of another."""
    found: dict[str, tuple[str, int]] = {}
    for name in sorted((result.field.names[i] for i in _chained(result)), key=len):
        variable, order = found.get(name, (name, 0))
        found[f"{name}'"] = variable, order + 1
    return found


def implied(result: Result) -> set[int]:
    """The states whose equation goes without saying: x' = x', a delay, and the derivative of a relation."""
    return {*_chained(result), *delays(result.field), *result.relations, *result.outputs}


def written_names(result: Result) -> tuple[str, ...]:
    """The variables as they are written. A map's carry their step, and each state's next value follows them."""
    field, names = result.field, result.field.dictionary.names
    if not field.step:
        return names
    earlier = {i: f"{base}[k-{lag}]" for i, (base, lag) in delays(field).items()}
    return (*(earlier.get(i, f"{name}[k]") for i, name in enumerate(names)), *(f"{n}[k+1]" for n in field.names))


def sides(result: Result, notation: Notation, *, quoted: bool = False) -> Iterator[tuple[Any, list[tuple[Any, float]]]]:
    """Each left side with its summands: the states from their sensors' offsets and with their feedthrough, and then
    the relations and the observation equations. With `quoted`, names are spelled so that they read back."""
    field, dictionary, names = result.field, copy.copy(result.field.dictionary), written_names(result)
    names = tuple(map(readable, names)) if quoted and not field.step else names
    dictionary.names = names[: len(dictionary.names)]
    origins = {i: added[()] for i, added in result.sensors.items() if () in added}
    places = {name: field.names.index(root) for name, (root, _) in derivatives(result).items()}
    for i in sorted(set(range(field.states)) - implied(result), key=lambda i: places.get(field.names[i], i)):
        equation = polynomials.shifted(dict(field.equation(i)), {v: {(): origin} for v, origin in origins.items()})
        summands = [(_term(notation, dictionary, t, origins), equation[t]) for t in dictionary.ordered(equation)]
        summands += [(_rate(notation, dictionary, t), w) for t, w in result.sensors.get(i, {}).items() if t]
        yield notation.variable(names[i - field.states]) if field.step else notation.rate(names[i]), summands
    for i, own in result.relations.items():
        yield notation.variable(names[i]), [(notation.term(dictionary, term), w) for term, w in own.items()]
    for i, output in result.outputs.items():
        terms = Terms(dictionary)
        entries = terms.entries({i: expanded(output)})
        yield notation.variable(names[i]), [(notation.term(terms.dictionary, t), w) for (_, t), w in entries.items()]


def _term(notation: Notation, dictionary: Dictionary, term: Term, origins: dict[int, float]) -> Any:
    if not any(v in origins for v, _ in term):
        return notation.term(dictionary, term)
    term, atoms = dictionary.split(term)
    names = [dictionary.names[v] for v, _ in term]
    factors = [
        notation.displaced(name, origins[v], power) if v in origins else notation.power(name, power)
        for name, (v, power) in zip(names, term, strict=True)
    ]
    return notation.with_atoms(factors, atoms, dictionary.names) if atoms else notation.product(factors, names)


def _rate(notation: Notation, dictionary: Dictionary, term: Term) -> Any:
    """The derivative of a term of the feedthrough, which is an input."""
    ((variable, _),) = term
    return notation.rate(dictionary.names[variable])


def further_digits(result: Result) -> int:
    """Return how many more digits the weights need, because their terms cancel on the data, as far from zero."""
    record, field = result.record, result.field
    if record is None or result.scale is None or field.timed or field.weights.size > 10_000:
        return 0
    origins = np.array([result.sensors.get(i, {}).get((), 0.0) for i in range(field.states)])
    inner = result.behind_sensors() if origins.any() else field
    points = np.hstack([record.states - origins, record.inputs])
    with np.errstate(all="ignore"):
        terms = replace(inner, weights=np.eye(len(inner.terms)))(points)
        sizes, rates = (np.abs(terms) @ np.abs(inner.weights).T).mean(axis=0), (terms @ inner.weights.T).std(axis=0)
        losses = np.nan_to_num(np.log10(sizes / rates / CANCELLATION)[rates > 1e-15 * sizes], neginf=0.0)
    return int(np.clip(np.ceil(losses.max(initial=0.0)), 0, 11))


def lines(result: Result) -> list[str]:
    notation = PLAIN.with_digits(PLAIN.digits + further_digits(result))
    return [f"{left} = {notation.sum(summands)}" for left, summands in sides(result, notation, quoted=True)]


def latex(result: Result, digits: int) -> str:
    """An `aligned` environment, for use in math mode."""
    notation = Latex(written_names(result), derivatives(result), digits + further_digits(result))
    rows = [f"{left} &= {notation.sum(summands)}" for left, summands in sides(result, notation)]
    rows += [
        rf"{notation.variable(name)} &\text{{ acts after a dead time of }} {notation.number(how.dead_time)}"
        for name, how in zip(result.field.input_names, result.interpolation, strict=False)
        if how.dead_time
    ]
    return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"


def measured(parameter: Parameter) -> str:
    """The value, with its standard error if that is known."""
    if math.isinf(parameter.error):
        return f"{PLAIN.number(parameter.value)} (not determined)"
    return PLAIN.number(parameter.value) + f" ± {parameter.error:.2g}" * (not math.isnan(parameter.error))


def parameter_lines(result: Result) -> list[str]:
    """A line for each parameter, but for the weights that the search gave to the terms of an observation equation."""
    weights = tuple(f" in {result.field.names[i]}" for i in result.outputs)
    return [f"parameter {each.name}: {measured(each)}" for each in result.parameters if not each.name.endswith(weights)]


def conserved(invariant: Invariant, names: Sequence[str]) -> str:
    """Such as S + I + R = 5000."""
    total = PLAIN.sum((names[i], weight) for i, weight in invariant.weights.items())
    low, high = (f"{value:.10g}" for value in (invariant.low, invariant.high))
    return f"{total} = {low}" if low == high else f"{total}, at {low} to {high} in the different runs"


def remarks(result: Result) -> list[str]:
    """What the equations alone do not say of the states, the inputs and the noise."""
    field = result.field
    unseen = [name for name in result.hidden_names if name not in derivatives(result) and not field.step]
    said = [f"not measured: {', '.join(unseen)}"] if unseen else []
    said += [f"observed: {field.names[i]}" for i in result.outputs]
    said += [repr(result.pod)] if result.pod else []
    said += [f"conserved: {conserved(each, field.names)}" for each in result.invariants]
    said += [f"time of one step: {field.step:.6g}"] if field.step not in (0, 1) else []
    said += [f"unit of time: {result.time_unit}"] if result.time_unit else []
    said += [
        f"input {name}: {how}"
        for name, how in zip(field.input_names, result.interpolation, strict=False)
        if how != Interpolation()
    ]
    growth = result.record.growth if result.record else ()
    said += [f"noise of {name}: {law}" for name, law in zip(field.names, growth, strict=False) if law.power]
    return said + [f"note: {note}" for note in result.notes]


def verdict_line(verdict: Verdict) -> str:
    """The verdict and its figures. The warnings have the causes."""
    word = "failed, no model was found" if verdict.word == "failed" else verdict.word
    if not verdict.horizon >= 0 and not verdict.basis:
        return f"Verdict: {word}."
    return f"Verdict: {word}. {verdict.forecasts[0].upper()}{verdict.forecasts[1:]}."
