"""The Kalman filter and smoother of a linearised flow, taking one observed value at a time.

The model for the correction δ_j to the current states is

    δ_{j+1} = Φ_j δ_j + forcing_j + w_j,     residual_j = H_j δ_j + v_j,

with independent errors of variances `process` (times each step's `spread`) and `noise`, both times the `profile`.
H is the identity unless `readouts` gives it. A run's first state is free, except for the entries that are `known`.
The recursions are those of Durbin and Koopman, "Time series analysis by state space methods", section 6.4.
"""

from typing import NamedTuple

import numpy as np

from koopnet.dynamics.compiled.kernels import in_place, inlined

# The variance of a run's first state, in units of the noise. This diffuse prior costs six digits of precision.
DIFFUSE = 1e6
# An innovation is an outlier when its χ² exceeds this plus 2 d, which happens by chance at most once in 10,000 steps.
OUTLIER = 14.0
# An outlier's variance is raised by at most this, so that the filter keeps some digits.
MOST_INFLATION = 1e9
# The degrees of freedom of the Student tail that gives the likelihood of an outlier.
TAIL = 2.0


class Linear(NamedTuple):
    """A flow linearised about states x_j. Row j belongs to the step from row j to row j + 1."""

    residuals: np.ndarray  # (N, d): observed − h(x), NaN where missing
    defects: np.ndarray  # (N, d): flow(x_j) − x_{j+1}
    transitions: np.ndarray  # (N, d, d): Φ
    spread: np.ndarray  # (N,): the step's length relative to the usual one; 0 where no step follows
    profile: np.ndarray  # (N, d): how the variances change from row to row
    readouts: np.ndarray = np.zeros((0, 0, 0))  # (N, d, d): H, or empty where each sensor reads its own state
    known: np.ndarray = np.zeros((0, 0), dtype=bool)  # (N, d), or empty: δ is then the defect of the row before


class Filtered(NamedTuple):
    """A pass of the filter."""

    means: np.ndarray  # (N, d) and (N, d, d), before each row is seen
    covariances: np.ndarray
    gains: np.ndarray  # (N, d, d): [j, i] is the gain of value i
    variances: np.ndarray  # (N, d), of the innovations; 0 where missing
    innovations: np.ndarray
    inflation: np.ndarray  # (N,): above 1 at an outlier, whose variance was raised to match


@inlined
def _read(model: Linear, i: int) -> tuple[int, int]:
    """Return the range of the states on which sensor i may depend."""
    return (0, model.residuals.shape[1]) if len(model.readouts) else (i, i + 1)


@inlined
def _slope(model: Linear, j: int, i: int, k: int) -> float:
    """Return H[i, k] at row j, for a state k in that range."""
    return model.readouts[j, i, k] if len(model.readouts) else 1.0


@inlined
def _predicted(
    model: Linear, j: int, i: int, mean: np.ndarray, cov: np.ndarray, out: np.ndarray
) -> tuple[float, float]:
    """Return the mean and variance of what sensor i reads, without its noise. `out` gets its covariance with δ."""
    (first, stop), value, variance = _read(model, i), 0.0, 0.0
    for r in range(len(mean)):
        out[r] = 0.0
        for k in range(first, stop):
            out[r] += cov[r, k] * _slope(model, j, i, k)
    for k in range(first, stop):
        value += _slope(model, j, i, k) * mean[k]
        variance += _slope(model, j, i, k) * out[k]
    return value, max(variance, 0.0)


def forward(model: Linear, noise: np.ndarray, process: np.ndarray, jumps: bool) -> Filtered:
    """Run the filter. An outlier inflates the state's covariance if `jumps`, and otherwise the measurement's."""
    n, d = model.residuals.shape
    out = Filtered(
        np.zeros((n, d)), np.zeros((n, d, d)), np.zeros((n, d, d)), np.zeros((n, d)), np.zeros((n, d)), np.ones(n)
    )
    _forward(model, noise, process, jumps, out, np.zeros(d), np.zeros((d, d)), np.zeros((d, d)))
    return out


