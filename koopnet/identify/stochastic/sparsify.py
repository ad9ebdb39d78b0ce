"""Sparse regression, with standard errors, for a function that is known only through noisy replicates."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import Term
from koopnet.identify.candidates.compare import COMPETING
from koopnet.koopman.estimation.reduced import DEPENDENT
from koopnet.linalg import independent_columns, triangle
from koopnet.statespace.inference.subsets import Regression, Rules

# A term that explains less than this fraction of a function's size is within the bias of the generator.
LEAST_SHARE = 0.015
# Backward elimination also starts from all terms up to each degree, while they are no more than this.
MOST_FOR_BACKWARD = 40
# Once the number of terms is chosen, one of degree p costs p (p + this) in χ². On a narrow range of x, many sets of
# equal size fit alike, and the square makes x, x² cheaper than 1, x³.
EXCHANGE_PENALTY = 4
# The subset search scores n log(χ² + n). For an n this large, that is χ² plus a constant.
KNOWN_VARIANCE = 1e7


@dataclass(frozen=True, eq=False)
class Candidates:
    """Terms in order of degree, independent on a sample, where their values are basis · root.

    The basis is orthonormal under the mean over the sample, and its first function is the constant one.
    """

    terms: list[Term]
    degrees: np.ndarray
    basis: np.ndarray
    root: np.ndarray

    @classmethod
    def on(cls, dictionary: Dictionary, terms: Sequence[Term], sample: np.ndarray) -> "Candidates":
        values = dictionary.evaluate(terms, sample).T
        kept = independent_columns(triangle(values), DEPENDENT * np.linalg.norm(values, axis=0))
        unitary, upper = np.linalg.qr(values[:, kept])
        chosen, norm = [terms[k] for k in kept], np.copysign(np.sqrt(len(sample)), upper[0, 0])
        return cls(chosen, np.array([dictionary.degree(term) for term in chosen]), unitary * norm, upper / norm)

    def part(self, terms: Collection[Term]) -> tuple[list[Term], np.ndarray, np.ndarray]:
        """Return those candidates that are among these terms, with their degrees and their columns of the root."""
        kept = [k for k, term in enumerate(self.terms) if term in terms]
        return [self.terms[k] for k in kept], self.degrees[kept], self.root[:, kept]

    def coordinates(self, functions: np.ndarray, twice: slice) -> np.ndarray:
        """Fit (·, m) values in the basis by least squares, to first order in the snapshots that count `twice`."""
        fitted, again = functions @ self.basis / len(self.basis), self.basis[twice]
        return fitted + (functions[:, twice] - fitted @ again.T) @ again / (len(self.basis) + len(again))


@dataclass(frozen=True, eq=False)
class Noisy:
    """Functions in the candidates' basis: (·, p) values, and (·, p, ·) deviations whose squares sum to the variance."""

    candidates: Candidates
    values: np.ndarray
    deviations: np.ndarray

    def noise(self, index: int, size: float | np.floating, penalty: float) -> np.ndarray:
        """Return the standard error of each coordinate of one function, with a floor for the generator's own bias."""
        degrees, variances = self.candidates.degrees, np.sum(self.deviations[index] ** 2, axis=1)
        pooled = np.bincount(degrees, variances)[degrees] / np.bincount(degrees)[degrees]  # pooled for each degree
        return np.sqrt(pooled + (LEAST_SHARE * size) ** 2 / penalty + np.finfo(float).tiny ** 0.5)


@dataclass(frozen=True, eq=False)
class Sparse:
    """Weights on the chosen terms, each with its row of a square root of their covariance.

    Attributes:
        size: the root mean square of their sum.
        uncertainty: its standard error, as a root mean square; without terms, how large the mean may yet be.
        competitor: as many other terms that score almost as well, if there are any.
    """

    weights: dict[Term, float]
    spread: dict[Term, np.ndarray]
    size: float
    uncertainty: float
    competitor: tuple[Term, ...] = ()


def sparsify(
    functions: Noisy,
    index: int,
    size: float | np.floating,
    penalty: float,
    among: tuple[Sequence[Term], np.ndarray, np.ndarray] | None = None,
    most: int = 1 << 30,
    free: np.ndarray | None = None,
) -> Sparse:
    """Minimise χ² + penalty · (number of terms) for one function. Terms are negligible against `size`.

    Args:
        among: the terms to choose from, with their degrees and their coordinates as columns. By default all candidates.
        most: the most terms to choose.
        free: columns that may be added in any amount, at no penalty.
    """
    offered, degrees, root = among or (
        functions.candidates.terms,
        functions.candidates.degrees,
        functions.candidates.root,
    )
    target, deviations, noise = (
        functions.values[index],
        functions.deviations[index],
        functions.noise(index, size, penalty),
    )
    nothing = Sparse({}, {}, 0.0, float(abs(target[0]) + np.linalg.norm(deviations[0])))
    if not offered or most < 1:
        return nothing
    matrix = np.column_stack([root, target]) / noise[:, None]
    if free is not None:
        matrix -= free / noise[:, None] @ np.linalg.lstsq(free / noise[:, None], matrix)[0]
    matrix = np.pad(matrix, ((0, 1), (0, 0)))
    starts = [np.arange(count) for count in {0, *np.cumsum(np.bincount(degrees))} if count <= MOST_FOR_BACKWARD]
    columns = _regression(matrix, np.full(len(degrees), penalty), min(len(degrees), most)).search(starts)[0]
    if not len(columns):
        return nothing
    penalties = 1.0 * degrees * (degrees + EXCHANGE_PENALTY)
    problem = _regression(
        matrix, penalties - penalties.max() - penalty, len(columns)
    )  # so that no term is just dropped
    columns, *others = problem.search([columns, *starts])
    held, changes = problem.moves(columns)
    leaving, joining = np.unravel_index(changes[:-1, :-1].argmin(), changes[:-1, :-1].shape)
    if np.isfinite(changes[leaving, joining]):
        others.append(np.sort(np.append(np.delete(held, leaving), joining)))
    close = [other for other in others if problem.score(other) < problem.score(columns) + COMPETING]
    competitor = min(close, key=problem.score, default=columns[:0])
    solver = np.linalg.pinv(problem.matrix[:-1, columns], rcond=0.0) / noise / problem.sizes[columns, None]
    weights, moved, terms = solver @ target, solver @ deviations, [offered[k] for k in columns]
    return Sparse(
        dict(zip(terms, weights.tolist(), strict=True)),
        dict(zip(terms, moved, strict=True)),
        size=float(np.linalg.norm(root[:, columns] @ weights)),
        uncertainty=float(np.linalg.norm(root[:, columns] @ moved)),
        competitor=tuple(offered[k] for k in competitor),
    )


def _regression(matrix: np.ndarray, penalties: np.ndarray, most: int) -> Regression:
    groups = np.zeros(len(penalties), dtype=np.int64)
    return Regression.of(matrix, Rules(penalties, groups, np.array([most]), KNOWN_VARIANCE, KNOWN_VARIANCE))
