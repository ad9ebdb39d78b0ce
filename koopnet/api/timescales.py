"""Implied timescales: the slow part of the spectrum at several lags, which agree where it can be trusted."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopnet.api.estimate import DEFAULT_BASIS
from koopnet.checks import whole_number
from koopnet.data.pairs import pairs_of
from koopnet.data.runs import normalize
from koopnet.dictionary.product import Dictionary, DictionaryLike
from koopnet.errors import KoopnetError, warn
from koopnet.koopman.estimation.amuset import estimate
from koopnet.koopman.estimation.framing import FrameOptions
from koopnet.koopman.estimation.logarithm import rates
from koopnet.koopman.estimation.moments import gather
from koopnet.koopman.estimation.reduced import independent_features, reduce
from koopnet.koopman.refinement.learned_functions import learned, learning_plan
from koopnet.koopman.spectra import reversibility
from koopnet.koopman.spectra.modes import PAIRS_PER_MODE, timescales
from koopnet.linalg import one_thread


@dataclass(frozen=True, eq=False)
class ImpliedTimescales:
    """−1 / Re λ of the slowest modes, estimated at each lag.

    Attributes:
        lags: in steps, rising.
        lag_times: the same in units of time. A timescale below its lag time is not resolved.
        timescales: (len(lags), count), the slowest first, without the constant. Infinite where a mode does not decay.
    """

    lags: np.ndarray
    lag_times: np.ndarray
    timescales: np.ndarray

    def __repr__(self) -> str:
        rows = zip(self.lags, self.lag_times, self.timescales, strict=True)
        lines = [f"{lag:5}{time:11.4g}  " + "".join(f"{value:11.4g}" for value in row) for lag, time, row in rows]
        return "\n".join(["  lag       time   timescales", *lines])


def implied_timescales(
    x: Any,
    t: Any = None,
    *,
    lags: Iterable[int] = (1, 2, 5, 10),
    count: int = 3,
    names: Sequence[str] | None = None,
    dictionary: DictionaryLike | None = None,
    max_bond: int | None = None,
    cutoff: float | None = None,
    keep_degree: int | None = None,
    standardize: bool = True,
    learn: bool | None = None,
    reversible: bool = False,
    seed: int = 0,
    progress: bool | None = None,
) -> ImpliedTimescales:
    """The `count` slowest timescales from pairs each of `lags` steps apart, all on the frame of the shortest lag.

    The other keywords are those of `estimate_generator`.
    """
    options = FrameOptions(max_bond, cutoff, keep_degree, standardize, seed)
    if not isinstance(lags, Iterable) or not (steps := sorted({whole_number(lag, "each lag", 1) for lag in lags})):
        raise KoopnetError(f"lags must be a list of numbers of steps, such as [1, 2, 5, 10], not {lags!r}")
    count, runs = whole_number(count, "count", 1), normalize(x, t, names=names)
    lagged = [pairs_of(runs, lag) for lag in steps]
    bound = Dictionary(DEFAULT_BASIS if dictionary is None else dictionary, runs.names)
    if reversible:
        lagged[0] = reversibility.tested(lagged[0], bound, seed)
    learns, options = learning_plan(learn, options, bound, len(lagged[0]))
    first = estimate(lagged[0], bound, options, stochastic=True, reversible=reversible, progress=progress)
    if learns:
        known = len(first.notes)
        first = learned(
            first, lagged[0], forced=bool(learn), max_bond=max_bond, modes=None, seed=seed, progress=progress
        )
        warn(*first.notes[known:])
    standard, frame, rows = first.standard, first.frame, []
    with one_thread():
        for pairs in lagged:
            moments = first.moments if pairs is lagged[0] else gather(pairs, standard, frame, [range(len(pairs))])
            moments = moments.symmetrized() if reversible else moments
            reduced = reduce(moments, independent_features(moments, len(frame.terms), standard.active))
            eigenvalues = rates(np.linalg.eigvals(reduced.change).astype(complex), pairs.dt)
            eigenvalues = np.delete(eigenvalues, np.abs(eigenvalues).argmin())
            rows.append(np.sort(timescales(eigenvalues, pairs.dt))[::-1][:count])
    warn(*lagged[0].notes)
    if len(lagged[-1]) < PAIRS_PER_MODE * frame.rank:
        warn(
            f"lag {steps[-1]} leaves only {len(lagged[-1])} pairs for {frame.rank} terms, so its timescales are "
            "overfitted. Use shorter lags, more data or a smaller dictionary."
        )
    found = min(map(len, rows))
    return ImpliedTimescales(np.array(steps), np.array([p.dt for p in lagged]), np.array([r[:found] for r in rows]))
