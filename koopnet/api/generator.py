"""`Generator`: an estimated Koopman generator, and everything one can ask of it."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from koopnet.api.complexes import on_complex
from koopnet.api.fields import on_snapshots
from koopnet.checks import finite_number, whole_number
from koopnet.data.pod import Pod
from koopnet.data.times import in_unit
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import Equations, Term
from koopnet.errors import KoopnetError, warn
from koopnet.koopman.estimation.amuset import DENSE_RANK, Estimate, completed
from koopnet.koopman.reading import doubts, network, operators, queries
from koopnet.koopman.reading.ito import Ito
from koopnet.koopman.reading.local_operator import LocalOperator
from koopnet.koopman.reading.network import Chain
from koopnet.koopman.reading.predict import follow, predict
from koopnet.koopman.spectra.leading import leading
from koopnet.koopman.spectra.modes import Modes, modes, overfitting
from koopnet.koopman.spectra.sets import metastable_sets
from koopnet.koopman.spectra.singular import SingularFunctions, singular_functions
from koopnet.memory import count_text, exhaustion, reserve, size_text
from koopnet.tensors import mps, quimb
from koopnet.terminal import printed
from koopnet.train import amplitude, search
from koopnet.train.chains import Cores
from koopnet.train.rounding import Limits

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductOperator, MatrixProductState, Tensor, TensorNetworkGenOperator
    from scipy.sparse.linalg import LinearOperator

# `to_dense` makes matrices of up to this many rows, which is 800 MB.
MOST_DENSE_ROWS = 10_000
# Beyond this many elements in a train (800 MB), an amplitude is contracted through the non-zero entries of its cores.
MOST_CHAIN_ELEMENTS = 100_000_000
PRINTED_EIGENVALUES = 4


class Generator:
    """L with dψ/dt = L ψ, held as the network Ξ Σ Ξ⁺. `estimate_generator` and `fit` make one.

    A row of L is an observable and a column a term. Everything is in the user's units and basis.
    If the generator `is_local`, L is an MPO instead, and Ξ, Σ and Ξ⁺ hold its spectrum on a frame of its terms.
    """

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate
        self._local = None if estimate.local is None else LocalOperator(estimate.local)
        self._checked_rows: dict[str, tuple[list[int], list[str], bool, frozenset[Term] | None]] = {}

    def __reduce__(self) -> tuple[type, tuple[Estimate]]:
        return type(self), (self._estimate,)

    __str__ = printed

    def __repr__(self) -> str:
        learned = f" and {self._estimate.learned} learned" if self._estimate.learned else ""
        unit = f" {self._estimate.time_unit}" if self._estimate.time_unit else ""
        lines = leading(self._estimate, PRINTED_EIGENVALUES)
        frame = f"rank {self.rank} of {count_text(self.dictionary.size)} terms"
        if (local := self._estimate.local) is None:
            form = f"{frame}, all up to degree {self.keep_degree}{learned}, in {count_text(self.size)} elements"
        else:
            form = f"a local MPO from cones of depth {local.depth}, with its spectrum at {frame}"
        head = (
            f"Generator of {len(self.names)} variables at dt = {self.dt:.6g}{unit}: {form}\n"
            f"leading eigenvalues: {', '.join(map(str, lines)) or 'none is resolved'}"
        )
        field = [] if self.pod is None else [repr(self.pod)]
        messages = self.warnings + overfitting(self._estimate) * bool(lines)
        return "\n".join([head, *field, *(f"warning: {message}" for message in messages)])

    def _repr_html_(self) -> str:
        from koopnet.view.html import generator_html

        return generator_html(self._estimate)

    @property
    def dictionary(self) -> Dictionary:
        """The product of bases whose terms are the rows and columns of L."""
        return self._estimate.standard.dictionary

    @property
    def names(self) -> tuple[str, ...]:
        """The variables, one for each site. Inputs, if any, come last."""
        return self.dictionary.names

    @property
    def pod(self) -> Pod | None:
        """The mean and modes of the field whose coordinates are the variables; None if the data were no field."""
        return self._estimate.pod

    @property
    def dt(self) -> float:
        """The interval between the two snapshots of a pair."""
        return self._estimate.dt

    @property
    def is_local(self) -> bool:
        """Whether L comes from the local logarithm, so that `network` is an MPO of small bond."""
        return self._local is not None

    @property
    def keep_degree(self) -> int:
        """The frame holds every term up to this total degree exactly."""
        return self._estimate.keep_degree

    @property
    def rank(self) -> int:
        """The size of the last bond of Ξ."""
        return self._estimate.frame.rank

    @property
    def bond_sizes(self) -> list[int]:
        """The bond to the right of each site, the same in both trains, Ξ and Ξ⁺."""
        return self._estimate.frame.bonds

    @property
    def size(self) -> int:
        """Elements in the tensors of `network`."""
        if self._local:
            return sum(core.size for core in self._local.cores)
        return 2 * self._estimate.frame.size + self.rank**2

    @property
    def warnings(self) -> list[str]:
        """Why this estimate may be wrong; empty if no reason is known."""
        return list(self._estimate.warnings)

    @property
    def eigenvalues(self) -> np.ndarray:
        """The eigenvalues of L, those with the smallest residual on the data first."""
        return self._estimate.log.eigenvalues.copy()

    def modes(
        self,
        x: Any = None,
        t: Any = None,
        *,
        y: Any = None,
        lag: int | None = None,
        max_residual: float | None = None,
        count: int | None = None,
    ) -> Modes:
        """Each mode's rate, frequency, timescale, eigenfunction and Koopman mode, the smallest residual first.

        Args:
            x, t, y: other data on which to measure the residuals; by default those of the fit.
            lag: pair the snapshots of x this many steps apart; by default as near `dt` as they allow.
            max_residual: leave out the modes with a larger residual.
            count: keep at most this many.
        """
        return modes(self._estimate, x, t, y, lag, max_residual, count)

    def singular_functions(self, count: int) -> SingularFunctions:
        """The `count` most correlated pairs of a function of the state and one of its successor (VAMP)."""
        return singular_functions(self._estimate, count)

    def metastable_sets(self, x: ArrayLike, count: int) -> np.ndarray:
        """(m, count), the share of each state in each long-lived set, the largest set first. x must visit them all."""
        return metastable_sets(self._estimate, queries.states(self._estimate, x)[0], count)

    # The networks. Each access makes a new quimb object on shared, read-only arrays.

    @cached_property
    def _trains(self) -> network.Trains:
        return network.trains(self._estimate)

    @cached_property
    def _completion(self) -> "Generator | None":
        return Generator(completed(self._estimate)) if self._estimate.partial else None

    @property
    def _whole(self) -> "Generator":
        """This generator with every mode, which the whole operator and rows other than the state's need."""
        return self._completion or self

    @property
    def _parts(self) -> network.Trains | Cores:
        """The arrays of the whole operator."""
        return self._local.cores if self._local else self._whole._trains

    def _holding(self, row_terms: Sequence[Term]) -> "Generator":
        return self if queries.solved(self._estimate, row_terms) else self._whole

    @property
    def xi(self) -> "MatrixProductState":
        """Ξ, with indices k0 … k{d−1} and the mode index k{d}."""
        return network.with_mode_site(self._trains.upper, self._estimate.log.right)

    @property
    def sigma(self) -> "Tensor":
        """Σ, with indices (k{d}, b{d}): diag(eigenvalues), or triangular after a Schur logarithm."""
        d = len(self.names)
        return quimb().Tensor(network.frozen(self._estimate.log.sigma), (f"k{d}", f"b{d}"), ["SIGMA"])

    @property
    def xi_pinv(self) -> "MatrixProductState":
        """Ξ⁺, with indices b0 … b{d−1} and the mode index b{d}. Ξ⁺Ξ = I, without conjugation."""
        return network.with_mode_site(self._trains.lower, self._estimate.log.left.T, "b{}")

    @property
    def network(self) -> "TensorNetworkGenOperator":
        """L = Ξ Σ Ξ⁺ with its trains unfused. Σ and the two mode sites are multiplied into one real centre.

        That of a local generator is a `MatrixProductOperator`, with the same outer indices.
        """
        return self._local.mpo() if self._local else network.operator(self._whole._trains)

    def to_dense(self) -> np.ndarray:
        """L as a matrix in `np.kron` order, if it is small."""
        if (rows := self.dictionary.size) > MOST_DENSE_ROWS:
            raise KoopnetError(
                f"L is {count_text(rows)} × {count_text(rows)}, which would take {size_text(8 * rows**2)} as a dense "
                f"matrix; the limit is {MOST_DENSE_ROWS:,} rows. Use coefficients(), vector_field() or terms()."
            )
        remedy = "Use coefficients(), vector_field() or to_linear_operator()."
        reserve(rows * (rows + 3 * self.rank), "L as a dense matrix", remedy)
        with exhaustion("to_dense", remedy):
            if not isinstance(parts := self._parts, network.Trains):
                return np.asarray(self.network.to_dense())
            return network.dense_train(parts.upper) @ parts.center @ network.dense_train(parts.lower).T

    def to_mpo(
        self,
        *,
        max_bond: int | None = None,
        cutoff: float = operators.ROUNDING,
        norm: str = "frobenius",
        order: Sequence[str] | None = None,
    ) -> "MatrixProductOperator":
        """L as an MPO, with two more attributes: `discarded_weight`, |L − MPO|² / |L|², and `equation_error`.

        Args:
            max_bond: the largest bond.
            cutoff: each bond is cut further while that adds a relative error below this.
            norm: "frobenius", or "equations" for a norm in which the rows of low degree count most.
            order: the variable at each site of a local generator's MPO, as from `site_order()`.
        """
        limits = Limits(max_bond, cutoff)
        if self._local is None and order is None:
            return operators.to_mpo(self._whole._estimate, self._whole._trains, limits, norm)
        local = self._only_local("order=")
        return operators.local_to_mpo(local.local, local.mpo(self.names if order is None else order), limits, norm)

    def site_order(self) -> list[str]:
        """An order of the variables that keeps the bonds of a local generator small, for `to_mpo(order=)`."""
        from koopnet.koopman.exact.liouvillian import site_order

        local = self._only_local("site_order()")
        return site_order(local.field, local.diffusion)

    def _only_local(self, asked: str) -> LocalOperator:
        if self._local is None:
            raise KoopnetError(f"{asked} needs a local generator. Estimate it with local=True.")
        return self._local

    def to_linear_operator(self) -> "LinearOperator":
        """L as a SciPy operator on dense vectors in `np.kron` order. The matrix is never formed."""
        return operators.linear_operator(self._parts, self.dictionary.size)

    def apply(self, state: "MatrixProductState", *, transpose: bool = False) -> "MatrixProductState":
        """L · state, exactly: the time derivative of a distribution or, with `transpose`, of an observable."""
        return operators.apply(self._parts, state, transpose)

    def expectation(self, observable: "MatrixProductState", distribution: "MatrixProductState") -> float | complex:
        """observableᵀ L distribution, the rate at which the observable's mean changes. Nothing is conjugated."""
        return operators.expectation(self._parts, observable, distribution)

    # Coefficients.

    @cached_property
    def _chain(self) -> Chain:
        return Chain(network.operator(self._trains))

    def _row(self, text: str) -> Term:
        if text in self.names and self.dictionary.state_term(self.names.index(text)) is None:
            queries.state_rows(self._estimate)  # raises, with the remedy
        return self.dictionary.parse(text)

    @cached_property
    def _row_doubts(self) -> list[str]:
        affordable = not self._local and self._estimate.process.forgetful and self.rank <= DENSE_RANK
        return doubts.forgotten_share((self._whole if affordable else self)._estimate)

    def _rows(self, rows: Sequence[Term] | None = None) -> np.ndarray:
        """The upper train at these rows, by default those of the state."""
        vectors, messages = queries.row_vectors(
            self._estimate, queries.state_rows(self._estimate) if rows is None else rows
        )
        warn(*messages, *self._row_doubts)
        return vectors

    def _row_warnings(self, rows: Sequence[Term]) -> list[str]:
        if self._local:
            return [message for row in rows for message in self._local.row(row)[1]]
        return queries.row_vectors(self._estimate, rows)[1] + self._row_doubts

    def coefficient(self, row: str, term: str, *, optimize: Any = None) -> float:
        """The weight of `term` in the time derivative of the observable `row`: one amplitude of `network`.

        `optimize` is an opt_einsum optimiser, by name or as an object, or a path.
        """
        if not isinstance(row, str) or row not in self._checked_rows:
            parsed = self._row(row)
            self._checked_rows[row] = (
                self.dictionary.digits(parsed),
                self._row_warnings([parsed]),
                queries.solved(self._estimate, [parsed]),
                doubts.candidates(self._estimate, parsed),
            )
        (digits, messages, solved, candidates), column = self._checked_rows[row], self.dictionary.parse(term)
        if messages:
            warn(*messages)
        if candidates is not None and column not in candidates:
            warn(*doubts.never_candidates(self._estimate, [self._row(row)], [column]))
        source = self if solved or self._local else self._whole
        size = self._local.size_bound if self._local else self._estimate.frame.size
        if optimize is None and size > MOST_CHAIN_ELEMENTS:
            return float(queries.entries(source._estimate, [self._row(row)], [column])[0, 0])
        chain = self._local or source._chain
        return amplitude.plan(chain.bonds, optimize).contract(chain.at(digits, self.dictionary.digits(column)))

    def contraction_info(self, *, optimize: Any = None) -> Any:
        """opt_einsum's PathInfo for one coefficient. Print it, or read `opt_cost` and `path`."""
        bonds = self._local.bonds if self._local else [*self.bond_sizes, *self.bond_sizes[::-1]]
        return amplitude.plan(bonds, optimize).info

    def coefficients(self, rows: Sequence[str], terms: Sequence[str]) -> np.ndarray:
        """The block of L with these rows and columns, shape (len(rows), len(terms))."""
        if isinstance(rows, str) or isinstance(terms, str):
            raise KoopnetError("coefficients takes a list of rows and a list of terms; coefficient takes one of each")
        parsed, parsed_terms = [self._row(row) for row in rows], [self.dictionary.parse(term) for term in terms]
        warn(*doubts.never_candidates(self._estimate, parsed, parsed_terms), *self._row_warnings(parsed))
        return queries.entries((self if self._local else self._holding(parsed))._estimate, parsed, parsed_terms)

    def vector_field(self, row: str) -> "MatrixProductState":
        """All coefficients in the time derivative of `row`, with indices k0, k1, …"""
        parsed = [self._row(row)]
        if self._local:
            warn(*self._row_warnings(parsed))
            return mps(self._local.row_cores(parsed[0]))
        return network.closed(self._trains.lower, self._rows(parsed)[0] @ self._holding(parsed)._estimate.log.center)

    @cached_property
    def _gauges(self) -> list[np.ndarray]:
        return search.gauges(self._trains.lower)

    def terms(self, threshold: float = 1e-3) -> dict[str, dict[str, float]]:
        """The equations: every coefficient of magnitude above `threshold`, searched for among all n^d."""
        threshold = finite_number(threshold, "threshold", 0.0)
        if self._local:
            rows = [self._local.local.coefficients[cone.entry] for cone in self._local.local.drifts]
            found = [{term: weight for term, weight in row.items() if abs(weight) > threshold} for row in rows]
        else:
            vectors = self._rows() @ self._trains.center
            found = [search.entries_above(self._trains.lower, self._gauges, row, threshold) for row in vectors]
        return {
            name: {self.dictionary.label(term): row[term] for term in self.dictionary.ordered(row)}
            for name, row in zip(self.names, found, strict=False)
        }

    def standard_errors(self, threshold: float = 1e-3) -> dict[str, dict[str, float]]:
        """The error of each of `terms(threshold)`, by a jackknife.

        That of a local generator includes its bias. In any other, the bias from noise or missing terms is not in it.
        """
        return doubts.errors_of(self._estimate, self.terms(threshold))

    def rmse(self, truth: Equations, *, degree: int | None = None) -> float:
        """The root mean square error of the equations' coefficients: all n^d, or those up to a total degree."""
        known = self.dictionary.parse_equations(truth, "truth")
        if absent := [name for name in self.names[: len(self.names) - self._estimate.inputs] if name not in truth]:
            raise KoopnetError(f"truth has no equation for {absent[0]}. Write {{}} for one that is zero.")
        limit = None if degree is None else whole_number(degree, "degree")
        if self._local:
            return queries.local_root_mean_square_error(self._local.local, known, limit)
        fields = self._rows() @ self._trains.center
        return queries.root_mean_square_error(self._estimate, self._trains, fields, known, limit)

    def nrmse(self, truth: Equations, *, degree: int | None = None) -> float:
        """`rmse` divided by the mean magnitude of the true non-zero coefficients."""
        sizes = [abs(weight) for weight in self.dictionary.parse_equations(truth, "truth").values() if weight]
        if not sizes:
            raise KoopnetError("truth has no non-zero coefficient to normalise by; use rmse")
        return self.rmse(truth, degree=degree) / float(np.mean(sizes))

    # Functions of the state. Each takes one point (d,), many (m, d), or with delays a run. Snapshots of a field
    # may stand for their coordinates.

    def _values(self, weights: np.ndarray, x: ArrayLike) -> np.ndarray:
        at, single = queries.states(self._estimate, x)
        values = queries.values_at(self._estimate, weights, at)
        return values[0] if single else values

    @on_snapshots(rate=True)
    @on_complex("x")
    def derivative(self, x: ArrayLike) -> np.ndarray:
        """The vector field dx/dt at x."""
        if self._local:
            at, single = queries.states(self._estimate, x)
            rates = self._local.drift_at(at)
            return rates[0] if single else rates
        return self._values(self._rows() @ self._estimate.log.center, x)

    def diffusion(self, x: ArrayLike) -> np.ndarray:
        """σσᵀ of dx = F dt + σ dW at x, (d, d) or (m, d, d), from L(x_k x_l) − x_k L x_l − x_l L x_k."""
        at, single = queries.states(self._estimate, x)
        if self._local:
            matrices = self._local.diffusion_at(at)
        else:
            ito = Ito(self._estimate)
            warn(*self._row_doubts)
            rates = queries.values_at(self._estimate, ito.rows @ self._whole._estimate.log.center, at)
            matrices = ito.matrices(ito.read(rates.T, at)[1])
        return matrices[0] if single else matrices

    @on_complex("x", states=False)
    def eigenfunctions(self, x: ArrayLike) -> np.ndarray:
        """The eigenfunctions at x, one column for each of `eigenvalues`, with unit mean square on the data."""
        return self._values(self._estimate.log.eigenfunctions, x)

    @on_snapshots()
    @on_complex("x")
    def predict(self, x: ArrayLike, t: ArrayLike) -> np.ndarray:
        """The state a time t after x, from exp(tL) ψ(x). An array of times adds a first axis."""
        times = in_unit(t, self._estimate.time_unit, dates=False)
        at, single = queries.states(self._estimate, x)
        if times.ndim > 1:
            raise KoopnetError(f"t must be a time or a 1-D array of times, not of shape {times.shape}")
        if self._local and not self._estimate.stochastic:
            states = follow(self._local.field, at, times)
        else:
            states = predict(self._whole._estimate, self._rows(), at, times)
        return states[..., 0, :] if single else states

    def updated(self, x: Any, t: Any = None, *, y: Any = None, progress: bool | None = None) -> "Generator":
        """A new generator that adds these snapshots, on the same frame, without revisiting the old ones."""
        from koopnet.koopman.estimation.update import pairs_for, updated
        from koopnet.koopman.local.joining import joined
        from koopnet.koopman.local.logarithm import with_more_pairs

        pairs = pairs_for(self._estimate, x, t, y)
        found = updated(self._estimate, pairs, progress)
        if found.local is not None:
            found = joined(found, with_more_pairs(found.local, pairs, found.dt))
        warn(*found.warnings)
        return Generator(found)

    # Pictures and files.

    def draw(
        self,
        part: str = "network",
        *,
        row: str | None = None,
        term: str | None = None,
        optimize: Any = None,
        ax: Any = None,
    ) -> Any:
        """Draw a network and return the matplotlib Axes.

        `part` is "network", "dictionary", "data", "xi", "xi_pinv", "reduced", "query" or "path".
        `row` and `term` choose the coefficient that "query" shows, and `optimize` the order that "path" shows.
        """
        from koopnet.view.networks import draw_generator

        return draw_generator(
            self._estimate, lambda: self._whole._estimate, part, row=row, term=term, optimize=optimize, ax=ax
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model file that `koopnet.load` reads."""
        from koopnet.storage.write import save_generator

        save_generator(self._estimate, path)
