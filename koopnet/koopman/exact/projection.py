"""Projecting what no dictionary holds: over which box, by which series, and with what error."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from koopnet.checks import finite_array
from koopnet.dictionary.expressions import Expression, number, power, product, total, variable
from koopnet.dictionary.notation import PLAIN
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.separation import Summand
from koopnet.dictionary.terms import Term
from koopnet.dynamics.field import Diffusion, Field
from koopnet.dynamics.separable import Row, Separable, rows_of
from koopnet.errors import KoopnetError, listing

# A function of several variables becomes a polynomial of at most this total degree and this many terms. Its degree
# rises until the relative error is below the third number.
HIGHEST_DEGREE, MOST_TERMS, CLOSE = 14, 500, 1e-8
# Random points of the box, for that fit and again for the error.
SAMPLES = 4096
# An input that never changed in the data gets a range of this share of its value on either side.
LEAST_WIDTH = 0.1

Span = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Box:
    """The range of each variable for which one is known."""

    names: tuple[str, ...]
    spans: Mapping[int, Span]

    @classmethod
    def of(cls, dictionary: Dictionary, points: np.ndarray | None, bounds: Any) -> "Box":
        """The user's `bounds`; else the range of the fitted `points`; else that of a basis's Gaussians."""
        spans: dict[int, Span] = {}
        for v, basis in enumerate(dictionary.bases):
            centers = [function.center for function in basis.functions if function.kind == "gauss"]
            if len(seen := np.array(centers) if points is None else points[:, v]):
                margin = 0.0 if np.ptp(seen) else LEAST_WIDTH * (abs(seen[0]) or 1.0)
                spans[v] = float(seen.min() - margin), float(seen.max() + margin)
        if bounds is not None and not isinstance(bounds, Mapping):
            raise KoopnetError(f"bounds must look like {{{dictionary.names[0]!r}: (low, high)}}, not {bounds!r}")
        for name, given in (bounds or {}).items():
            if (ends := finite_array(given, f"the bounds of {name}")).shape != (2,) or not ends[0] < ends[1]:
                raise KoopnetError(f"the bounds of {name} must be (low, high) with low < high, not {given!r}")
            spans[dictionary.variable(name)] = float(ends[0]), float(ends[1])
        return cls(dictionary.names, spans)

    def require(self, variables: frozenset[int], cause: str) -> None:
        if unknown := [self.names[v] for v in sorted(variables) if v not in self.spans]:
            raise KoopnetError(
                f"{cause}, so it must be projected over a range of {listing(unknown)}, and no data tell which. "
                f"Call model.liouvillian(dictionary, bounds={{{unknown[0]!r}: (low, high), …}})."
            )

    def sample(self, seed: int) -> np.ndarray:
        """A Latin hypercube. A variable without a range gets (0, 1)."""
        ends = np.array([self.spans.get(v, (0.0, 1.0)) for v in range(len(self.names))])
        shares = np.random.default_rng(seed).permuted(np.tile(np.arange(SAMPLES) + 0.5, (len(ends), 1)), axis=1)
        return ends[:, 0] + shares.T / SAMPLES * (ends[:, 1] - ends[:, 0])

    @cached_property
    def _fitted_at(self) -> np.ndarray:
        return self.sample(0)

    def series(self, node: Expression) -> list[Summand]:
        """The nearest polynomial by least squares, in powers of the variables scaled to (−1, 1)."""
        text, variables = PLAIN.formula(node, self.names), sorted(node.variables)
        self.require(node.variables, f"{text} is no product of functions of one variable")
        if not np.isfinite(targets := node(self._fitted_at)).all():
            raise KoopnetError(f"{text} is not defined over the whole range of its variables. Give narrower bounds=.")
        spans = [self.spans[v] for v in variables]
        scaled = [
            product(number(2 / (high - low)), total(variable(v), number(-(low + high) / 2)))
            for v, (low, high) in zip(variables, spans, strict=True)
        ]
        tables = [np.polynomial.polynomial.polyvander(z(self._fitted_at), HIGHEST_DEGREE).T for z in scaled]
        top = max((k for k in range(HIGHEST_DEGREE + 1) if math.comb(k + len(spans), k) <= MOST_TERMS), default=0)
        chosen = (
            c for k in range(max(top, 1) + 1) for c in itertools.combinations_with_replacement(range(len(spans)), k)
        )
        orders = np.array([np.bincount(np.array(each, dtype=int), minlength=len(spans)) for each in chosen])
        q, r = np.linalg.qr(np.prod([table[order] for table, order in zip(tables, orders.T, strict=True)], axis=0).T)
        parts = q.T @ targets
        left = np.sqrt(np.cumsum(parts[::-1] ** 2)[::-1])
        kept = max(int((left > CLOSE * np.linalg.norm(targets)).sum()), 1)
        return [
            (float(weight), tuple(power(z, number(k)) for z, k in zip(scaled, order, strict=True) if k))
            for weight, order in zip(np.linalg.solve(r[:kept, :kept], parts[:kept]), orders, strict=False)
        ]


def equation_errors(
    field: Field,
    diffusion: Diffusion | None,
    parts: Separable,
    box: Box,
    held: Callable[[int, int, np.ndarray], np.ndarray],
) -> dict[Row, float]:
    """The relative root mean square error over the box of each row that has atoms.

    held(v, k, x) is what the operator holds in place of parts.functions[v][k], at the values x.
    """
    x, dictionary = box.sample(1), field.dictionary
    given: dict[Row, dict[tuple[int, Term], float]] = defaultdict(dict)
    for (row, term), weight in rows_of(field, diffusion).items():
        given[row][0, term] = weight
    rows = [row for row, entries in given.items() if any(dictionary.split(term)[1] for _, term in entries)]
    found, factors = {row: np.zeros(SAMPLES) for row in rows}, dict[tuple[int, int], np.ndarray]()
    for (row, term), weight in parts.weights.items():
        if row in found:
            factors |= {(v, k): held(v, k, x[:, v]) for v, k in term if (v, k) not in factors}
            found[row] += weight * math.prod(factors[factor] for factor in term)
    truths = {row: Field.of(dictionary, 1, given[row])(x)[:, 0] for row in rows}
    return {row: _relative_error(found[row], truths[row]) for row in rows}


def _relative_error(found: np.ndarray, truth: np.ndarray) -> float:
    """Where the truth is defined; infinite if that is nowhere."""
    defined = np.isfinite(truth)
    error = np.linalg.norm((found - truth)[defined]) / (np.linalg.norm(truth[defined]) or 1.0)
    return float(error) if defined.any() and np.isfinite(error) else np.inf
