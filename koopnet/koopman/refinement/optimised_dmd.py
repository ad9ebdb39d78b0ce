"""Optimised DMD (Askham and Kutz 2018): a linear generator fitted to whole runs, not to single steps.

Least squares on the steps is biased by noise, and its error falls as 1/m. Exponentials through all m snapshots are
the maximum-likelihood fit under measurement noise, and their error falls as m^(−3/2).
"""

from dataclasses import replace
from functools import partial

import numpy as np

from koopnet.data.pairs import Pairs, pairs_of
from koopnet.data.pod import Pod
from koopnet.data.runs import Runs
from koopnet.dictionary.bases import Monomials
from koopnet.dictionary.product import Dictionary
from koopnet.koopman.estimation import guards
from koopnet.koopman.estimation.amuset import Estimate, estimate, solve
from koopnet.koopman.estimation.framing import FrameOptions
from koopnet.koopman.estimation.moments import Moments, gather
from koopnet.koopman.estimation.reduced import reduce
from koopnet.linalg import one_thread, triangle
from koopnet.optimiser import LevenbergMarquardt, Linearised, minimise

# A linear map that leaves less than this share of the steps unpredicted is exact, and less than the second is good.
EXACT, GOOD = 1e-8, 0.01
# Above this many coordinates, products of them outnumber what the snapshots of a field can tell apart.
MOST_NONLINEAR = 12
# White noise leaves the exponentials half the variance that it leaves the steps. Anything else piles up along a run.
TOLERATED_VARIANCE = 2.0
# Each run has its own amplitudes, and needs this many snapshots for each.
SNAPSHOTS_PER_MODE = 2
MOST_ITERATIONS = 40
# The iteration ends when a step gains less than this share of one residual's variance.
NEGLIGIBLE = 0.01


def linear_estimate(runs: Runs, pairs: Pairs, pod: Pod, seed: int = 0, *, sure: bool = False) -> Estimate | None:
    """The generator on the linear terms of a field's coordinates, or None if products of them are called for.

    With `sure`, None unless it explains the whole of each run, up to noise.
    """
    linear, options = Dictionary(Monomials(1), pairs.names), FrameOptions(keep_degree=1, seed=seed)
    with one_thread():
        found = estimate(pairs, linear, options, errors=True)
        reduced, rank = found.reduced, found.frame.rank
        if len(reduced.kept) < rank:
            return None if sure else found
        changes = reduced.factor[:, rank + 1 :] * found.standard.scale  # in the field's units, with equal noise
        misfit = float(np.linalg.norm(changes[rank:]) / np.linalg.norm(changes))
        if misfit < EXACT:
            return None if sure and len(pairs) < SNAPSHOTS_PER_MODE * rank else found
        variance = float(np.sum(changes[rank:] ** 2)) / len(pairs) / (rank - 1)
        if (better := _optimised(found, runs, variance)) is not None or sure:
            return better
    only_noise = variance < TOLERATED_VARIANCE * 2 * pod.noise**2 / np.count_nonzero(~np.isnan(pod.mean))
    return found if misfit < GOOD or only_noise or rank - 1 > MOST_NONLINEAR else None


def _optimised(found: Estimate, runs: Runs, step_variance: float) -> Estimate | None:
    """The estimate whose exponentials fit the runs best, or None if they leave more than noise."""
    rank = found.frame.rank
    if any(run.y is not None or run.gaps or len(run.x) < SNAPSHOTS_PER_MODE * rank for run in runs.runs):
        return None
    records = [(np.append(0.0, np.cumsum(run.intervals())), np.asarray(run.x, dtype=float)) for run in runs.runs]
    rates = np.delete(found.log.eigenvalues, np.abs(found.log.eigenvalues).argmin())  # the constant stays as it is
    curves = exponential_fit(records, rates)
    variance = np.mean(np.vstack([x - curve for (_, x), curve in zip(records, curves, strict=True)]) ** 2)
    if not variance < TOLERATED_VARIANCE * step_variance:
        return None
    smooth = replace(runs, runs=tuple(replace(run, x=curve) for run, curve in zip(runs.runs, curves, strict=True)))
    pairs = pairs_of(smooth, found.lag)
    change = reduce(gather(pairs, found.standard, found.frame, [range(len(pairs))]), np.arange(rank)).change
    # The moments for which least squares gives this matrix, and the residuals that it has on the data.
    factor = found.moments.factor.copy()
    predicted = factor[:rank, :rank] @ change.T
    factor[rank:, rank:] = triangle(np.vstack([factor[:rank, rank:] - predicted, factor[rank:, rank:]]))
    factor[:rank, rank:] = predicted
    moments = Moments(factor, found.moments.count)
    better, reduced = solve(found.standard, found.frame, moments, found.process, 1, found.notes)
    biased = guards.closure_warnings(*guards.probes(found.standard, found.frame, 0), reduced, False)
    return replace(better, warnings=tuple(w for w in better.warnings if w not in biased), row_noise=found.row_noise)


def exponential_fit(records: list[tuple[np.ndarray, np.ndarray]], rates: np.ndarray) -> list[np.ndarray]:
    """For each (t, x), the nearest curve c + Σ bⱼ exp(λⱼ t). All share the λ, which start from `rates`.

    The amplitudes are eliminated (variable projection), and the λ take Levenberg-Marquardt steps.
    """
    count = sum(x.size for _, x in records)
    method = LevenbergMarquardt(partial(_linearised, records), lambda cost: NEGLIGIBLE * cost / count, 1e-4)
    return minimise(method, _linearised(records, rates), MOST_ITERATIONS)[0].extra


def _linearised(records: list[tuple[np.ndarray, np.ndarray]], rates: np.ndarray) -> Linearised[list[np.ndarray]]:
    """Linearise with Kaufman's Jacobian, as a square system with the same normal equations. Add the curves."""
    cost, normal, gradient, curves = 0.0, np.zeros((len(rates),) * 2, complex), np.zeros(len(rates), complex), []
    for t, x in records:
        since = t[:, None] - t[-1] * (rates.real > 0)  # each wave is largest at one end, and 1 there
        waves = np.exp(since * rates)
        basis, values, rotation = np.linalg.svd(np.column_stack([waves, np.ones(len(t))]), full_matrices=False)
        kept = values > 1e-12 * values[0]
        basis, inverse = basis[:, kept], rotation[kept].conj().T / values[kept]
        amplitudes, curve = (inverse @ (weights := basis.conj().T @ x))[:-1], basis @ weights
        slopes = since * waves
        slopes -= basis @ (basis.conj().T @ slopes)
        cost += float(np.linalg.norm(x - curve) ** 2)
        normal += (slopes.conj().T @ slopes) * (amplitudes.conj() @ amplitudes.T)
        gradient += np.sum((slopes.conj().T @ (x - curve)) * amplitudes.conj(), axis=1)
        curves.append(curve.real)
    sizes = np.sqrt(np.diag(normal).real) + np.finfo(float).tiny
    squares, vectors = np.linalg.eigh(normal / sizes / sizes[:, None])
    roots, rows = np.sqrt(np.maximum(squares, 1e-14)), vectors.conj().T
    return Linearised(rates, cost, roots[:, None] * rows * sizes, rows @ (gradient / sizes) / roots, curves)
