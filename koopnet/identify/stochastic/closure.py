"""The generator of a random process, on a dictionary rich enough that drift and diffusion can be read from it."""

import math
from dataclasses import replace

import numpy as np

from koopnet.data.pairs import Pairs
from koopnet.dictionary.bases import Basis, Fourier, Monomials
from koopnet.dictionary.product import Dictionary
from koopnet.errors import KoopnetError
from koopnet.koopman import guards
from koopnet.koopman.amuset import Estimate, completed, estimate
from koopnet.koopman.framing import FrameOptions, frame_for
from koopnet.koopman.moments import gather
from koopnet.koopman.reduced import independent_features, reduce

# Higher powers are ruled by a few outlying snapshots.
MOST_DEGREE = 7
# The rows of x and x² are accurate once the dictionary goes this far beyond what one step of x needs.
SPARE_DEGREES = 2
# Above degree two, the frame grows only while each term has this many pairs, and up to this rank.
PAIRS_PER_TERM = 30
MOST_RANK = 300
# A step of more than half a turn, in a variable that stays within one turn, is an angle that wrapped.
TURN = 2 * math.pi


def without_jumps(dictionary: Dictionary, starts: np.ndarray, ends: np.ndarray) -> Dictionary:
    """The dictionary without the powers of wrapped angles, which jump."""
    wrapped = (np.abs(ends - starts).max(axis=0) > TURN / 2) & (np.ptp(starts, axis=0) <= TURN * (1 + 1e-6))
    bases = []
    for basis, wraps in zip(dictionary.bases, wrapped, strict=True):
        harmonics = max((f.order for f in basis.functions if f.kind == "sin"), default=0)
        bases.append(Fourier(harmonics) if wraps and harmonics else basis)
    return Dictionary(bases, dictionary.names)


def enlarged(dictionary: Dictionary, states: int, degree: int) -> Dictionary:
    """Each state's basis with its powers, or an angle's with its harmonics, continued up to this degree."""

    def grown(basis: Basis) -> Basis:
        functions = basis.functions[1:]
        if functions and all(f.is_periodic for f in functions):
            wider: Basis = Fourier(degree)
        else:
            wider = Monomials(degree if all(f.is_polynomial for f in functions) else 2)
        if len(joined := basis + wider) == len(basis):
            return basis
        if any(f.kind == "sin" for f in functions):
            joined += Fourier(degree)
        return wider if joined == wider else joined

    return Dictionary([*map(grown, dictionary.bases[:states]), *dictionary.bases[states:]], dictionary.names)


def closed_generator(pairs: Pairs, dictionary: Dictionary, options: FrameOptions, progress: bool | None) -> Estimate:
    """The generator on the enlarged dictionary. Unless `options` fix the frame, its degree is chosen from the data."""
    states = len(dictionary.names) - pairs.inputs

    def at(degree: int, chosen: FrameOptions) -> Estimate:
        bound = enlarged(dictionary, states, max(degree, 2))
        return completed(estimate(pairs, bound, chosen, stochastic=True, progress=progress))

    if (needed := enlarged(dictionary, states, 2).count(2)) * 2 > len(pairs):
        raise KoopnetError(
            f"{len(pairs)} pairs are too few for drift and diffusion, which are read from the {needed} terms up to "
            "degree two. Add data, or use fewer variables or a smaller basis."
        )
    if not options.automatic:
        return at(options.keep_degree or MOST_DEGREE, options)
    least, most = _degrees(pairs, dictionary, states, options)
    for degree in range(most, least - 1, -1):
        found = at(degree, replace(options, keep_degree=degree))
        if not guards.near_cut(found.log, found.dt).any() and not found.log.schur:
            break
    return found


def _degrees(pairs: Pairs, dictionary: Dictionary, states: int, options: FrameOptions) -> tuple[int, int]:
    """The degree that best predicts one step of each variable, by the Bayesian criterion, and a higher one."""
    own = max(function.degree for basis in dictionary.bases for function in basis.functions)
    most, room = max(MOST_DEGREE, own), min(MOST_RANK, len(pairs) // PAIRS_PER_TERM)
    widest = enlarged(dictionary, states, most)
    top = max(k for k in range(2, most + 1) if k == 2 or (k <= widest.top_degree and widest.count(k) <= room))
    if top == 2:
        return top, top
    standard, frame = frame_for(pairs.sample(options.sample_size, options.seed)[0], widest, top, options)
    moments = gather(pairs, standard, frame, [range(len(pairs))])
    reduced = reduce(moments, independent_features(moments, frame.rank, standard.active))
    rows = guards.probes(standard, frame, pairs.inputs)[1] @ reduced.expand
    changes = reduced.factor[:, len(reduced.kept) :] @ rows.T
    ranks = np.searchsorted(reduced.kept, [widest.count(k) for k in range(1, top + 1)])
    misses = np.array([np.sum(changes[rank:] ** 2, axis=0) for rank in ranks]) + np.finfo(float).tiny
    scores = len(pairs) * np.log(misses) + math.log(len(pairs)) * ranks[:, None]
    best = int(scores.argmin(axis=0).max()) + 1
    return max(best, 2), min(best + SPARE_DEGREES, top)
