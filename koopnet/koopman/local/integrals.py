"""The integrals of the terms over one step, from its two ends and the powers of the generator.

The Koopman operator of a step is K = exp(L). Its Padé approximant of order n gives Q(L) K x = P(L) x, which is
x(1) − x(0) = Σ_k c_k [Lᵏx at the start − (−1)ᵏ Lᵏx at the end], for k = 1 … n (the Hermite-Obreshkov rule).
Only the terms of x, Lx, …, Lⁿx enter: they are the light cone of depth n. They are never listed, as their number grows
exponentially. Taylor arithmetic gives their sum at each snapshot.
"""

import math
from collections import defaultdict
from functools import reduce
from itertools import combinations

import numpy as np
import scipy

from koopnet.data.pairs import Block
from koopnet.dictionary.functions import ONE, Function
from koopnet.koopman.estimation.cones import Local
from koopnet.koopman.exact.algebra import WAVES, derivative

# Each level gains about two digits on well-sampled data, and the cost grows as the square of the depth.
DEEPEST = 6


def deepest(local: Local) -> int:
    """The greatest depth at which `Integrals` is exact.

    Itô's terms are known in Lψ but not in L²ψ, and only two derivatives are known of Gaussians and users' functions.
    """
    bases = local.standard.dictionary.bases
    terms = [[bases[v].functions[k] for v, k in term] for cone in local.drifts for term in cone.terms if term]
    linear = all(len(term) == 1 and term[0].is_polynomial and term[0].order == 1 for term in terms)
    if len(local.cones) > len(local.drifts) and not linear:
        return 2
    return DEEPEST if all(f.is_polynomial or f.kind in WAVES for term in terms for f in term) else 3


