"""The plot of coefficients, with their errors and beside the truth."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np

from koopnet.checks import finite_number
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import Equations, Term
from koopnet.drawing import style
from koopnet.drawing.axes import POINTS_PER_INCH, TICK_SIZE, WIDTH, axes_for, finished, name_ticks, room
from koopnet.dynamics.written import written
from koopnet.errors import KoopnetError
from koopnet.fitted.result import Result
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.koopman.reading import doubts, queries
from koopnet.view.equations import implied
from koopnet.view.labels import Labels

# A page has room for this many labelled rows, each of this height in points.
MOST_ROWS, ROW = 48, 12.0
# Weights that span more than this ratio are put on a logarithmic scale, with at most this many ticks a side.
WIDE_RANGE, DECADES = 30.0, 3
# An error bar of two standard errors covers 95% of a normal distribution.
ERROR_BAR = 2.0
# In characters: a row's label must leave room for the plot.
LONGEST_NAME, LONGEST_TERM = 16, 34
# Where the terms are too many for labels, the commonest kinds get these looks, and the others share the last.
LOOKS = (
    (style.BLUE, "o"),
    (style.VERMILION, "s"),
    (style.GREEN, "^"),
    (style.PURPLE, "D"),
    (style.SKY, "v"),
    (style.GREY, "."),
)
# A true term shares the row of a fitted one if the numbers inside them differ by less than this share.
ALIKE = 0.2
_NUMBER = re.compile(r"(?<![\w.])\d+\.?\d*(?:e[-+]?\d+)?")

Entries = dict[tuple[int, Term], float]


@dataclass(frozen=True)
class Row:
    """One term of one equation. What is unknown is NaN."""

    equation: int
    label: str
    weight: float
    error: float
    truth: float
    term: Term | None = None


def _form(label: str) -> tuple[str, np.ndarray]:
    """A term's spelling without its numbers, and those."""
    return _NUMBER.sub("#", label), np.array(_NUMBER.findall(label), dtype=float)


def _fitted_like(dictionary: Dictionary, text: str, terms: Iterable[Term]) -> Term | None:
    """The term that is spelled as `text` is, with the nearest numbers inside, unless one of those is far off."""
    try:
        field = written({name: {text: 1.0} for name in dictionary.names}, None, ()).equations
    except KoopnetError:
        return None
    form, numbers = _form(field.dictionary.label(field.terms[0]))
    forms = {term: _form(dictionary.label(term)) for term in terms if dictionary.split(term)[1]}
    gaps = {term: np.abs(own / numbers - 1).max(initial=0) for term, (each, own) in forms.items() if each == form}
    return min((term for term in gaps if gaps[term] < ALIKE), key=gaps.__getitem__, default=None)


def _truth(dictionary: Dictionary, truth: Equations | None, found: Entries) -> tuple[Entries, list[Row]]:
    """The true weights of terms that the dictionary can spell or that were `found`, and rows for the others."""
    truth, foreign = {} if truth is None else truth, []
    if not isinstance(truth, Mapping) or not all(isinstance(row, Mapping) for row in truth.values()):
        raise KoopnetError('truth must look like {"x1": {"x1*x2": -0.12}}')
    known: Entries = {}
    for name, row in truth.items():
        equation = dictionary.variable(name)
        for text, weight in row.items():
            weight = finite_number(weight, f"the true weight of {text!r} in {name!r}")
            term = _fitted_like(dictionary, text, (t for i, t in found if i == equation)) if dictionary.atoms else None
            try:
                key = equation, dictionary.parse(text) if term is None else term
                known[key] = known.get(key, 0.0) + weight
            except KoopnetError:
                remark = "not found" if dictionary.atoms else "no candidate"
                foreign.append(Row(equation, f"{text} ({remark})", 0.0, np.nan, weight))
    return known, foreign


def model_rows(result: Result, truth: Equations | None) -> list[Row]:
    field, errors = result.field, {}
    if result.errors is not None:
        errors = dict(zip(field.entries(), result.errors[field.weights != 0].tolist(), strict=True))
    unsaid = {i for i in implied(result) if not isinstance(truth, Mapping) or field.names[i] not in truth}
    return [row for row in _rows(field.dictionary, field.entries(), errors, truth) if row.equation not in unsaid]


