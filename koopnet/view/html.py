"""What a notebook shows for a Model, a Generator or a JumpProcess: inline MathML and SVG, in the page's colours."""

import math
from collections.abc import Sequence
from html import escape

import numpy as np

from koopnet.drawing import style
from koopnet.drawing.chain import PAGE
from koopnet.drawing.style import count_label, counted, number_text
from koopnet.drawing.svg import svg
from koopnet.dynamics.field import Field
from koopnet.errors import KoopnetError, listing
from koopnet.fitted.result import Result
from koopnet.jumps.generator import site_order
from koopnet.jumps.process import Process
from koopnet.jumps.rules import rule_rows
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.koopman.reading import doubts, queries
from koopnet.koopman.spectra.leading import leading
from koopnet.koopman.spectra.modes import overfitting
from koopnet.view.courses import courses_scene
from koopnet.view.diagrams import network_scene
from koopnet.view.equations import derivatives, further_digits, measured, remarks, verdict_line, written_names
from koopnet.view.equations import sides as equation_sides
from koopnet.view.graph import interactions_scene
from koopnet.view.mathml import MathML
from koopnet.view.terms import low_terms, weights_and_shares

# Equations in view; the rest are folded, and beyond the second number left out to keep notebooks small.
OPEN_EQUATIONS, MOST_EQUATIONS = 10, 100
# Terms in one equation of a model, and of a generator, whose rows are dense.
MOST_TERMS, LEADING_TERMS = 40, 6
# A generator's term that adds less than this share of the largest is left to the dots; less than the second, if
# it is within two standard errors of zero.
SMALLEST_SHARE, DOUBTFUL_SHARE = 1e-3, 0.05
LEADING_MODES, OPEN_RULES = 6, 12
# A cell does not wait for an MPO whose sites' matrices have more entries than this in all.
MOST_CORE_ENTRIES = 200_000
# A picture of more shapes would swell the notebook.
MOST_SHAPES = 2000
# These classes keep Jupyter's MathJax from typesetting a name that holds dollar signs.
_ROOT = '<div class="koopnet tex2jax_ignore mathjax_ignore" style="line-height:1.4;overflow-wrap:anywhere">'


def _text(text: str) -> str:
    return escape(style.printable(text))


def _heading(title: str, facts: Sequence[str]) -> str:
    return f'<div style="margin:0.5em 0"><strong>{title}</strong>&ensp;{_text(" · ".join(facts))}</div>'


def _remark(text: str) -> str:
    return f'<div style="margin:0.4em 0;font-size:0.9em;opacity:0.8">{_text(text)}</div>'


def _warnings(messages: Sequence[str]) -> str:
    look = f"margin:0.4em 0;padding:0.3em 0.7em;border-left:4px solid {style.ORANGE};background:{style.ORANGE}22"
    return "".join(f'<div style="{look}"><strong>Warning:</strong> {_text(message)}</div>' for message in messages)


def _folded(summary: str, content: str, *, is_open: bool = False) -> str:
    head = f'<summary style="cursor:pointer;display:list-item">{_text(summary)}</summary>'
    return f'<details{" open" * is_open} style="margin:0.4em 0">{head}{content}</details>'


def _beside(*blocks: str) -> str:
    """Blocks side by side, as far as the width allows."""
    cells = "".join(f'<div style="min-width:0;max-width:100%">{block}</div>' for block in blocks if block)
    return f'<div style="display:flex;flex-wrap:wrap;gap:0.6em 3em;align-items:flex-start">{cells}</div>'


def _aligned(sides: Sequence[tuple[str, str]]) -> str:
    look = (
        "display:grid;grid-template-columns:max-content minmax(12em,1fr);align-items:baseline;row-gap:0.5em;"
        "font-size:1.1em;line-height:1.7;padding:0.4em 0;overflow-x:auto"
    )
    cells = "".join(f'<div style="text-align:right">{left}</div><div>{right}</div>' for left, right in sides)
    return f'<div style="{look}">{cells}</div>'


def _equations(sides: Sequence[tuple[str, str]], total: int) -> str:
    """The first equations, then the others folded. `sides` may hold fewer than the `total`."""
    if total <= OPEN_EQUATIONS + 1:
        return _aligned(sides)
    absent = _remark(f"{total - len(sides):,} more are not shown.") if total > len(sides) else ""
    rest = _folded(counted(total - OPEN_EQUATIONS, "more equation"), _aligned(sides[OPEN_EQUATIONS:]) + absent)
    return _aligned(sides[:OPEN_EQUATIONS]) + rest


def _sum(notation: MathML, summands: Sequence[tuple[str, float]]) -> str:
    return notation.sum(summands[:MOST_TERMS]) + notation.dots * (len(summands) > MOST_TERMS)