@in_place
def _forward(
    model: Linear,
    noise: np.ndarray,
    process: np.ndarray,
    jumps: bool,
    out: Filtered,
    mean: np.ndarray,
    cov: np.ndarray,
    half: np.ndarray,
) -> None:
    n, d = model.residuals.shape
    for j in range(n):
        if j == 0 or model.spread[j - 1] == 0.0:
            for i in range(d):
                if len(model.known) and model.known[j, i]:
                    out.means[j, i] = model.defects[j - 1, i]
                else:
                    out.covariances[j, i, i] = DIFFUSE * (noise[i] + process[i]) * model.profile[j, i]
        else:
            surprise = 0.0
            for r in range(d):
                total = model.defects[j - 1, r]
                for k in range(d):
                    total += model.transitions[j - 1, r, k] * mean[k]
                    entry = 0.0
                    for c in range(d):
                        entry += model.transitions[j - 1, r, c] * cov[k, c]
                    half[r, k] = entry
                out.means[j, r] = total
                for c in range(r + 1):
                    entry = 0.0
                    for k in range(d):
                        entry += half[r, k] * model.transitions[j - 1, c, k]
                    out.covariances[j, r, c] = out.covariances[j, c, r] = entry
                out.covariances[j, r, r] += process[r] * model.spread[j - 1] * model.profile[j, r]
            for i in range(d):
                if not np.isnan(model.residuals[j, i]):
                    value, variance = _predicted(model, j, i, out.means[j], out.covariances[j], half[0])
                    surprise += (model.residuals[j, i] - value) ** 2 / (variance + noise[i] * model.profile[j, i])
            if surprise > OUTLIER + 2 * d:
                out.inflation[j] = min(surprise / (OUTLIER + 2 * d), MOST_INFLATION)
                for i in range(d if jumps else 0):
                    variance = out.covariances[j, i, i] + noise[i] * model.profile[j, i]
                    out.covariances[j, i, i] += (out.inflation[j] - 1) * variance
        for r in range(d):
            mean[r] = out.means[j, r]
            for c in range(d):
                cov[r, c] = out.covariances[j, r, c]
        for i in range(d):
            if not np.isnan(model.residuals[j, i]):
                value, variance = _predicted(model, j, i, mean, cov, half[0])
                variance = (variance + noise[i] * model.profile[j, i]) * (1.0 if jumps else out.inflation[j])
                out.variances[j, i] = variance
                out.innovations[j, i] = innovation = model.residuals[j, i] - value
                for r in range(d):
                    out.gains[j, i, r] = half[0, r] / variance
                for r in range(d):
                    mean[r] += out.gains[j, i, r] * innovation
                    for c in range(d):
                        cov[r, c] -= out.gains[j, i, r] * out.gains[j, i, c] * variance


def responses(model: Linear, filtered: Filtered, forcing: np.ndarray, direct: np.ndarray | None = None) -> np.ndarray:
    """Return the standardised innovations' response to each column of `forcing` (N, d, P), and the innovations.

    Shape (N, d, P + 1): the weighted least-squares problem for the weights, with the states eliminated. `direct`
    is shaped like `forcing`, and says how the readings themselves change with each column.
    """
    n, d, width = forcing.shape
    out = np.zeros((n, d, width + 1))
    if direct is not None:
        out[:, :, :width] = np.where(filtered.variances[:, :, None] > 0, direct, 0.0)
    _responses(model, filtered, forcing, out, np.zeros((d, width)), np.zeros((d, width)))
    return out


@in_place
def _responses(
    model: Linear, filtered: Filtered, forcing: np.ndarray, out: np.ndarray, mean: np.ndarray, before: np.ndarray
) -> None:
    n, d, width = forcing.shape
    for j in range(n):
        mean, before = before, mean
        linked = j > 0 and model.spread[j - 1] != 0.0
        for r in range(d):
            forced = linked or (len(model.known) > 0 and model.known[j, r])
            for p in range(width):
                mean[r, p] = forcing[j - 1, r, p] if forced else 0.0
            for k in range(d if linked else 0):
                entry = model.transitions[j - 1, r, k]
                for p in range(width):
                    mean[r, p] += entry * before[k, p]
        for i in range(d):
            if filtered.variances[j, i] > 0.0:
                deviation = np.sqrt(filtered.variances[j, i])
                first, stop = _read(model, i)
                for k in range(first, stop):
                    entry = _slope(model, j, i, k)
                    for p in range(width):
                        out[j, i, p] += entry * mean[k, p]
                for p in range(width):
                    out[j, i, p] *= 1 / deviation
                out[j, i, width] = filtered.innovations[j, i] / deviation
                for r in range(d):
                    entry = filtered.gains[j, i, r] * deviation
                    for p in range(width):
                        mean[r, p] -= entry * out[j, i, p]