def generator_rows(estimate: Estimate, equations: Equations, truth: Equations | None) -> list[Row]:
    """The generator's `equations`, and its weights for the true terms that those lack."""
    dictionary, states = estimate.standard.dictionary, queries.state_rows(estimate)
    weights = dictionary.parse_equations(equations)
    if small := [key for key in _truth(dictionary, truth, {})[0] if key not in weights and key[0] < len(states)]:
        block = queries.entries(estimate, states, [term for _, term in small])
        weights |= {key: float(block[key[0], k]) for k, key in enumerate(small)}
    errors = {}
    if estimate.row_noise is not None:
        slots = {term: slot for slot, term in enumerate({term for _, term in weights})}
        block = doubts.standard_errors(estimate, list(slots))
        errors = {key: float(block[key[0], slots[key[1]]]) for key in weights}
    return _rows(dictionary, weights, errors, truth)


def _rows(dictionary: Dictionary, weights: Entries, errors: Entries, truth: Equations | None) -> list[Row]:
    known, foreign = _truth(dictionary, truth, weights)
    keys, notation = weights.keys() | known.keys(), Labels(dictionary.names, LONGEST_NAME)
    position = {term: k for k, term in enumerate(dictionary.ordered(term for _, term in keys))}
    rows = [
        Row(
            key[0],
            notation.term(dictionary, key[1]),
            weights.get(key, 0.0),
            errors.get(key, np.nan),
            known.get(key, 0.0 if dictionary.names[key[0]] in (truth or {}) else np.nan),
            key[1],
        )
        for key in sorted(keys, key=lambda key: position[key[1]])
    ]
    return sorted(rows + foreign, key=lambda row: row.equation)


def label_room(dictionary: Dictionary, rows: list[Row]) -> float:
    """In inches, what the labels on both sides of a model's rows take."""
    return _margins(*_labels(dictionary, rows))


def _labels(dictionary: Dictionary, rows: list[Row]) -> tuple[list[str], list[str]]:
    """The rows' terms, and the variables."""
    names = style.short_names(dictionary.names, LONGEST_NAME)
    return [style.shortened(row.label, LONGEST_TERM) for row in rows], names


