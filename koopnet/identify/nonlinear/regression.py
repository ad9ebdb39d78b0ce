"""The regression for one equation: fitting a law's constants, scoring it, and selecting its terms."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from koopnet.dictionary.expressions import Expression
from koopnet.dictionary.terms import Term
from koopnet.identify.nonlinear.law import Constants, Evaluator, Law, Product, Projection, Slopes, Undefined, projected
from koopnet.identify.nonlinear.penalties import Penalties
from koopnet.identify.nonlinear.weak_form import Rotated
from koopnet.linalg import triangle
from koopnet.optimiser import LevenbergMarquardt, Linearised, minimise
from koopnet.statespace.budget import CALL
from koopnet.statespace.inference.subsets import Regression, Rules
from koopnet.statespace.trace import Trace

# The effective sample size when the residuals are a systematic misfit rather than noise.
SYSTEMATIC = 30.0


class WeakRegression:
    """The weighted regression for one equation. A law scores values · log(misfit + floor) + penalties.

    Each row's variance is its own plus `slack`, which allows for what the best law so far leaves unexplained. `values`
    is the effective sample size, and `size` is the most weights and constants in a law.
    """

    def __init__(
        self,
        rows: Rotated,
        evaluator: Evaluator,
        penalties: Penalties,
        polynomials: Sequence[Term],
        multipliers: Sequence[Term],
        trace: Trace,
    ) -> None:
        self.rows, self.evaluator, self.penalties = rows, evaluator, penalties
        self.polynomials, self.multipliers = polynomials, multipliers
        self._cached: dict[Product, np.ndarray] = {}
        self.trace, self.size, self.systematic = trace, 30, SYSTEMATIC
        self._weigh(float(np.mean(rows.target**2)))

    def _weigh(self, slack: float) -> None:
        rows = self.rows
        self.slack, self.precision = slack, 1 / (rows.variances + slack)
        self.weighting = np.sqrt(self.precision)
        self.target = rows.target * self.weighting
        self.floor = 0.1 * float(rows.systematic @ self.precision)
        noise = float((rows.variances - rows.systematic) @ self.precision)
        self.noisy = noise > 2 * SYSTEMATIC
        self.values = min(max(noise, self.systematic), len(self.target))

    def limit(self, size: int, systematic: float) -> None:
        """Set the largest size of a law, and the effective sample size under a systematic misfit."""
        self.size, self.systematic = size, systematic
        self._weigh(self.slack)

    def reweigh(self, law: Law) -> bool:
        """Re-estimate `slack` from this law's residuals. Adopt it, and return True, only if the weights change much."""
        squares = self.residual(law) ** 2 / self.precision
        slacks = squares.max() * 0.5 ** np.arange(100)
        ratios = np.mean(np.minimum(squares / (self.rows.variances + slacks[:, None]), 9.0), axis=1)
        slack = 0.1 * float(slacks[max(np.count_nonzero(ratios < 1.3) - 1, 0)])
        if np.abs(np.log((self.rows.variances + slack) * self.precision)).mean() < 0.7:
            return False
        self._weigh(slack)
        return True

    def explained(self, law: Law) -> bool:
        """Whether the residuals are within the rows' own errors."""
        variances = self.rows.variances + 1e-14 * np.mean(self.rows.target**2)
        return bool(np.mean(np.minimum(self.residual(law) ** 2 / self.precision / variances, 30.0)) < 1.5)

    def residual(self, law: Law) -> np.ndarray:
        return self.target - self.columns(law.terms, law.constants) @ law.weights

    def columns(self, terms: Sequence[Product], constants: Constants) -> np.ndarray:
        return self._matrix(terms, constants, slopes=False)[0][:, :-1]

    def _matrix(
        self, terms: Sequence[Product], constants: Constants, slopes: bool = True
    ) -> tuple[np.ndarray, list[tuple[int, int]]]:
        """Return the weighted matrix [terms, derivatives, target], and the (term, constant) of each derivative."""
        known: dict[Expression, tuple[np.ndarray, Slopes]] = {}
        values, places, derivatives, owners = [], [], list[np.ndarray | float](), list[tuple[int, int]]()
        for k, term in enumerate(terms):
            if term not in self._cached:
                value, own = self.evaluator.term(term, constants, known)
                if own:
                    values.append(value)
                    places.append(k)
                    derivatives += own.values() if slopes else ()
                    owners += [(k, index) for index in own] if slopes else ()
                else:
                    self._cached[term] = self.rows.columns(value)
        matrix = np.empty((len(terms) + len(owners) + 1, len(self.target)))
        for k, term in enumerate(terms):
            if term in self._cached:
                matrix[k] = self._cached[term]
        if values:
            matrix[places + list(range(len(terms), len(matrix) - 1))] = self.rows.columns(
                np.transpose(values + derivatives)
            ).T
        matrix[-1] = self.rows.target
        self.trace.spend(CALL / 2 + 3e4 * len(known) + 1e4 * len(values + derivatives) + 20 * len(matrix) ** 2)
        matrix *= self.weighting
        return matrix.T, owners

    def _projected(self, terms: Sequence[Product], constants: Constants) -> Projection:
        matrix, owners = self._matrix(terms, constants)
        mixing = np.equal.outer([index for _, index in owners], list(constants))
        return projected(matrix, len(terms), np.array([k for k, _ in owners], dtype=int), mixing)

    def jacobian(self, law: Law) -> np.ndarray:
        """Return the derivatives of the weighted prediction with respect to the law's constants."""
        matrix, owners = self._matrix(law.terms, law.constants)
        mixing = np.equal.outer([index for _, index in owners], list(law.constants))
        return matrix[:, len(law.terms) : -1] * law.weights[[k for k, _ in owners]] @ mixing

    def span(self, law: Law) -> tuple[np.ndarray, np.ndarray]:
        """Return an orthonormal basis of the law's terms and Jacobian, and the target's part orthogonal to it."""
        columns = np.nan_to_num(
            np.hstack([self.columns(law.terms, law.constants), self.jacobian(law)]), posinf=0, neginf=0
        )
        left, singular, _ = np.linalg.svd(columns / (np.linalg.norm(columns, axis=0) + 1e-300), full_matrices=False)
        basis = left[:, singular > 1e-11]
        return basis, self.target - basis @ (basis.T @ self.target)

    def fitted(self, law: Law, iterations: int = 30) -> Law:
        """Fit the law's constants locally by Levenberg-Marquardt. A law that is undefined scores infinity."""

        def evaluate(values: np.ndarray) -> Linearised[np.ndarray] | None:
            try:
                found = self._projected(law.terms, dict(zip(law.constants, values.tolist(), strict=True)))
            except Undefined:
                return None
            return Linearised(values, found.misfit, found.jacobian, found.residual, found.weights)

        if (best := evaluate(np.array(list(law.constants.values())))) is None:
            return replace(law, score=np.inf)
        method = LevenbergMarquardt(evaluate, lambda misfit: 0.1 / self.values * (misfit + self.floor))
        best = minimise(method, best, iterations if law.constants else 0)[0]
        constants = dict(zip(law.constants, best.values.tolist(), strict=True))
        spread = np.zeros((len(constants),) * 2) if method.steps is None else method.steps.spread
        score = self.values * math.log(best.misfit + self.floor) + self.penalties.of(law, self.values)
        return Law(
            law.terms,
            constants,
            best.extra,
            best.misfit,
            score,
            spread * math.sqrt((best.misfit + self.floor) / self.values),
        )

    def _offers(self, law: Law) -> Iterable[Product]:
        """Yield the candidate terms: monomials, and multiples of each product of atoms, whole or less one atom."""
        groups = {atoms for _, atoms in law.terms if atoms}
        groups |= {atoms[:k] + atoms[k + 1 :] for atoms in groups for k in range(len(atoms)) if len(atoms) > 1}
        monomials = dict.fromkeys([*self.multipliers, *(monomial for monomial, _ in law.terms)])
        yield from ((monomial, ()) for monomial in self.polynomials)
        yield from ((monomial, atoms) for atoms in sorted(groups) for monomial in monomials)

    def selected(self, law: Law, *, held: bool = False) -> Law:
        """Drop, add and exchange terms for as long as that lowers the law's score.

        The selection allows for a first-order change in the constants, unless they are `held`.
        """
        for _ in range(4 if math.isfinite(law.score) else 0):
            terms = list(dict.fromkeys([*law.terms, *filter(self.penalties.permits, self._offers(law))]))
            free = self.jacobian(law)[:, : 0 if held else None]
            free /= np.linalg.norm(free, axis=0) + 1e-300
            matrix = np.column_stack([free, self.columns(terms, law.constants), self.target])
            if not np.isfinite(matrix).all():
                break
            factor = triangle(matrix)[free.shape[1] :, free.shape[1] :]
            each = np.array([self.penalties.term(term, self.values) for term in terms])
            most = min(self.penalties.most_terms, max(self.size - len(law.constants), 1))
            rules = Rules(each, np.zeros(len(terms), dtype=np.int64), np.array([most]), self.values, self.floor)
            regression, own = Regression.of(factor, rules, self.trace), np.arange(len(law.terms))
            subsets = regression.search([own, np.arange(0)], bans=False)
            trials = [
                self.fitted(Law.of([terms[k] for k in subset], law.constants))
                for subset in subsets[:2]
                if not np.array_equal(subset, own)
                and (len(own) > most or regression.score(subset) < regression.score(own))
            ]
            if not trials or (best := min(trials, key=lambda trial: trial.score)).score >= (
                np.inf if len(own) > most else law.score
            ):
                break
            law, held = best, False
        return law
