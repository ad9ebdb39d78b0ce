"""The few terms that explain a function known only through noisy replicates, and their standard errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.linalg import solve_triangular

from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import Term
from koopnet.identify.competing import COMPETING as RIVAL
from koopnet.koopman.reduced import DEPENDENT
from koopnet.linalg import independent_columns, triangle

# A term that explains less than this share of a function's size is within the generator's own bias.
LEAST_SHARE = 0.015
# Backward elimination also starts from all terms up to each degree, while they are no more than this.
MOST_FOR_BACKWARD = 40
# Of two terms that explain as much, the lower degree wins by this much in χ² for each degree.
DEGREE_PRICE = 0.5
# Once the number of terms is settled, one of degree p costs p (p + this) in χ². On a narrow range of x, many sets of
# as many terms fit alike; the square makes x, x² cheaper than 1, x³.
EXCHANGE_PRICE = 4
# Two terms are exchanged at once among at most this many candidates.
MOST_FOR_PAIRS = 300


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

    def coordinates(self, functions: np.ndarray, twice: slice) -> np.ndarray:
        """The least-squares fit of (·, m) values in the basis, to first order in the snapshots counted `twice`."""
        fitted, again = functions @ self.basis / len(self.basis), self.basis[twice]
        return fitted + (functions[:, twice] - fitted @ again.T) @ again / (len(self.basis) + len(again))


@dataclass(frozen=True, eq=False)
class Noisy:
    """Functions in the candidates' basis: (·, p) values, and (·, p, ·) deviations whose squares sum to the variance."""

    candidates: Candidates
    values: np.ndarray
    deviations: np.ndarray


@dataclass(frozen=True, eq=False)
class Sparse:
    """Weights on the chosen terms, with their standard errors.

    Attributes:
        size: the root mean square of their sum.
        uncertainty: its standard error, as a root mean square; without terms, how large the mean may yet be.
        rival: as many other terms that score almost as well, if there are any.
    """

    weights: dict[Term, float]
    errors: dict[Term, float]
    size: float
    uncertainty: float
    rival: tuple[Term, ...] = ()


def sparsify(functions: Noisy, index: int, size: float | np.floating, price: float) -> Sparse:
    """Minimise χ² + price · (number of terms) for one function. Terms are negligible against `size`."""
    root, degrees = functions.candidates.root, functions.candidates.degrees
    target, deviations = functions.values[index], functions.deviations[index]
    variances = np.sum(deviations**2, axis=1)
    pooled = np.bincount(degrees, variances)[degrees] / np.bincount(degrees)[degrees]  # the logarithm's noise grows
    noise = np.sqrt(pooled + (LEAST_SHARE * size) ** 2 / price + np.finfo(float).tiny)
    noise, least = noise / noise.min(), noise.min()
    norms = np.linalg.norm(root / noise[:, None], axis=0)
    matrix, wanted, prices = root / noise[:, None] / norms, target / noise / least, price + DEGREE_PRICE * degrees
    counts = [0, *(count for count in np.unique(np.cumsum(np.bincount(degrees))) if 1 < count <= MOST_FOR_BACKWARD)]
    columns = sorted(min(_descend(matrix, wanted, prices, list(range(count))) for count in counts)[1])
    if not columns:
        return Sparse({}, {}, 0.0, float(abs(target[0]) + np.sqrt(variances[0])))
    columns, rival = _simplest(matrix, wanted, degrees * (degrees + EXCHANGE_PRICE), columns)
    solver = np.linalg.pinv(matrix[:, columns], rcond=0.0) / noise / norms[columns, None]
    weights, moved, terms = solver @ target, solver @ deviations, [functions.candidates.terms[k] for k in columns]
    return Sparse(
        dict(zip(terms, weights.tolist(), strict=True)),
        dict(zip(terms, np.linalg.norm(moved, axis=1).tolist(), strict=True)),
        size=float(np.linalg.norm(root[:, columns] @ weights)),
        uncertainty=float(np.linalg.norm(root[:, columns] @ moved)),
        rival=tuple(functions.candidates.terms[k] for k in rival),
    )


