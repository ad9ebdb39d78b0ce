"""Drift and diffusion of dx = b dt + σ dW, read from the generator by Itô's formula.

b_k = L x_k, and (σσᵀ)_kl = L(x_k x_l) − x_k L x_l − x_l L x_k. An angle whose basis lacks the variable itself is
read through its sine and cosine, with dθ = cos θ d(sin θ) − sin θ d(cos θ).
"""

from itertools import combinations_with_replacement, product

import numpy as np

from koopnet.data.pairs import Pairs
from koopnet.dictionary.functions import IDENTITY, Function
from koopnet.errors import KoopnetError, listing
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.koopman.estimation.guards import OUTSIDE_FRAME

SINE, COSINE = Function("sin"), Function("cos")
# The diffusion is checked on this many pairs, and on fewer where their features would pass this many floats.
CHECKED_PAIRS = 20_000
CHECKED_FLOATS = 10_000_000
# It is in doubt if, at half of the snapshots, variation that the steps do not show passes this share of its size.
UNSUPPORTED = 0.1


class Ito:
    """The observables whose rows of L hold drift and diffusion.

    Attributes:
        entries: the (k, l) with k ≤ l of the diffusion matrix.
        rows: (observables, r), their weights on the frame's features.
    """

    def __init__(self, estimate: Estimate) -> None:
        self.standard, dictionary = estimate.standard, estimate.standard.dictionary
        self.states = len(dictionary.names) - estimate.inputs
        self.entries = list(combinations_with_replacement(range(self.states), 2))
        # Each observable is a product, {variable: its weights on that variable's standardised basis}.
        self.slots: dict[tuple[tuple[int, int], ...], int] = {}
        self.charts = [self._chart(k) for k in range(self.states)]
        observables: list[dict[int, np.ndarray]] = []
        for k, chart in enumerate(self.charts):
            for a, weights in enumerate(chart):
                self.slots[((k, a),)] = len(observables)
                observables.append({k: weights})
        for k, j in self.entries:
            if k < j:
                for (a, first), (b, second) in product(enumerate(self.charts[k]), enumerate(self.charts[j])):
                    self.slots[(k, a), (j, b)] = len(observables)
                    observables.append({k: first, j: second})
            elif len(self.charts[k]) == 1:
                self.slots[(k, 0), (k, 0)] = len(observables)
                observables.append({k: self._power(k, 2)})
        factors = [np.array([o.get(v, np.eye(n)[0]) for o in observables]).T for v, n in enumerate(dictionary.shape)]
        self.rows = estimate.frame.project(factors).T
        norms = np.prod([np.sum(factor**2, axis=0) for factor in factors], axis=0)
        if (np.sum(self.rows**2, axis=1) < (1 - OUTSIDE_FRAME) * norms).any():
            raise KoopnetError(
                "the diffusion is read from the rows of all products of two variables, and the frame does not hold "
                "them. Estimate with keep_degree ≥ 2, which needs more pairs than there are quadratic terms."
            )

    def _chart(self, k: int) -> list[np.ndarray]:
        """The functions through which variable k is read: itself, or its sine and cosine."""
        functions = self.standard.dictionary.bases[k].functions
        if IDENTITY not in functions and SINE in functions and COSINE in functions:
            return [self._unscaled(k, functions.index(wave)) for wave in (SINE, COSINE)]
        return [self._power(k, 1)]

    def _unscaled(self, k: int, index: int) -> np.ndarray:
        weights = np.zeros(self.standard.dictionary.shape[k])
        weights[[0, index]] = self.standard.means[k][index], self.standard.spreads[k][index]
        return weights

    def _power(self, k: int, degree: int) -> np.ndarray:
        """(x_k − shift)^degree; the shift cancels in Itô's formula, and keeps its digits far from the origin."""
        standard, basis = self.standard, self.standard.dictionary.bases[k]
        indices = [i for i, f in enumerate(basis.functions) if f.is_polynomial][: degree + 1]
        if len(indices) <= degree:
            name = standard.dictionary.names[k]
            raise KoopnetError(
                f"the diffusion is read from the rows of {name} and {name}**2, and {basis} does not hold both. "
                "Join Monomials(2) to the basis."
            )
        if standard.active:
            return self._unscaled(k, indices[-1]) * standard.scale[k] ** degree
        series = np.array([np.pad(basis.functions[i].power_series(), (0, degree - p)) for p, i in enumerate(indices)])
        weights = np.zeros(len(basis))
        weights[indices] = np.linalg.solve(series.T, np.polynomial.polynomial.polypow([-standard.shift[k], 1], degree))
        return weights

    def read(self, rates: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Drift (d, m) and diffusion (len(entries), m), from L of each observable at the points x, (·, m)."""
        values, slopes = [], []  # of each function f in a chart, and of the variable with respect to f
        for k, chart in enumerate(self.charts):
            if len(chart) == 1:
                values.append([x[:, k] - self.standard.shift[k]])
                slopes.append([np.ones(len(x))])
            else:
                values.append([np.sin(x[:, k]), np.cos(x[:, k])])
                slopes.append([np.cos(x[:, k]), -np.sin(x[:, k])])
        own = [[rates[self.slots[((k, a),)]] for a in range(len(chart))] for k, chart in enumerate(self.charts)]
        drift = np.array([sum(s * r for s, r in zip(*pair, strict=True)) for pair in zip(slopes, own, strict=True)])
        diffusion = np.zeros((len(self.entries), len(x)))
        for row, (k, j) in zip(diffusion, self.entries, strict=True):
            if k == j and len(own[k]) == 2:  # sin² + cos² = 1, whose row is zero
                row -= 2 * (values[k][0] * own[k][0] + values[k][1] * own[k][1])
                continue
            for a, b in product(range(len(own[k])), range(len(own[j]))):
                joint = rates[self.slots[(k, a), (j, b)]]
                row += slopes[k][a] * slopes[j][b] * (joint - values[k][a] * own[j][b] - values[j][b] * own[k][a])
        return drift, diffusion

    def matrices(self, diffusion: np.ndarray) -> np.ndarray:
        """The symmetric (m, d, d) matrices with these `entries`."""
        full, (rows, columns) = np.empty((diffusion.shape[1], self.states, self.states)), np.array(self.entries).T
        full[:, rows, columns] = full[:, columns, rows] = diffusion.T
        return full


def diffusion_warnings(estimate: Estimate, pairs: Pairs, seed: int) -> tuple[str, ...]:
    """Itô's formula needs L x² within the frame. Where it is not, the diffusion varies as the squared steps do not."""
    try:
        ito = Ito(estimate)
    except KoopnetError:  # `Generator.diffusion` says so itself
        return ()
    if estimate.partial:
        return ()
    starts, ends = pairs.sample(min(CHECKED_PAIRS, CHECKED_FLOATS // estimate.frame.rank), seed)
    features = estimate.frame.project(estimate.standard.factors(starts))
    drift, diffusion = ito.read(ito.rows @ estimate.log.center @ features, starts)
    doubtful = []
    for k, chart in enumerate(ito.charts):
        steps, read = ends[:, k] - starts[:, k], diffusion[ito.entries.index((k, k))]
        if len(chart) == 2:
            steps = (steps + np.pi) % (2 * np.pi) - np.pi
        size, read = np.mean(steps**2) / pairs.dt, read - read.mean()
        if np.median(np.abs(read)) > UNSUPPORTED * size > 0:
            read /= size
            shown = read @ (steps - drift[k] * pairs.dt) ** 2 / (pairs.dt * size * (read @ read))
            if abs(1 - shown) * np.median(np.abs(read)) > UNSUPPORTED:
                doubtful.append(estimate.standard.dictionary.names[k])
    if not doubtful:
        return ()
    return (
        f"the diffusion of {listing(doubtful)} that this generator gives varies with the state in a way that the steps "
        "do not: the dictionary is too small for the drift, or too large for the data. "
        "koopnet.fit(stochastic=True) chooses its degree.",
    )
