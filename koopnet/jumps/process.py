"""The frozen record of a jump process: its variables, and each jump's change and rate.

A variable is a site, whose level is a whole number from 0 to `levels[site] - 1`. Every rate is a sum of products of
one-site tables, so that the generator is a sum of products of one-site operators.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from koopnet.errors import KoopnetError, listing

# A number for each level of one site.
Table = tuple[float, ...]
# (site, table), in rising order of site. A site that is absent contributes the factor 1.
Factors = tuple[tuple[int, Table], ...]
# (site, the step in its level), in rising order of site and without zeros.
Change = tuple[tuple[int, int], ...]
Label = int | str


@dataclass(frozen=True)
class Term:
    """weight · Π table[level of its site], in the state before the jump.

    Every site that the jump changes has a table, which is zero where the jump would leave the levels. In a fitted
    process the weight is the constant number `parameter`, which other terms may share; otherwise `parameter` is −1.
    """

    weight: float
    factors: Factors
    parameter: int = -1


@dataclass(frozen=True)
class Jump:
    """A change of the state, which happens at the sum of its `terms`. Single terms of a formula may be negative."""

    change: Change
    terms: tuple[Term, ...]

    @property
    def sites(self) -> tuple[int, ...]:
        """The sites that the jump changes or depends on, in rising order."""
        return tuple(sorted({site for term in self.terms for site, _ in term.factors}))

    def rates(self, states: np.ndarray) -> np.ndarray:
        """The rate in each of (m, d) states, given as levels."""
        return np.maximum(sum(term.weight * product_at(term.factors, states) for term in self.terms), 0.0)


@dataclass(frozen=True, eq=False)
class Fit:
    """What a fit adds to a process. The arrays have one entry for each of its p constants.

    Attributes:
        names: the jump and the term that each constant multiplies.
        values, errors: the constants, and their standard errors.
        wider: the same rates with more freedom: whole tables for short sums, and terms of weight zero that shift or
            steepen a Hill function. It is empty if the rules have neither.
        covariance: of the constants of `wider`, or else of these. It gives the errors of the rates.
        verdict: "trusted", "approximate" or "failed".
        summary: a sentence on the data and on the held-out check.
        diagnostics: {code: warning}.
        log_likelihood: of the transitions, or NaN where only a composite likelihood of windows was taken.
        start, step: the levels of the first snapshot, and the usual interval, for the notebook's picture.
    """

    names: tuple[str, ...]
    values: np.ndarray
    errors: np.ndarray
    wider: tuple[Jump, ...]
    covariance: np.ndarray
    verdict: str
    summary: str
    diagnostics: Mapping[str, str]
    log_likelihood: float
    start: tuple[int, ...]
    step: float

    @functools.cached_property
    def root(self) -> np.ndarray:
        """A matrix with root @ root.T the covariance. The directions of the largest variance come first."""
        variances, directions = np.linalg.eigh(self.covariance)
        return (directions * np.sqrt(np.maximum(variances, 0.0)))[:, variances > 0][:, ::-1]


@dataclass(frozen=True, eq=False)
class Process:
    """A continuous-time Markov chain on a product of finite sets. No two of its jumps have the same change.

    Attributes:
        labels: for each site, what the user calls its levels. Plain counts are 0, 1, 2, and so on.
        rules: (jump, rate) as text, for people to read.
    """

    names: tuple[str, ...]
    labels: tuple[tuple[Label, ...], ...]
    jumps: tuple[Jump, ...] = ()
    rules: tuple[tuple[str, str], ...] = ()
    fit: Fit | None = None
    time_unit: str | None = None

    @functools.cached_property
    def levels(self) -> tuple[int, ...]:
        return tuple(map(len, self.labels))

    def values(self, site: int) -> np.ndarray:
        """What a formula means by this variable at each level: its label if that is a number, or else the level."""
        labels = self.labels[site]
        return np.array(range(len(labels)) if isinstance(labels[0], str) else labels, dtype=float)

    def perturbed(self, shift: np.ndarray) -> "Process":
        """A fitted process whose constants are moved by `fit.root @ shift`. None that is positive goes below zero."""
        assert self.fit is not None
        steps = (self.fit.root @ shift).tolist()

        def moved(term: Term) -> Term:
            return replace(term, weight=max(term.weight + steps[term.parameter], 0.0 if term.weight else -math.inf))

        return replace(
            self, jumps=tuple(Jump(j.change, tuple(map(moved, j.terms))) for j in self.fit.wider or self.jumps)
        )

    def site(self, name: Any) -> int:
        if name not in self._sites:
            raise KoopnetError(f"{name!r} is not a variable. The variables are {listing(self.names)}.")
        return self._sites[name]

    @functools.cached_property
    def _sites(self) -> dict[str, int]:
        return {name: site for site, name in enumerate(self.names)}

    def level(self, site: int, label: Any) -> int:
        if label not in self.labels[site]:
            raise KoopnetError(
                f"{self.names[site]} has no state {label!r}. Its states are {listing(self.labels[site])}."
            )
        return self.labels[site].index(label)

    def change(self, given: Any) -> tuple[Change, dict[int, int]]:
        """The change that a user wrote as {name: step} or {name: (from, to)}, and {site: level} for each "from"."""
        if not isinstance(given, Mapping):
            raise KoopnetError(f"a change is written as {{name: step}} or {{name: (from, to)}}, not as {given!r}")
        steps, origins = {}, {}
        for name, move in given.items():
            site = self.site(name)
            if isinstance(move, tuple | list) and len(move) == 2:
                origins[site] = self.level(site, move[0])
                steps[site] = self.level(site, move[1]) - origins[site]
                continue
            spacings = set(np.diff(self.values(site)).tolist()) or {1.0}
            if len(spacings) > 1 or isinstance(self.labels[site][0], str):
                raise KoopnetError(
                    f"the states of {name} are not evenly spaced numbers. Write its change as (from, to)."
                )
            if not isinstance(move, Real) or not float(step := move / (spacing := spacings.pop())).is_integer():
                unit = "a whole number" if not isinstance(move, Real) or spacing == 1 else f"a multiple of {spacing:g}"
                raise KoopnetError(f"the step of {name} must be {unit}, or a pair (from, to), not {move!r}")
            steps[site] = int(step)
        if not any(steps.values()):
            raise KoopnetError(f"the jump {dict(given)!r} changes nothing")
        return tuple(sorted((site, step) for site, step in steps.items() if step)), origins


def indicator(level: int, levels: int) -> Table:
    return tuple(float(k == level) for k in range(levels))


def product_at(factors: Factors, states: np.ndarray) -> np.ndarray:
    """Π table[level] in each of (m, d) states."""
    return math.prod((np.array(table)[states[:, site]] for site, table in factors), start=np.ones(len(states)))


def multiplied(*products: Iterable[tuple[int, Sequence[float] | np.ndarray]]) -> Factors:
    """The product of several products, with one table for each site. A zero wins over an undefined value."""
    tables: dict[int, np.ndarray] = {}
    for site, table in itertools.chain(*products):
        old, new = tables.get(site, 1.0), np.asarray(table, dtype=float)
        tables[site] = np.multiply(old, new, out=np.zeros(len(new)), where=(old != 0) & (new != 0))
    return tuple((site, tuple(tables[site].tolist())) for site in sorted(tables))


def within_levels(change: Change, levels: Sequence[int]) -> Factors:
    """The indicator of the states from which this change stays within the levels."""
    return tuple((s, tuple(float(0 <= k + step < levels[s]) for k in range(levels[s]))) for s, step in change)


def gathered(terms: Iterable[tuple[Change, Term]]) -> tuple[Jump, ...]:
    """One jump for each change, without the terms that are zero in every state, but for a fit's of weight zero."""
    found: dict[Change, list[Term]] = defaultdict(list)
    for change, term in terms:
        if (term.weight or term.parameter >= 0) and all(any(table) for _, table in term.factors):
            found[change].append(term)
    return tuple(Jump(change, tuple(own)) for change, own in found.items())