def _simplest(
    matrix: np.ndarray, target: np.ndarray, prices: np.ndarray, chosen: list[int]
) -> tuple[list[int], list[int]]:
    """Exchange columns, singly and in pairs, while the score falls. Returns them, and a close runner-up or nothing."""

    def score(columns: list[int]) -> float:
        unitary = np.linalg.qr(matrix[:, columns])[0]
        return float(np.sum((target - unitary @ (unitary.T @ target)) ** 2) + prices[columns].sum())

    while len(chosen) < len(prices):
        others = []
        for count in (1, 2) if len(chosen) + 2 <= len(prices) <= MOST_FOR_PAIRS else (1,):
            for leaving in combinations(chosen, count):
                base, barred = [k for k in chosen if k not in leaving], prices.astype(float)
                barred[chosen] = np.inf
                added = (
                    _best_addition(matrix, target, barred, base)[1]
                    if count == 1
                    else _best_pair(matrix, target, barred, base)
                )
                others.append(sorted(added))
        gain = score(chosen) - score(other := min(others, key=score))
        if gain <= 1e-6:
            return chosen, other if gain > -RIVAL else []
        chosen = other
    return chosen, []


def _best_pair(matrix: np.ndarray, target: np.ndarray, prices: np.ndarray, base: Sequence[int]) -> list[int]:
    unitary = np.linalg.qr(matrix[:, base])[0]
    rest = matrix - unitary @ (unitary.T @ matrix)
    rest /= np.linalg.norm(rest, axis=0) + np.finfo(float).tiny
    along, cosines = target @ rest, rest.T @ rest
    beside = (along - cosines * along[:, None]) ** 2 / np.maximum(1 - cosines**2, np.finfo(float).eps ** 0.75)
    changes = prices[:, None] + prices - along[:, None] ** 2 - beside
    np.fill_diagonal(changes, np.inf)
    return [*base, *map(int, np.unravel_index(changes.argmin(), changes.shape))]


def _descend(matrix: np.ndarray, target: np.ndarray, prices: np.ndarray, chosen: list[int]) -> tuple[float, list[int]]:
    """Drop, add and exchange columns while the score falls. Returns the score and the columns."""
    while True:
        unitary, upper = np.linalg.qr(matrix[:, chosen])
        along = unitary.T @ target
        score = float(np.sum((target - unitary @ along) ** 2) + prices[chosen].sum())
        if chosen:
            inverse = solve_triangular(upper, np.eye(len(chosen)))
            changes = (inverse @ along) ** 2 / np.sum(inverse**2, axis=1) - prices[chosen]
            if changes.min() < -1e-6:
                chosen = [column for k, column in enumerate(chosen) if k != changes.argmin()]
                continue
        bases = [chosen, *(chosen[:k] + chosen[k + 1 :] for k in range(len(chosen)))]
        moves = (_best_addition(matrix, target, prices, base) for base in bases)
        better = next((columns for value, columns in moves if value < score * (1 - 1e-6)), None)
        if better is None:
            return score, chosen
        chosen = better


def _best_addition(
    matrix: np.ndarray, target: np.ndarray, prices: np.ndarray, base: Sequence[int]
) -> tuple[float, list[int]]:
    unitary = np.linalg.qr(matrix[:, base])[0]
    rest, miss = matrix - unitary @ (unitary.T @ matrix), target - unitary @ (unitary.T @ target)
    lengths = np.maximum(np.sum(rest**2, axis=0), np.finfo(float).eps ** 1.5)
    changes = prices - (miss @ rest) ** 2 / lengths
    changes[base] = np.inf
    return float(miss @ miss + prices[base].sum() + changes.min()), [*base, int(changes.argmin())]
