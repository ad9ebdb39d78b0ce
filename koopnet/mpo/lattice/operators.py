"""Functions and operators on a lattice as sums of products of one-site factors.

The same sum gives a sparse matrix where the states are few, and an exact MPO where they are many.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import sparse

from koopnet.dictionary.expressions import Expression, product, variable
from koopnet.dictionary.parsing import Parser, Source
from koopnet.dictionary.separation import multiplied_out
from koopnet.errors import KoopnetError, listing
from koopnet.memory import count_text
from koopnet.mpo.rare.axes import Axis
from koopnet.train.chains import Cores
from koopnet.train.sums import Product, operator_sum

# A function as [(weight, {site: values at the points of its axis})].
Sum = list[tuple[float, dict[int, np.ndarray]]]
# A one-site operator as ((offset, weight), ...): (S f)[k] = Σ weight · f[k + offset].
Stencil = tuple[tuple[int, float], ...]
STAY: Stencil = ((0, 1.0),)
# The largest table of a function of several variables together.
MOST_ENTRIES = 4_000_000
# What elimination leaves of an entry below this share is rounding.
ROUNDING = 1e-13


def formula(text: object, names: Sequence[str], what: str) -> Expression:
    """A user's formula of the variables, which are numbered as in `names`."""
    if not isinstance(text, str | int | float):
        raise KoopnetError(f'{what} must be a formula such as "{names[0]}^2", not {text!r}')
    source = Source(str(text), names)

    def meaning(name: str, at: int) -> Expression:
        if name in ("pi", "π") and name not in names:
            return Expression("number", (), math.pi)
        if name not in names:
            raise source.error(at, f"{name} in {what} is not a variable. The variables are {listing(names)}")
        return variable(names.index(name))

    return Parser(source, 0, len(source.text), meaning).whole()


def table_of(node: Expression, axes: Sequence[Axis]) -> np.ndarray:
    """The values of a formula on the joint grid of its own variables, in rising order of site."""
    sites = sorted(node.variables)
    shape = checked_shape(axes, sites)
    own = node.mapped(lambda part: variable(sites.index(part.index)) if part.kind == "variable" else part)
    points = np.reshape(np.meshgrid(*(axes[i].points for i in sites), indexing="ij"), (len(sites), math.prod(shape)))
    return own(points.T).reshape(shape)


def checked_shape(axes: Sequence[Axis], sites: Sequence[int]) -> list[int]:
    shape = [axes[i].count for i in sites]
    if math.prod(shape) > MOST_ENTRIES:
        raise KoopnetError(
            f"this needs a joint table of {len(sites)} variables, with {count_text(math.prod(shape))} entries. "
            "Write it with fewer variables together."
        )
    return shape


def tabulated(node: Expression, axes: Sequence[Axis]) -> Sum:
    """A formula as a sum of products."""
    total: Sum = []
    for weight, factors in multiplied_out(node):
        summands: Sum = [(weight, {})]
        joint = product(*(factor for factor in factors if len(factor.variables) != 1))
        for factor in (joint, *(factor for factor in factors if len(factor.variables) == 1)):
            if not np.isfinite(table := table_of(factor, axes)).all():
                raise KoopnetError("this formula is not finite in every state. Narrow the ranges with bounds=.")
            summands = times(summands, list(separated(table, sorted(factor.variables))))
        total += summands
    return total


def separated(table: np.ndarray, sites: Sequence[int]) -> Iterator[tuple[float, dict[int, np.ndarray]]]:
    """A table as a sum of products, by Gaussian elimination. Unlike an SVD, that keeps zeros and tiny factors."""
    if len(sites) < 2:
        yield (1.0, {sites[0]: table}) if sites else (float(table), {})
        return
    rest = table.reshape(len(table), -1)
    while rest.any():
        row, column = np.unravel_index(np.abs(rest).argmax(), rest.shape)
        first = rest[:, column] / rest[row, column]
        for weight, factors in separated(rest[row].reshape(table.shape[1:]), sites[1:]):
            yield weight, {sites[0]: first} | factors
        rest = rest - np.outer(first, rest[row])
        rest[np.abs(rest) <= ROUNDING * np.abs(table.reshape(rest.shape))] = rest[row] = rest[:, column] = 0.0


def train_of(table: np.ndarray, sites: Sequence[int], axes: Sequence[Axis]) -> Cores:
    """A table of some sites as an exact train over all of them."""
    products: dict[Product, float] = defaultdict(float)
    for weight, factors in separated(table, sites):
        products[tuple((i, tuple(values)) for i, values in factors.items())] += weight

    def column(site: int, values: tuple[float, ...] | None) -> np.ndarray:
        return np.array(values or [1.0] * axes[site].count)[:, None]

    cores = operator_sum(products, [(axis.count, 1) for axis in axes], column, "Write it with fewer variables.")
    return [core[:, :, 0] for core in cores]


def times(first: Sum, second: Sum, factor: float = 1.0) -> Sum:
    return [(factor * v * w, f | g | {i: f[i] * g[i] for i in f if i in g}) for v, f in first for w, g in second]


class Operator:
    """A sum of products of one-site operators, each a table times a stencil. Rows are the states before a move."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes, self.products = axes, defaultdict[Product, float](float)

    def add(self, function: Sum, stencils: Mapping[int, Stencil], factor: float = 1.0) -> None:
        """Add factor · function · Π stencils."""
        for weight, tables in function if factor else []:
            tables = {i: np.ones(self.axes[i].count) for i in stencils} | tables
            key = tuple((i, (tables[i].astype(float).tobytes(), stencils.get(i, STAY))) for i in sorted(tables))
            self.products[key] += factor * weight

    def _entries(self, site: int, name: tuple[bytes, Stencil] | None) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """Values and their places. Beyond its ends an axis is continued by its mirror image, or periodically."""
        n = self.axes[site].count
        offsets, weights = np.transpose(name[1] if name else STAY)
        rows = np.tile(np.arange(n), len(offsets))
        columns = (rows + np.repeat(offsets.astype(int), n)) % (n if self.axes[site].periodic else 2 * n)
        values = np.outer(weights, np.frombuffer(name[0]) if name else np.ones(n)).ravel()
        return values, (rows, np.minimum(columns, 2 * n - 1 - columns))

    def cores(self) -> Cores:
        def dense(site: int, name: tuple[bytes, Stencil] | None) -> np.ndarray:
            (values, (rows, columns)), n = self._entries(site, name), self.axes[site].count
            return np.bincount(rows * n + columns, values, n * n).reshape(n, n)

        return operator_sum(self.products, [(axis.count,) * 2 for axis in self.axes], dense, "Use fewer levels.")

    def matrix(self) -> sparse.csr_array:
        size = math.prod(axis.count for axis in self.axes)
        total = sparse.csr_array((size, size))
        for key, weight in self.products.items():
            values, places = np.array([weight]), np.zeros((2, 1), int)
            for i, axis in enumerate(self.axes):
                own, ends = self._entries(i, dict(key).get(i))
                values = np.outer(values, own[own != 0]).ravel()
                places = (axis.count * places[:, :, None] + np.array(ends)[:, None, own != 0]).reshape(2, -1)
            total += sparse.csr_array((values, places), (size, size))
        return total
