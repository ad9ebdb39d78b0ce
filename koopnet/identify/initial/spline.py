"""Hidden states, in the coordinates that people read best: derivatives of what was measured.

A measured y gets a chain y' = h₁, h₁' = h₂, …, and only the last link's equation is searched for. Inputs may also
enter each link, which gives every linear system (the observability canonical form). Where y keeps its sign, the
chain may start from its growth rate instead, y' = y h₁, which keeps the laws of populations polynomial.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from koopnet.statespace.data.observations import Observations
from koopnet.statespace.inference import kalman


@dataclass(frozen=True)
class Chains:
    """How many hidden states hang on each variable, and whether chains start from growth rates where they can."""

    lengths: tuple[int, ...]
    growth: bool = False

    def links(self, names: Sequence[str], taken: Sequence[str]) -> list[tuple[int, str]]:
        """For each hidden state, the state whose derivative it is, and its name."""
        links: list[tuple[int, str]] = []
        for i, length in enumerate(self.lengths):
            name = names[i]
            for k in range(length):
                name += "'"
                while name in [*names, *taken, *(other for _, other in links)]:
                    name += "_"
                links.append((len(names) + len(links) - 1 if k else i, name))
        return links


def keeps_sign(data: Observations) -> np.ndarray:
    """The variables that stay positive, to within their noise, and vary at least twofold."""
    low, high = np.nanmin(data.points[:, : data.states], axis=0), np.nanmax(data.points[:, : data.states], axis=0)
    return (low > -4 * data.roughness * data.scale) & (low < high / 2) & data.measured


def extensions(chains: Chains, data: Observations) -> Iterator[Chains]:
    """The structures with one more hidden state."""
    for i in np.flatnonzero(data.measured):
        lengths = tuple(length + (k == i) for k, length in enumerate(chains.lengths))
        yield Chains(lengths, chains.growth)
        if not any(chains.lengths) and keeps_sign(data)[i]:
            yield Chains(lengths, growth=True)


def augmented(data: Observations, chains: Chains, inner: Observations) -> Observations:
    """The data with a column of NaN for each hidden state, and a first estimate of it among the points.

    `inner` are the same data without their feedthrough.
    """
    d, columns = data.states, []
    for i, length in enumerate(chains.lengths):
        if length and chains.growth and keeps_sign(data)[i]:
            level = np.maximum(
                derivatives(data, data.values[:, i], 1)[:, 0], 2 * data.roughness[i] * data.scale[i] + 1e-300
            )
            columns += list(derivatives(data, np.log(level), length).T[1:])
        elif length:
            columns += list(derivatives(inner, inner.values[:, i], length).T[1:])
    hidden = np.transpose(columns)
    return replace(
        data,
        values=np.hstack([data.values, np.full_like(hidden, np.nan)]),
        points=np.hstack([data.points[:, :d], hidden, data.points[:, d:]]),
        profile=np.hstack([data.profile, np.ones_like(hidden)]),
    )


def derivatives(data: Observations, values: np.ndarray, order: int) -> np.ndarray:
    """(N, order + 1): the likeliest smoothing spline of these values, and its derivatives. They are only a start.

    The spline is the Kalman smoother of an integrated random walk (Wahba), so gaps and uneven steps need nothing.
    """
    size, unit, spread = order + 2, data.usual_step, np.nanstd(values) or 1.0
    steps, ahead = data.durations / unit, np.maximum(np.arange(size) - np.arange(size)[:, None], 0)
    transitions = np.triu(steps[:, None, None] ** ahead / np.vectorize(math.factorial)(ahead))
    residuals = np.full((len(values), size), np.nan)
    residuals[:, 0] = (values - np.nanmean(values)) / spread
    linear = kalman.Linear(residuals, np.zeros_like(residuals), transitions, steps, np.ones_like(residuals))
    count = max(np.isfinite(values).sum() - size * (data.run[-1] + 1), 1)

    def filtered(bandwidth: float) -> kalman.Filtered:
        return kalman.forward(linear, np.ones(size), np.eye(size)[-1] * bandwidth ** (2 * size), True)

    def deviance(bandwidth: float) -> float:
        found = filtered(bandwidth)
        misfit = kalman.misfit(found)
        return kalman.deviance(found) - misfit + count * math.log(misfit + 1e-300)

    bandwidth = min(np.geomspace(min(2 / data.turn, 0.3), 2.0, 12), key=deviance)
    smoothed = kalman.backward(linear, filtered(bandwidth))[0][:, : order + 1] * spread / unit ** np.arange(order + 1)
    smoothed[:, 0] += np.nanmean(values)
    return smoothed