def _judgement(result: Result) -> str:
    """The verdict, and the warnings without the figures that it has given."""
    if (verdict := result.verdict) is None:
        return _warnings(result.warnings)
    causes = [message.replace(f": {verdict.forecasts}", "") for message in result.warnings]
    return _verdict(verdict.word, verdict_line(verdict)) + _warnings(causes)


def _verdict(word: str, line: str) -> str:
    first, stop, figures = line.partition(".")
    color = style.VERDICT_COLORS[word]
    look = f"margin:0.4em 0;padding:0.3em 0.7em;border-left:4px solid {color};background:{color}22"
    return f'<div style="{look}"><strong>{first}{stop}</strong>{_text(figures)}</div>'


def _table(rows: Sequence[tuple[str, str]]) -> str:
    """Two columns of HTML."""
    look = "display:grid;grid-template-columns:auto auto;justify-content:start;gap:0.1em 1.5em;padding:0.4em 0"
    return f'<div style="{look}">{"".join(f"<div>{cell}</div>" for row in rows for cell in row)}</div>'


def model_html(result: Result) -> str:
    """Sizes, the verdict and warnings, the equations beside their graph, and the generator's network."""
    field = result.field
    names, notation = field.names, MathML(written_names(result), derivatives(result))
    notation.digits += further_digits(result)
    written = list(equation_sides(result, notation))
    facts = [counted(len(result.names), "variable")]
    facts += [counted(len(result.hidden), "hidden state")] if result.hidden else []
    facts.append(counted(sum(len(summands) for _, summands in written), "term"))
    if field.inputs:
        facts.append(f"driven by {listing(field.input_names)}")
    sides = [(notation.equals(left), _sum(notation, summands)) for left, summands in written[:MOST_EQUATIONS]]
    equations = _equations(sides, len(written))
    equations += _parameters(result)
    if said := remarks(result):
        equations += _remark(" · ".join(said))
    if result.diffusion is not None:
        entries: dict[tuple[int, int], list[tuple[str, float]]] = {}
        for (i, j, term), weight in result.diffusion.items():
            entries.setdefault((i, j), []).append((notation.term(field.dictionary, term), float(weight)))
        sides = [
            (notation.covariance(names[i], names[j]), _sum(notation, entries[i, j]))
            for i, j in sorted(entries)[:MOST_EQUATIONS]
        ]
        equations += _remark("That is the drift F of dx = F dt + σ dW. The diffusion:") + _equations(
            sides, len(entries)
        )
    if result.noise is not None and result.noise.any():
        levels = (f"{names[i]}: {number_text(result.noise[i], 2)}" for i in result.measured)
        equations += _remark(f"Measurement noise in {listing(levels, 3)}")
    parts = [_heading("Map" if field.step else "Model", facts), _judgement(result), _beside(equations, _graph(field))]
    if result.estimates is not None:
        with np.errstate(all="ignore"):
            parts.append(svg(courses_scene(result.estimates)))
    if (estimate := result.estimate) is None:
        parts.append(_remark(f"No generator: {result.absence}"))
    else:
        content = svg(network_scene(estimate))
        if estimate.warnings:
            # A deterministic fit does not read its equations from the generator.
            scope = " about the generator, not about the equations" * (result.diffusion is None)
            content += _folded(
                counted(len(estimate.warnings), "warning") + scope, _warnings(estimate.warnings), is_open=False
            )
        parts.append(_folded("Generator: " + " · ".join(_facts(estimate)[1:]), content, is_open=True))
    return _ROOT + "".join(parts) + "</div>"


def _parameters(result: Result) -> str:
    if not result.parameters:
        return ""
    rows = [(_text(each.name), measured(each)) for each in result.parameters]
    return _folded(counted(len(rows), "parameter"), _table(rows), is_open=len(rows) <= OPEN_EQUATIONS)


def _graph(field: Field) -> str:
    nodes = len(field.dictionary.names)
    if len((scene := interactions_scene(field)).shapes) > MOST_SHAPES:
        return _remark("The interaction graph is too large for a cell; draw() shows it.")
    picture = svg(scene)
    return picture if nodes <= 2 * OPEN_EQUATIONS else _folded("Interaction graph", picture)


def _facts(estimate: Estimate) -> list[str]:
    dictionary, frame = estimate.standard.dictionary, estimate.frame
    return [
        counted(len(dictionary.names), "variable"),
        f"rank {frame.rank:,} of {count_label(dictionary.size)} terms",
        f"{counted(estimate.moments.count, 'pair')} at dt = {number_text(estimate.dt, 6)}",
    ]


