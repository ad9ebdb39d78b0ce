"""A local generator as an operator: its rows by the rules of Leibniz and Itô, and its MPO."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from koopnet.dictionary.terms import Term
from koopnet.dynamics.field import Diffusion, Field
from koopnet.errors import KoopnetError, ignoring
from koopnet.koopman.estimation.cones import Entry, Local
from koopnet.koopman.exact.algebra import local_operator
from koopnet.koopman.reading.network import frozen
from koopnet.train.chains import Cores, as_mpo, operator_cores

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductOperator

# A projected product has rounding errors of about this share of its largest weight.
ROUNDING = 1e-12


class LocalOperator:
    """L = Σ F_i ∂_i + ½ Σ a_ij ∂_i ∂_j on the dictionary. Products that leave the dictionary are dropped."""

    def __init__(self, local: Local) -> None:
        self.local, self.dictionary = local, local.standard.dictionary
        self.entries_at: dict[int, list[Entry]] = defaultdict(list)
        for entry in local.coefficients:
            self.entries_at[entry[0]].append(entry)
        self._matrix = functools.cache(local_operator)

    @functools.cached_property
    def field(self) -> Field:
        drifts = {(i, term): w for i in self.entries_at for term, w in self.local.coefficients[i,].items()}
        return Field.of(self.dictionary, len(self.entries_at), drifts)

    @property
    def diffusion(self) -> Diffusion:
        rows = self.local.coefficients.items()
        return {(entry[0], entry[1], term): w for entry, row in rows if len(entry) == 2 for term, w in row.items()}

    def drift_at(self, x: np.ndarray) -> np.ndarray:
        """The drift at (m, d) points."""
        if not (finite := np.isfinite(rates := self.field(x)).all(axis=1)).all():
            raise KoopnetError(f"the equations are not finite at point {finite.argmin()}, which lies outside the data")
        return rates

    def diffusion_at(self, x: np.ndarray) -> np.ndarray:
        """The diffusion matrices at (m, d) points."""
        matrices, diffusion = np.zeros((len(x), self.field.states, self.field.states)), self.diffusion
        values = self.dictionary.evaluate([term for _, _, term in diffusion], x)
        for ((i, j, _), weight), value in zip(diffusion.items(), values, strict=True):
            matrices[:, j, i] = matrices[:, i, j] = matrices[:, i, j] + weight * value
        return matrices

    def row(self, row: Term) -> tuple[dict[Term, float], list[str]]:
        """The time derivative of an observable, and a warning if a user's function made it lose a part."""
        if len(row) == 1 and row == self.dictionary.state_term(row[0][0]):
            return dict(self.local.coefficients.get((row[0][0],), {})), []
        digits, found, whole = dict(row), defaultdict[Term, float](float), True
        for entry in (entry for v in digits for entry in self.entries_at.get(v, ()) if entry[-1] in digits):
            for term, weight in self.local.coefficients[entry].items():
                factors = dict(term)
                parts: dict[Term, float] = {(): weight / entry.count(entry[0])}
                for v in sorted({*digits, *factors}):
                    basis, digit = self.dictionary.bases[v], digits.get(v, 0)
                    matrix, lost = self._matrix(basis, basis.functions[factors.get(v, 0)], entry.count(v))
                    vector, whole = matrix[digit], whole and digit not in lost
                    held = np.flatnonzero(np.abs(vector) > ROUNDING * np.abs(vector).max()).tolist()
                    parts = {(*part, (v, k)) if k else part: w * vector[k] for part, w in parts.items() for k in held}
                for part, w in parts.items():
                    found[part] += float(w)
        doubt = (
            f"the row of {self.dictionary.label(row)} is incomplete: products or derivatives of your own functions lie "
            "outside the dictionary, and were dropped. Add them to the basis."
        )
        return dict(found), [] if whole else [doubt]

    def row_cores(self, row: Term) -> Cores:
        """A row as an MPS."""
        from koopnet.train.sums import operator_sum

        shape = self.dictionary.shape
        cores = operator_sum(self.row(row)[0], [(n, 1) for n in shape], lambda v, k: np.eye(shape[v], 1, -(k or 0)), "")
        return [core[:, :, 0] for core in cores]

    @functools.cached_property
    def bond_bounds(self) -> np.ndarray:
        """A bound on the bond to the right of each site that needs no cores, from the products that cross it."""
        crossing = np.zeros(len(self.dictionary.names))
        for entry, terms in self.local.coefficients.items():
            for sites in ([*entry, *(v for v, _ in term)] for term in terms):
                crossing[min(sites) : max(sites)] += 1
        return crossing + 2

    @functools.cached_property
    def size_bound(self) -> float:
        """A bound on the number of elements in the MPO."""
        return float(np.sum((self.bond_bounds * self.dictionary.shape) ** 2))

    @functools.cached_property
    def cores(self) -> Cores:
        """The read-only cores of the MPO, with the sites in the order of the variables."""
        with ignoring():  # `row` warns of each incomplete row when it is asked for
            return [frozen(core) for core in operator_cores(self.mpo(self.dictionary.names), "the MPO")]

    @functools.cached_property
    def bonds(self) -> list[int]:
        return [len(core) for core in self.cores[1:]]

    def mpo(self, order: Sequence[str] | None = None) -> "MatrixProductOperator":
        """The MPO, which carries its `dictionary`. Without `order`, it shares `cores`."""
        from koopnet.koopman.exact.liouvillian import liouvillian

        if order is not None:
            return liouvillian(self.field, self.diffusion, self.dictionary, order)
        operator = as_mpo(self.cores)
        operator.dictionary = self.dictionary
        return operator

    def at(self, row: Sequence[int], column: Sequence[int]) -> list[np.ndarray]:
        """The MPO with all its outer indices fixed: a chain of matrices with a vector at each end."""
        chain = [core[:, a, b] for core, a, b in zip(self.cores, row, column, strict=True)]
        chain[-1] = chain[-1][..., 0]
        chain[0] = chain[0][0]
        return chain
