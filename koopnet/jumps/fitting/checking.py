"""Whether a process does what the snapshots do: simulate a step from each, and compare."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from koopnet.jumps.fitting.library import Library
from koopnet.jumps.fitting.neighbours import features, standardised
from koopnet.jumps.paths import random_paths
from koopnet.jumps.process import Process
from koopnet.jumps.snapshots import MISSING, Pairs

# The chance that a true model is called approximate by one check.
FALSE_ALARM = 0.002
# A misfit that is a smaller correlation than this does not matter, however many snapshots show it.
NEGLIGIBLE = 0.015


class Misfit(NamedTuple):
    """The site whose changes are predicted worst, and the correlation that is left in their errors."""

    site: int
    size: float


def successors(process: Process, pairs: Pairs, copies: int, rng: np.random.Generator) -> np.ndarray:
    """(copies, m, d): random next snapshots of these pairs."""
    times = np.column_stack([np.zeros(len(pairs)), pairs.dt])
    return np.stack([random_paths(process, pairs.filled, times, rng)[0][:, 1].astype(np.int16) for _ in range(copies)])


def misfit(library: Library, pairs: Pairs, simulated: np.ndarray, *, memory: bool) -> Misfit | None:
    """The largest significant correlation between the errors of the predicted changes and anything known before.

    That is the state of the site and of its neighbours, or with `memory` the step before, on which a Markov process
    cannot depend. Each kind of correlation is also pooled over the sites.
    """
    (x, sites), near = features(pairs.x, library.levels, library.counts), library.neighbours.near
    firsts = np.searchsorted(sites, np.arange(len(near)))
    nearest = [firsts[[near[i][min(k, len(near[i]) - 1)] if near[i] else i for i in sites]] for k in range(3)]

    def responses(after: np.ndarray) -> np.ndarray:
        steps = features(after, library.levels, library.counts)[0] - x
        return np.stack([steps, abs(steps), steps * steps[:, nearest[0]], abs(steps * steps[:, nearest[1]])])

    errors = np.nan_to_num(responses(pairs.y) - sum(map(responses, simulated)) / len(simulated))
    if memory:
        before = x - features(pairs.earlier, library.levels, library.counts)[0]
        changed = np.where(pairs.earlier == MISSING, np.nan, pairs.x != pairs.earlier)[:, sites]
        errors, instruments = errors[:2], [standardised(before), standardised(abs(before)), standardised(changed)]
    else:
        state = standardised(x)
        instruments = [np.full(x.shape, len(x) ** -0.5), state, *(state[:, columns] for columns in nearest)]
        instruments += [standardised(state**2), standardised(state[:, nearest[0]] * state[:, nearest[1]])]
        instruments += [standardised(np.log(pairs.dt)[:, None].round(6)) * np.ones(x.shape)]
    errors /= np.maximum(np.sqrt((errors**2).sum(axis=1, keepdims=True)), 1e-9)
    limit = -ndtri(FALSE_ALARM / (2 * len(errors) * len(instruments) * (x.shape[1] + 1)))
    limit *= 1 if memory else 1.12  # the constants have errors too, from four times as many pairs
    found = []
    for products in (error * instrument for error in errors for instrument in instruments):
        sizes, pooled = abs(products.sum(axis=0)), products.sum(axis=1)
        sure = sizes > limit * np.sqrt((products**2).sum(axis=0))
        found += [Misfit(int(sites[k]), float(sizes[k])) for k in np.flatnonzero(sure)]
        if abs(pooled.sum()) > limit * np.linalg.norm(pooled):
            found.append(Misfit(int(sites[sizes.argmax()]), float(abs(pooled.sum()) / len(sizes))))
    return max((each for each in found if each.size > NEGLIGIBLE), key=lambda each: each.size, default=None)


def forgetful(library: Library, pairs: Pairs) -> list[int]:
    """The sites that change, and whose next level has no significant correlation with their last."""
    (before, sites), (after, _) = (features(rows, library.levels, library.counts) for rows in (pairs.x, pairs.y))
    before, after = standardised(before), standardised(after)
    lost = (
        (np.einsum("ij,ij->j", before, after) < min(3 / len(pairs) ** 0.5, 0.3))
        & before.any(axis=0)
        & after.any(axis=0)
    )
    return [site for site in range(len(library.levels)) if lost[sites == site].all()]