def generator_html(estimate: Estimate) -> str:
    """Sizes, warnings, the network, and the leading terms and modes."""
    kept = [f"all terms up to degree {estimate.keep_degree} kept"] if estimate.keep_degree else []
    kept += [counted(estimate.learned, "learned function")] if estimate.learned else []
    parts = [
        _heading("Generator", _facts(estimate) + kept),
        _remark(repr(estimate.pod)) if estimate.pod else "",
        _warnings(estimate.warnings),
        svg(network_scene(estimate)),
        _beside(_leading_terms(estimate), _leading_modes(estimate)),
    ]
    return _ROOT + "".join(parts) + "</div>"


def _leading_terms(estimate: Estimate) -> str:
    dictionary = estimate.standard.dictionary
    try:
        rows, terms = queries.state_rows(estimate), low_terms(estimate)
        weights, shares = weights_and_shares(estimate, rows[:MOST_EQUATIONS], terms)
        messages = queries.row_vectors(estimate, rows)[1] + doubts.forgotten_share(estimate)
    except KoopnetError as error:
        return _remark(f"No equations: {error}")
    notation, sides = MathML(dictionary.names), []
    known = estimate.row_noise is not None
    errors = doubts.standard_errors(estimate, terms) if known else np.full(weights.shape, np.nan)
    for name, row, share, spreads in zip(dictionary.names, weights, shares, errors, strict=False):
        shown = share >= np.where(np.abs(row) < 2 * spreads, DOUBTFUL_SHARE, SMALLEST_SHARE)
        largest = sorted(k for k in np.argsort(-share * shown)[:LEADING_TERMS] if shown[k])
        entries = [(notation.term(dictionary, terms[k]), float(row[k]), float(spreads[k])) for k in largest]
        right = notation.measured(entries) + notation.dots * (0 < len(entries) < dictionary.size)
        sides.append((notation.derivative(name), right))
    spread = ", with their standard errors" if known else ""
    remark = _remark(f"The leading terms, of {len(terms):,} looked at{spread}; terms() searches all.")
    return _warnings(messages) + _equations(sides, len(rows)) + remark


def _leading_modes(estimate: Estimate) -> str:
    modes = counted(len(estimate.log.eigenvalues), "mode")
    if not (lines := leading(estimate, LEADING_MODES)):
        return _remark(f"The data resolve none of the {modes} but the constant.")
    rows = [(style.complex_text(line.eigenvalue, 4).replace("+", "±"), number_text(line.residual, 2)) for line in lines]
    grid = _table([("<strong>eigenvalue</strong>", "<strong>residual</strong>"), *rows])
    remark = _remark(f"The {'slowest' if estimate.stochastic else 'best'} resolved of {modes}.")
    return grid + remark + _warnings(overfitting(estimate))


def process_html(process: Process) -> str:
    """Sizes, the verdict and warnings, the rules beside a random path, and the generator's MPO."""
    from koopnet.view import jumps  # it loads the compiler

    fit, names = process.fit, style.short_names(process.names)
    rows = [(_text(jump.replace("->", "→")), _text(rate)) for jump, rate in rule_rows(process)]
    facts = [
        counted(len(names), "variable"),
        f"{count_label(math.prod(process.levels))} states",
        counted(len(rows), "rule"),
    ]
    rules = _table([("<strong>jump</strong>", "<strong>rate</strong>"), *rows[:OPEN_RULES]])
    if rest := rows[OPEN_RULES:]:
        absent = _remark("rules() lists the others.") * (len(rest) > MOST_EQUATIONS)
        rules += _folded(counted(len(rest), "more rule"), _table(rest[:MOST_EQUATIONS]) + absent)
    rules += _remark(f"Rates are in 1/{process.time_unit}.") if process.time_unit else ""
    order, (levels, step) = site_order(process), jumps.pictured_path(process)
    look = f"width:400px;max-width:100%;height:{min(max(24 * len(names), 40), 220)}px;image-rendering:pixelated"
    path = f'<img alt="A random path in space and time" style="{look}" src="{jumps.png_address(levels[:, order])}">'
    span = f"{names[order[0]]} (top) to {names[order[-1]]}" if len(names) > 1 else names[0]
    path += _remark(f"A random path of {span} over a time of {number_text(step * len(levels))}. Darker is higher.")
    is_drawn = sum(size**2 for size in process.levels) <= MOST_CORE_ENTRIES and len(process.jumps) <= MOST_SHAPES
    try:
        network = svg(jumps.operator_scene(process, PAGE)) if is_drawn else _remark("draw() shows the generator's MPO.")
    except KoopnetError as error:
        network = _remark(f"No MPO: {error}")
    judgement = (
        _verdict(fit.verdict, f"Verdict: {fit.verdict}. {fit.summary}") + _warnings(list(fit.diagnostics.values()))
        if fit
        else ""
    )
    return _ROOT + _heading("Jump process", facts) + judgement + _beside(rules, path) + network + "</div>"
