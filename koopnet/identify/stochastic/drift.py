"""The drift of a random process under the user's options: chosen terms, fixed terms, a formula, and conserved sums.

The generator gives the drift's projection on a basis, with its noise. A model is projected on the same basis, so
the two can be compared by weighted least squares even where the model has terms that the basis lacks.
"""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy.linalg import null_space

from koopnet.data.runs import Run, Runs
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import Term
from koopnet.dynamics.field import Field
from koopnet.errors import KoopnetError, listing
from koopnet.fitted.diagnostics import Diagnostic
from koopnet.fitted.parametric import Parametric
from koopnet.identify.formulas import multistart
from koopnet.identify.formulas.named import at_bounds
from koopnet.identify.formulas.slopes import GradientMatching, Smoothed
from koopnet.identify.request.specification import Specification
from koopnet.identify.request.task import Task
from koopnet.identify.stochastic.sparsify import Noisy, Sparse, sparsify
from koopnet.optimiser import DampedSteps, LevenbergMarquardt, Linearised, minimise
from koopnet.statespace.inference.fluxes import completed, projected
from koopnet.statespace.model.parameters import Constant, Entries, Key, Parameters, Weight
from koopnet.statespace.model.prior import Prior
from koopnet.statespace.trace import Trace

# The number of initial estimates of a formula's constants that are refined, and of the snapshots that give them.
STARTS, START_ROWS = 4, 1000
# A model is incomplete if it leaves more than this fraction of the drift, and far more than noise would.
LEFT_OVER = 0.1


