"""The choice of terms around a smoothed path: Wald tests to drop them, and score tests to add them."""

from collections.abc import Sequence, Set
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np

from koopnet.dictionary.terms import Term
from koopnet.identify.initial.starts import Starts
from koopnet.identify.network.bootstrap import SIZEABLE, Replicates
from koopnet.identify.network.variational import Path, moved_to
from koopnet.statespace.budget import factoring
from koopnet.statespace.data.observations import SYSTEMATIC_VALUES
from koopnet.statespace.model.parameters import Key, Weight

# A score's variance is summed over stretches of rows, as the repetitions alone are too few to test thousands of terms.
STRETCHES, LEAST_ROWS = 16, 100


def _penalties(path: Path, keys: Sequence[Key]) -> np.ndarray:
    return path.problem.prior.penalties(keys, path.data.count / path.data.states)


def terms_to_drop(path: Path, errors: np.ndarray, share: float = 1.0) -> list[Key]:
    """List the terms to drop: each equation's weakest if it fails a Wald test, or else any below the threshold.

    The test compares the squared t statistic with `share` times the term's penalty.
    """
    theta, keys = path.theta, []
    margins = (theta.values / errors) ** 2 - share * _penalties(path, list(theta.keys))
    for first, stop in pairwise(np.searchsorted(theta.equations, np.arange(path.data.states + 1))):
        if margins[first:stop].min(initial=0.0) < 0:
            keys.append(theta.keys[first + margins[first:stop].argmin()])
        else:
            keys += [theta.keys[k] for k in range(first, stop) if abs(theta.values[k]) < path.problem.prior.threshold]
    return keys


def terms_to_add(path: Path, noise: Replicates, barred: Set[Key]) -> list[Key]:
    """List the terms to add: in each equation with room, the one whose score statistic most exceeds its penalty."""
    problem, prior, data = path.problem, path.problem.prior, path.data
    library = Starts(replace(problem, data=moved_to(data, path.states))).offers(
        path.theta.weights, noise.defects[:, 0].T
    )
    counts, points = np.bincount(path.theta.equations, minlength=data.states), path.midpoints
    value = cache(lambda v, k: prior.dictionary.bases[v].functions[k](points[v]))

    def integral(term: Term) -> np.ndarray:
        return np.prod([data.durations, *(value(*factor) for factor in term)], axis=0)

    edges = np.linspace(0, points.shape[1], min(points.shape[1] // LEAST_ROWS, STRETCHES) + 2).astype(int)
    found, stretches = list[Key](), [slice(*ends) for ends in pairwise(edges)]
    for i, (terms, dispersion) in enumerate(zip(library, noise.dispersion, strict=False)):
        if problem.trace.exhausted:
            break
        keys = [Weight(i, term) for term in terms if (i, term) not in path.theta.entries and (i, term) not in barred]
        if not keys or counts[i] >= prior.limits[i]:
            continue
        own = np.reshape([integral(term) for term in terms if (i, term) in path.theta.entries], (-1, points.shape[1]))
        columns, basis = np.array([integral(term) for _, term in keys]), np.linalg.qr(own.T)[0]
        problem.trace.spend(factoring(*own.T.shape) + len(keys) * (2e4 + points.shape[1] * (15 + len(own) / 4)))
        sizes = np.linalg.norm(columns, axis=1)
        columns -= columns @ basis @ basis.T  # the defects are orthogonal to `basis` only to the solver's tolerance
        scores = np.array([columns[:, rows] @ noise.defects[i, :, rows].T for rows in stretches])
        variances = np.square(scores[:, :, 1:]).sum(axis=0).mean(axis=1) * max(dispersion, 1.0)
        gains = scores[:, :, 0].sum(axis=0) ** 2 / (variances + np.finfo(float).tiny)
        if dispersion > SIZEABLE:  # a systematic misfit makes any term significant, so cap the sample size
            sums = np.sum(columns**2, axis=1) * np.sum(noise.defects[i, 0].astype(float) ** 2) + np.finfo(float).tiny
            gains = np.minimum(gains, SYSTEMATIC_VALUES * scores[:, :, 0].sum(axis=0) ** 2 / sums)
        margins = np.where(np.linalg.norm(columns, axis=1) > 1e-7 * sizes, gains - _penalties(path, keys), -np.inf)
        if margins.max() > 0:
            found.append(keys[margins.argmax()])
    return found
