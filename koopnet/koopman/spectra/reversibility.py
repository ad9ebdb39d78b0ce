"""A test of detailed balance, under which a pair of snapshots is as likely backwards as forwards."""

from dataclasses import replace

import numpy as np

from koopnet.data.pairs import Pairs
from koopnet.dictionary.product import Dictionary
from koopnet.koopman.estimation.guards import probe_factors

SAMPLE = 5000
# A circulation counts if it is this many times its scatter, and this share of the product of the two steps.
SIGNIFICANT, CIRCULATING = 5.5, 0.2


def tested(pairs: Pairs, dictionary: Dictionary, seed: int) -> Pairs:
    """The pairs, with a note if two observables circulate.

    Reversing a pair changes the sign of a Δb − b Δa, so its sum over reversible pairs is within a few roots of its
    sum of squares, however heavy the tails are. The sample is thin enough that its pairs seldom overlap.
    """
    x, y = pairs.sample(min(SAMPLE, max(len(pairs) // pairs.lag, 1)), seed)
    placed, factors = dictionary.placed(x), probe_factors(dictionary, pairs.inputs)
    if not factors:
        return pairs
    before, after = (np.array([own[v][k] for v, k in factors]) for own in map(placed.factors, (x, y)))
    values, changes = (before + after) / 2, after - before
    values -= values.mean(axis=1, keepdims=True)
    sizes = np.linalg.norm(values, axis=1, keepdims=True) + np.linalg.norm(changes, axis=1, keepdims=True) + 1e-300
    values, changes = values / sizes, changes / sizes
    sums, squares, both = values @ changes.T, values**2 @ (changes**2).T, values * changes
    scatter, steps = np.sqrt(np.abs(squares + squares.T - 2 * both @ both.T)), np.linalg.norm(changes, axis=1)
    excess = np.abs(sums - sums.T) - np.maximum(SIGNIFICANT * scatter, CIRCULATING * np.outer(steps, steps))
    if not excess.max() > 0:
        return pairs
    a, b = (placed.label((factors[k],)) for k in sorted(np.unravel_index(excess.argmax(), excess.shape)))
    note = (
        f"the data are not reversible: they circulate in the plane of {a} and {b}, as a position and its velocity do, "
        "or a driven system, or runs that are not in equilibrium. The eigenvalues are then wrong. Leave reversible= "
        "out; estimate_generator then needs stochastic=True."
    )
    return replace(pairs, notes=(*pairs.notes, note))