@dataclass(frozen=True, eq=False)
class Drift:
    """The drift `functions` that the generator gives at the `sample`, and the prior knowledge about them.

    A term is kept if it lowers χ² by `penalty`.
    """

    functions: Noisy
    sample: np.ndarray
    prior: Prior
    penalty: float

    def fitted(self, spec: Specification, runs: Runs) -> tuple[Parametric, np.ndarray, list[Sparse], list[Diagnostic]]:
        """Return the equations with their covariance, its flat directions, a summary of each equation, and doubts."""
        if any(self.prior.patterns.values()):
            raise KoopnetError("with stochastic=True, write a term that has unknown constants in equations=")
        theta = self.prior.parameters({})
        if spec.formula is not None and spec.formula.unknowns:
            theta = min(
                (self._optimised(start) for start in self._starts(spec, runs)), key=lambda fit: fit.misfit
            ).extra
        for _ in range(3 if theta.free_constants else 1):  # selection allows for small changes in the constants
            chosen = [self._selected(i, theta) for i in range(self.prior.states)]
            entries: Entries = {Weight(i, term): w for i, own in enumerate(chosen) for term, w in own.weights.items()}
            theta = self.prior.parameters(entries | {key: theta.entries[key] for key in theta.free_constants})
            if not spec.knowledge.given and spec.formula is None:
                rows = {Weight(i, term): row for i, own in enumerate(chosen) for term, row in own.spread.items()}
                spread = np.reshape(
                    [rows[key] for key in theta.free_weights], (len(theta), self.functions.deviations.shape[2])
                )
                return *self._parametric(theta, spread, spread[:, :0]), chosen, []
            theta, spread, flat = self._pruned(theta)
        summaries, doubts = self._summaries(theta, spread, chosen)
        unknown = compress(theta.keys, np.count_nonzero(flat, axis=1))
        if names := [self.prior.named[key.index] for key in unknown if isinstance(key, Constant)]:
            doubts.append(Diagnostic.of("unidentifiable", names=listing(names), count=flat.shape[1], hint=""))
        return *self._parametric(theta, spread, flat), summaries, [*doubts, *at_bounds(self.prior, theta.constants)]

    def _noise(self) -> np.ndarray:
        values = self.functions.values
        return np.array([self.functions.noise(i, np.linalg.norm(own), self.penalty) for i, own in enumerate(values)])

    def _coordinates(self, values: np.ndarray) -> np.ndarray:
        return values @ self.functions.candidates.basis / len(self.sample)

    def _dictionary(self, theta: Parameters) -> Dictionary:
        return self.prior.dictionary.with_atoms(atom.frozen(theta.constants) for atom in self.prior.dictionary.atoms)

    def _model(self, theta: Parameters) -> np.ndarray:
        """Project the equations, which gives shape (states, coordinates)."""
        return self._coordinates(Field.of(self._dictionary(theta), self.prior.states, theta.weights)(self.sample).T)

    def _slopes(self, theta: Parameters, directions: np.ndarray) -> np.ndarray:
        """Differentiate the projection along each column of `directions`, giving (columns, states, coordinates)."""
        sizes = np.where(theta.values == 0, 1.0, np.abs(theta.values))
        steps = [1e-5 * np.min(sizes[own != 0] / np.abs(own[own != 0])) * own for own in directions.T]
        moved = [self._model(theta.at(theta.values + h)) - self._model(theta.at(theta.values - h)) for h in steps]
        lengths = 2 * np.linalg.norm(np.reshape(steps, directions.T.shape), axis=1) / np.linalg.norm(directions, axis=0)
        return np.reshape(moved, (len(steps), *self.functions.values.shape)) / lengths[:, None, None]

    def _selected(self, equation: int, theta: Parameters) -> Sparse:
        """Choose the terms that one equation needs beside its fixed ones."""
        prior, target = self.prior, self.functions.values[equation]
        terms = [t for t in prior.allowed.get(equation, self.functions.candidates.terms) if prior.permits(equation, t)]
        given = prior.parameters({key: theta.entries[key] for key in theta.free_constants})
        functions = self.functions
        if given.entries:
            functions = replace(functions, values=functions.values - self._model(given))
        offered = None
        if terms != functions.candidates.terms:
            columns = self._coordinates(self._dictionary(theta).evaluate(terms, self.sample)).T
            offered = terms, np.array([prior.dictionary.degree(term) for term in terms], dtype=int), columns
        free = self._slopes(given, np.eye(len(given)))[:, equation].T if len(given) else None
        return sparsify(
            functions, equation, np.linalg.norm(target), self.penalty, offered, prior.limits[equation], free
        )

    def _optimised(self, theta: Parameters) -> Linearised[Parameters]:
        """Fit all equations together, within the bounds and under the conserved sums."""
        prior, noise = self.prior, self._noise()
        theta = theta if prior.sums is None else completed(prior, projected(prior, theta), partners=False)
        basis = np.eye(len(theta)) if (own := prior.basis(theta)) is None else own

        def evaluate(z: np.ndarray) -> Linearised[Parameters] | None:
            moved = theta.at(np.clip(theta.values + basis @ z, *prior.box(theta)))
            residual = ((self.functions.values - self._model(moved)) / noise).ravel()
            jacobian = (self._slopes(moved, basis) / noise).reshape(len(z), len(residual)).T
            z = np.linalg.lstsq(basis, moved.values - theta.values)[0]
            sound = np.isfinite(residual).all() and np.isfinite(jacobian).all()
            return Linearised(z, float(residual @ residual), jacobian, residual, moved) if sound else None

        if (start := evaluate(np.zeros(basis.shape[1]))) is None:
            raise KoopnetError("the equations are not defined at all snapshots. Give guesses or bounds, as in K > 0.")
        return minimise(LevenbergMarquardt(evaluate, lambda _: 1e-4), start, 60 if basis.size else 0)[0]

    def _pruned(self, theta: Parameters) -> tuple[Parameters, np.ndarray, np.ndarray]:
        """Refit, and drop the weakest weight while any is insignificant or beyond the user's limits.

        Also return a root of the covariance, and as columns the directions that the data do not determine.
        """
        prior, deviations, dropped = self.prior, self.functions.deviations / self._noise()[:, :, None], set[Key]()
        if prior.sums is not None:  # a term that one member needs is offered to all
            keys = (Weight(i, term) for j, term in theta.weights if j in prior.sums.members for i in prior.sums.members)
            theta = theta.including(key for key in keys if prior.permits(*key))
        while True:
            theta = (fit := self._optimised(theta)).extra
            basis = np.eye(len(theta)) if (own := prior.basis(theta)) is None else own
            steps = DampedSteps(fit.jacobian, fit.residual, 1e-7)
            inverse = np.linalg.pinv(fit.jacobian / steps.sizes, 1e-7) / steps.sizes[:, None]
            spread = basis @ inverse @ deviations.reshape(len(fit.residual), -1)
            gains = theta.values**2 / (np.sum((basis @ inverse) ** 2, axis=1) + 1e-300)
            crowded = (np.bincount(groups := prior.groups(theta), minlength=len(prior.limits)) > prior.limits)[groups]
            weak = (crowded | (gains < self.penalty) | (np.abs(theta.values) < prior.threshold)) & ~theta.is_constant
            if not (places := [p for p in np.flatnonzero(weak) if theta.keys[p] not in dropped]):
                null = null_space(fit.jacobian / steps.sizes, 1e-7) if basis.size else basis.T @ basis
                flat = basis @ (np.where(np.abs(null) > 1e-3, null, 0.0) / steps.sizes[:, None])
                sizes = np.where(theta.values == 0, 1.0, np.abs(theta.values))[:, None]
                return theta, spread, flat / np.abs(flat / sizes).max(axis=0, initial=1e-300)
            dropped.add(weakest := theta.keys[min(places, key=gains.__getitem__)])
            theta = prior.parameters({k: w for k, w in zip(theta.keys, theta.values, strict=True) if k != weakest})

    def _starts(self, spec: Specification, runs: Runs) -> list[Parameters]:
        """Estimate a formula's constants by gradient matching, with the generator's drift as the measured rates."""
        assert spec.formula is not None
        rows, d = slice(None, None, len(self.sample) // START_ROWS + 1), self.prior.states
        x, rates = self.sample[rows, :d], self.functions.candidates.basis[rows] @ self.functions.values.T
        step = 1e-3 * float(np.min(x.std(axis=0) / (rates.std(axis=0) + 1e-300), initial=1e100))
        pairs = replace(runs, runs=(Run(x, step, x + step * rates, self.sample[rows, d:], False),), rates=True)
        task = Task.of(spec, pairs, 2 * START_ROWS, Trace())
        slopes = GradientMatching(task.posed(task.data, Prior(task.dictionary, d)), Smoothed(task.data, spec.formula))
        found = multistart.estimates(slopes, np.random.default_rng(0), 1e3)[:STARTS]
        starts = [self.prior.parameters(estimate.entries) for estimate in found]
        return [start for start in starts if np.isfinite(self._model(start)).all()] or starts[:1]

    def _parametric(self, theta: Parameters, spread: np.ndarray, flat: np.ndarray) -> tuple[Parametric, np.ndarray]:
        """Put the rows of the covariance's root and of the flat directions in the order of the equations' estimates."""
        equations, rows = Field.of(self.prior.dictionary, self.prior.states, theta.weights), list[object](theta.keys)
        keys = [*equations.entries(), *map(Constant, range(len(theta.constants)))]
        own = [rows.index(key) if key in rows else -1 for key in keys]
        root, flat = (np.pad(matrix, ((0, 1), (0, 0)))[own] for matrix in (spread, flat))
        unknown = np.count_nonzero(flat, axis=1) > 0
        return Parametric(equations, theta.constants, tuple(self.prior.named.values()), root, unknown), flat

    def _summaries(
        self, theta: Parameters, spread: np.ndarray, chosen: list[Sparse]
    ) -> tuple[list[Sparse], list[Diagnostic]]:
        """Return each equation's size and uncertainty, and a warning if any leaves much of the drift unexplained."""
        model, noise, values = self._model(theta), self._noise(), self.functions.values
        moved = np.einsum("pic,pr->icr", self._slopes(theta, np.eye(len(theta))), spread)
        summaries, lacking = [], []
        for i, own in enumerate(chosen):
            weights: dict[Term, float] = {term: w for (row, term), w in theta.weights.items() if row == i}
            size, uncertainty = float(np.linalg.norm(model[i])), float(np.linalg.norm(moved[i]))
            summaries.append(replace(own, weights=weights, size=size, uncertainty=uncertainty) if weights else own)
            left = values[i] - model[i]
            beyond_noise = np.sum((left / noise[i]) ** 2) > 2 * len(left) + 2 * self.penalty
            if beyond_noise and np.linalg.norm(left) > LEFT_OVER * np.linalg.norm(values[i]):
                lacking.append(self.prior.dictionary.names[i])
        return summaries, [Diagnostic.of("drift_misfit", names=listing(lacking))] if lacking else []