def _kinds(dictionary: Dictionary, rows: list[Row]) -> list[str]:
    """Each term as seen from its equation i: x[i−1]·x[i+1] if that pattern recurs, as on a lattice, else x[j]·x[k]."""
    d = len(dictionary.names)

    def spelled(row: Row, lattice: bool) -> str:
        if row.term is None:
            return "no candidate"
        if dictionary.split(row.term)[1]:
            return "with an expression"
        factors = [((v - row.equation + d // 2) % d - d // 2, dictionary.bases[v].functions[k]) for v, k in row.term]
        factors.sort(key=lambda factor: factor[0] if lattice else (factor[0] != 0, -factor[1].degree))
        letters = cycle("jklmn")
        places = [
            "i" if not step else f"i{step:+}".replace("-", "−") if lattice else next(letters) for step, _ in factors
        ]
        notation = Labels(names := [f"x[{place}]" for place in places])
        return "·".join(notation.factor(f, name) for (_, f), name in zip(factors, names, strict=True)) or "constant"

    patterns = [spelled(row, True) for row in rows]
    counts, equations = Counter(patterns), len({row.equation for row in rows})
    return [
        own if 3 * counts[own] > equations else spelled(row, False) for own, row in zip(patterns, rows, strict=True)
    ]


def _margins(*sides: list[str]) -> float:
    return sum(max(style.text_width(text, TICK_SIZE) for text in ["", *side]) for side in sides) / POINTS_PER_INCH


def coefficients(
    dictionary: Dictionary, rows: list[Row], with_truth: bool, *, discrete: bool = False, ax: Any = None
) -> Any:
    """The picture of `plot.coefficients`."""
    labels, names = _labels(dictionary, rows)
    labelled = len(rows) <= (MOST_ROWS if ax is None else max(room(ax)[1] / (0.9 * ROW), 4))
    if labelled:
        ax = axes_for(ax, max(WIDTH, _margins(labels, names) + 4.4), 1.0 + max(len(rows), 6) * ROW / POINTS_PER_INCH)
    else:
        ax = axes_for(ax, 7.0)
    equations = np.array([row.equation for row in rows], dtype=int)
    weights, errors, true = np.array([(row.weight, row.error, row.truth) for row in rows]).reshape(-1, 3).T
    groups, firsts, counts = np.unique(equations, return_index=True, return_counts=True)
    places = np.arange(len(rows), dtype=float)
    if not labelled:
        group = np.searchsorted(groups, equations)
        places = group + 0.8 * ((places - firsts[group] + 0.5) / counts[group] - 0.5)

    def at(values: np.ndarray, chosen: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        return (values[chosen], places[chosen]) if labelled else (places[chosen], values[chosen])

    size = 4.0 if labelled else 2.5
    if with_truth:
        ring = {"markerfacecolor": "none", "markersize": 2.1 * size, "markeredgewidth": size / 4}
        ax.plot(*at(true), "o", color=style.ORANGE, label="truth", **ring)
    bars = np.isfinite(errors)
    label = f"estimate ± {ERROR_BAR:g} standard errors" if bars.any() else "estimate" if with_truth else None
    kinds = [label] * len(rows) if labelled else _kinds(dictionary, rows)
    sizes: Counter[str | None] = Counter()
    for kind, weight in zip(kinds, np.fmax(np.abs(weights), np.abs(true)), strict=True):
        sizes[kind] += weight
    named = [kind for kind, _ in sizes.most_common(len(LOOKS) - (len(sizes) > len(LOOKS)))]
    looks = np.array([named.index(kind) if kind in named else len(named) for kind in kinds], dtype=int)
    for k in range(looks.max(initial=0) + 1):
        (color, marker), own, kind = LOOKS[k], looks == k, [*named, "other terms" if named else label][k]
        ax.plot(*at(weights, own & ~np.isinf(errors)), marker, color=color, markersize=size, label=kind, zorder=3)
        if (own & bars).any():
            spans = {"xerr" if labelled else "yerr": ERROR_BAR * errors[own & bars]}
            look = {"color": color, "elinewidth": 1.1 if labelled else 0.6, "capsize": size / 2 * labelled}
            ax.errorbar(*at(weights, own & bars), **spans, fmt="none", **look)
    if np.isinf(errors).any():
        ax.plot(*at(weights, np.isinf(errors)), "x", color=style.VERMILION, label="error unknown", zorder=3)
    (ax.axvline if labelled else ax.axhline)(0, color=style.GREY, linewidth=0.6)
    _scale(ax, "x" if labelled else "y", np.concatenate([weights, true]))

    shade = {"color": style.GREY, "alpha": 0.12, "linewidth": 0}
    if labelled:
        for first, count in zip(firsts[1::2], counts[1::2], strict=True):
            ax.axhspan(first - 0.5, first + count - 0.5, **shade)
        font = {"fontsize": TICK_SIZE, "parse_math": False, "usetex": False}
        ax.set_yticks(places, labels, **font)
        side = ax.secondary_yaxis("right")
        lefts = [f"{names[i]}[k+1]" if discrete else f"d({names[i]})/dt" for i in groups]
        side.set_yticks(firsts + (counts - 1) / 2, lefts, **font)
        side.tick_params(length=0)
        ax.set_ylim(max(len(rows), 1) - 0.5, -0.5)
        return finished(ax, "coefficient", "term" if rows else "no terms")
    for k in range(1, len(groups), 2):
        ax.axvspan(k - 0.5, k + 0.5, **shade)
    ax.set_xlim(-0.5, len(groups) - 0.5)
    name_ticks(ax, range(len(groups)), [names[equation] for equation in groups])
    spread = f" ± {ERROR_BAR:g} standard errors" if bars.any() else ""
    return finished(ax, "equation i", f"coefficient{spread}", columns=4)


def _scale(ax: Any, axis: str, values: np.ndarray) -> None:
    """A symmetric logarithmic scale, if a linear one would put most weights at zero."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes) or sizes.max() < WIDE_RANGE * sizes.min():
        ax.locator_params(axis=axis, nbins=6)
        return
    low, high = int(np.floor(np.log10(sizes.min()))), int(np.ceil(np.log10(sizes.max())))
    stride = -(-(high - low + 1) // (DECADES - (low < -6)))  # labels of small powers are wide
    getattr(ax, f"set_{axis}scale")("symlog", linthresh=10.0**low, linscale=0.9 * stride)
    ax.minorticks_off()
    ax.autoscale_view()
    least, most = getattr(ax, f"get_{axis}lim")()
    ticks = [0.0, *(sign * 10.0**power for power in range(low, high + 1, stride) for sign in (-1, 1))]
    getattr(ax, f"set_{axis}ticks")(sorted(tick for tick in ticks if least <= tick <= most))