class Integrals:
    """Evaluates the terms of all cones, their integrals over a step, and each cone's residual.

    Attributes:
        slots: the row of each term in the arrays that are returned.
    """

    def __init__(self, local: Local) -> None:
        self.local, self.states, bases = local, len(local.drifts), local.standard.dictionary.bases
        terms = sorted({term for cone in local.cones for term in cone.terms}, key=lambda term: (len(term), term))
        self.slots = slots = {term: slot for slot, term in enumerate(terms)}
        rows = np.repeat(np.arange(len(local.cones)), [len(cone.terms) for cone in local.cones])
        columns = [slots[term] for cone in local.cones for term in cone.terms]
        self.weights = scipy.sparse.csr_array((np.concatenate([cone.weights for cone in local.cones]), (rows, columns)))
        self.periods = np.array([_period(basis.functions) for basis in bases[: self.states]])
        self.noises = {cone.entry: k for k, cone in enumerate(local.cones[self.states :])}

        factors, products = defaultdict(list), defaultdict(list)
        for term in terms[1:]:
            if len(term) == 1:
                factors[bases[term[0][0]].functions[term[0][1]]].append((slots[term], *term[0]))
            else:
                products[len(term)].append((slots[term], slots[term[:-1]], slots[term[-1:]]))
        self.factors = {function: np.array(group).T for function, group in factors.items()}
        self.products = [np.array(group).T for group in products.values()]
        # For a term with factors f(x_i) and g(x_j): its slot, the entry a_ij, and the slots of f, of g and of the rest.
        self.crossed = [
            (slots[term], self.noises[f[0], g[0]], slots[f,], slots[g,], slots[tuple(sorted(set(term) - {f, g}))])
            for term in terms
            for f, g in combinations(term, 2)
            if (f[0], g[0]) in self.noises
        ]

    def __call__(self, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The terms at the starts, at the ends, and integrated, each (terms, m); and the residuals, (cones, m)."""
        x, n, states = np.ascontiguousarray(block.points.T), self.local.depth, self.states
        series = self._series(x, n)
        shares = [math.comb(n, k + 1) / math.comb(2 * n, k + 1) / (k + 1) for k in range(n)]
        at_start, at_end = np.tensordot([shares, shares * (-1) ** np.arange(n)], series, 1)
        integrals = at_start[:, block.first] + at_end[:, block.second]
        steps = x[:states, block.second] - x[:states, block.first]
        if (turning := np.flatnonzero(self.periods)).size:
            periods = self.periods[turning, None]
            steps[turning] -= periods * np.round(steps[turning] / periods)
        residuals = -(self.weights @ integrals)
        residuals[:states] += steps / self.local.standard.scale[:states, None]
        if self.noises:
            residuals[states:] += self._covariations(x[:, block.second], series[0][:, block.second], residuals[:states])
        return series[0][:, block.first], series[0][:, block.second], integrals, residuals

    def _covariations(self, ends: np.ndarray, values: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """For each entry of the diffusion a, the products of residuals whose mean is its integral over the step.

        The residuals r have the covariance a + J a Jᵀ / 12, where J is the drift's Jacobian, and J r is a difference of
        the drift. Measurement noise makes up the share 2 · end_share of a squared residual.
        """
        shocks = residuals * np.sqrt([[1 - 2 * cone.end_share] for cone in self.local.drifts])
        calm, entries = ends.copy(), np.array(list(self.noises))
        calm[: self.states] -= shocks * self.local.standard.scale[: self.states, None]
        pushed = np.nan_to_num(self.weights @ (values - self._series(calm, 1)[0]))  # a function may be undefined there
        return shocks[entries].prod(axis=1) - pushed[entries].prod(axis=1) / 12

    def _series(self, x: np.ndarray, depth: int) -> np.ndarray:
        """Lᵏψ / k! for each k below the depth, each term ψ and each column of x."""
        series = np.zeros((depth, len(self.slots), x.shape[1]))
        series[0, 0] = 1.0
        count = depth + (depth > 1 and bool(self.noises))  # Itô's term takes one more derivative
        slopes = {f: self._slopes(f, group[1], group[2], x, count) for f, group in self.factors.items()}
        powers: dict[tuple[int, int], np.ndarray] = {}  # [j, n] is the coefficient of tⁿ in (x(t) − x(0))ʲ
        gathered: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in self.products]
        highest = max(map(len, slopes.values()), default=1) - 1
        for n, level in enumerate(series):
            if n:
                rates = self.weights @ series[n - 1]
                powers[1, n] = np.zeros_like(x)
                powers[1, n][: self.states] = rates[: self.states] / n
            for j in range(2, min(n, highest) + 1):
                powers[j, n] = reduce(np.add, (powers[1, a] * powers[j - 1, n - a] for a in range(1, n - j + 2)))
            for function, (slots, variables, _) in self.factors.items():
                own = slopes[function]
                parts = (own[j] * powers[j, n][variables] for j in range(1, min(n + 1, len(own))))
                level[slots] = reduce(np.add, parts) if n else own[0]
                if n == 1 and self.noises and len(own) > 2:
                    moving = variables < self.states  # the cones of the diagonal follow those of the drift
                    level[slots[moving]] += own[2][moving] * rates[self.states + variables[moving]]
            for (slots, heads, tails), known in zip(self.products, gathered, strict=True):
                known.append((level[heads], level[tails]))
                level[slots] = reduce(np.add, (known[a][0] * known[n - a][1] for a in range(n + 1)))
            if n == 1 and self.crossed:
                first = {s: row for f, own in slopes.items() for s, row in zip(self.factors[f][0], own[1], strict=True)}
                for slot, entry, f, g, rest in self.crossed:
                    level[slot] += rates[self.states + entry] * first[f] * first[g] * series[0, rest]
        return series

    def _slopes(
        self, function: Function, variables: np.ndarray, indices: np.ndarray, x: np.ndarray, count: int
    ) -> list[np.ndarray]:
        """Up to `count` Taylor coefficients of a standardised basis function in each standardised variable."""
        standard, p, x = self.local.standard, function.order, x[variables]
        scale = standard.scale[variables, None]
        if function.is_polynomial:
            z = (x - standard.shift[variables, None]) / scale
            slopes = [math.comb(p, j) * math.prod([z] * (p - j), start=np.ones((len(z), 1))) for j in range(p + 1)]
        else:
            known = min(count, 2) if function.kind in WAVES else count
            slopes = [derivative(function, x, j) * scale**j / math.factorial(j) for j in range(known)]
            for j in range(known, count):
                slopes.append(slopes[j - 2] * (-((p * scale) ** 2) / (j * (j - 1))))
        means, spreads = (
            np.array([[values[v][k]] for v, k in zip(variables, indices, strict=True)])
            for values in (standard.means, standard.spreads)
        )
        return [(slopes[0] - means) / spreads, *(slope / spreads for slope in slopes[1:count])]


def _period(functions: tuple[Function, ...]) -> float:
    """The period that all these functions share, or zero. Such a variable is an angle, and may be given wrapped."""
    periods = {2 * math.pi if f.is_periodic else f.period for f in functions if f != ONE}
    return periods.pop() if len(periods) == 1 else 0.0
