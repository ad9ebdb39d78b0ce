"""A Chapman-Kolmogorov test of the slowest mode of a reversible generator.

An eigenfunction of a Markov process with the autocorrelation r over one lag has r² over two. Measurement noise takes
the same share from both, so the mode seems to decay at once over the first lag, and slowly over the second.
"""

import math

import numpy as np

from koopnet.data.pairs import pairs_of
from koopnet.data.runs import Runs
from koopnet.errors import KoopnetError
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.koopman.reading.ito import CHECKED_FLOATS, CHECKED_PAIRS

# The warning needs a decay over the second lag that is this many times slower, by this many standard errors.
SLOWER = 1.4
SIGNIFICANT = 4.0
# With fewer pairs than this the standard error is itself in doubt.
LEAST_PAIRS = 200


def memory_warnings(estimate: Estimate, runs: Runs, seed: int) -> tuple[str, ...]:
    """Warn if the slowest mode outlasts its own timescale, which is then too short."""
    rates = estimate.log.eigenvalues.real
    try:
        pairs = pairs_of(runs, 2 * estimate.lag, estimate.delays)
    except KoopnetError:  # lone pairs and inputs cannot be chained
        return ()
    if len(rates) < 2 or len(pairs) < max(LEAST_PAIRS, estimate.moments.count / 2):
        return ()
    slowest = np.argsort(-rates)[1]  # the first is the constant
    starts, ends = (
        (estimate.log.eigenfunctions[slowest] @ estimate.frame.project(estimate.standard.factors(points))).real
        for points in pairs.sample(min(CHECKED_PAIRS, CHECKED_FLOATS // estimate.frame.rank), seed)
    )
    losses = (ends - starts) ** 2 / 2  # the mode has unit variance
    once, twice = math.exp(min(rates[slowest], 0.0) * estimate.dt), 1 - losses.mean()
    if not twice - once ** (1 + 1 / SLOWER) > SIGNIFICANT * losses.std() / math.sqrt(len(losses)):
        return ()
    return (
        f"the slowest mode's autocorrelation is {once:.3g} after one lag and still {twice:.3g} after two, where its "
        f"timescale implies {once**2:.3g}, so that timescale is too short. The cause is measurement noise, a hidden "
        "variable or too small a dictionary. Add delays= or raise lag=, and check with koopnet.implied_timescales.",
    )