def backward(model: Linear, filtered: Filtered) -> tuple[np.ndarray, np.ndarray]:
    """Return the smoothed corrections (N, d), and the two terms of the likelihood's gradient in each variance.

    The second is (2, 2, d): [noise or process][quadratic term, trace term] of the score. The slope of the deviance
    is the trace term less the quadratic one.
    """
    n, d = model.residuals.shape
    corrections, slopes = np.empty((n, d)), np.zeros((2, 2, d))
    _backward(model, filtered, corrections, slopes, (np.zeros(d), np.zeros((d, d)), np.zeros((d, d)), np.zeros(d)))
    return corrections, slopes


@in_place
def _backward(
    model: Linear, filtered: Filtered, corrections: np.ndarray, slopes: np.ndarray, room: tuple[np.ndarray, ...]
) -> None:
    (n, d), (score, info, half, vector) = model.residuals.shape, room
    for j in range(n - 1, -1, -1):
        linked = model.spread[j] != 0.0
        for r in range(d):
            if linked:
                slopes[1, 0, r] += model.spread[j] * model.profile[j + 1, r] * score[r] ** 2
                slopes[1, 1, r] += model.spread[j] * model.profile[j + 1, r] * info[r, r]
            vector[r] = 0.0
            for c in range(d):
                entry = 0.0
                for k in range(d if linked else 0):
                    entry += model.transitions[j, k, r] * info[k, c]
                half[r, c] = entry
                vector[r] += model.transitions[j, c, r] * score[c] if linked else 0.0
        for r in range(d):
            score[r] = vector[r]
            for c in range(r + 1):
                entry = 0.0
                for k in range(d if linked else 0):
                    entry += half[r, k] * model.transitions[j, k, c]
                info[r, c] = info[c, r] = entry
        for i in range(d - 1, -1, -1):
            if filtered.variances[j, i] > 0.0:
                error, precision = filtered.innovations[j, i] / filtered.variances[j, i], 1 / filtered.variances[j, i]
                for r in range(d):
                    vector[r] = 0.0
                    for c in range(d):
                        vector[r] += info[r, c] * filtered.gains[j, i, c]
                    error -= filtered.gains[j, i, r] * score[r]
                    precision += filtered.gains[j, i, r] * vector[r]
                first, stop = _read(model, i)
                for k in range(first, stop):
                    entry = _slope(model, j, i, k)
                    score[k] += entry * error
                    for r in range(d):
                        info[r, k] -= entry * vector[r]
                        info[k, r] -= entry * vector[r]
                    for c in range(first, stop):
                        info[k, c] += entry * precision * _slope(model, j, i, c)
                slopes[0, 0, i] += model.profile[j, i] * error * error
                slopes[0, 1, i] += model.profile[j, i] * precision
        for r in range(d):
            corrections[j, r] = filtered.means[j, r]
            for c in range(d):
                corrections[j, r] += filtered.covariances[j, r, c] * score[c]


def standardized(filtered: Filtered) -> np.ndarray:
    """The innovations in standard deviations, (N, d), with 0 where a value is missing."""
    return filtered.innovations / np.sqrt(np.where(filtered.variances > 0, filtered.variances, 1.0))


def _sums(filtered: Filtered) -> tuple[float, float]:
    """Return the misfit and the deviance. Outliers get a Student tail, and their inflation counts for each value."""
    seen, outlying = filtered.variances > 0, filtered.inflation > 1
    variances, excess = filtered.variances[seen], np.log(filtered.inflation[outlying])
    quadratic = np.sum(filtered.innovations[seen] ** 2 / variances) + TAIL * excess.sum()
    return float(quadratic + excess @ seen[outlying].sum(axis=1)), float(quadratic + np.log(variances).sum())


def misfit(filtered: Filtered) -> float:
    """Return the part of −2 log likelihood that grows with the innovations."""
    return _sums(filtered)[0]


def deviance(filtered: Filtered) -> float:
    """−2 log likelihood, up to a constant."""
    return _sums(filtered)[1]
