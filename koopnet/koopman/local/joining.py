"""A local generator beside the global frame, which keeps the spectrum: the frame's terms, warnings, and the choice."""

from dataclasses import replace

import numpy as np

from koopnet.data.pairs import Pairs
from koopnet.dictionary.terms import Term
from koopnet.errors import listing
from koopnet.koopman.estimation import guards
from koopnet.koopman.estimation.amuset import DENSE_RANK, Estimate
from koopnet.koopman.estimation.cones import Local
from koopnet.koopman.estimation.framing import PAIRS_PER_TERM
from koopnet.koopman.estimation.screening import frame_terms, room
from koopnet.koopman.estimation.uncertainty import TOLERATED_ERROR
from koopnet.koopman.local.search import MOST_CORRELATIONS, Significance
from koopnet.koopman.local.sums import solved
from koopnet.koopman.refinement.learned_functions import WORTH_LEARNING

# The global frame is preferred if the cones leave this many times more of the worst row's change unpredicted.
WORSE = 1.5
# Cones that leave less than this share are kept in any case.
ACCURATE = 1e-4
# A warning comes if noise seems to hide more than this share of the terms. Chance finds alone give 0.01.
HIDDEN = 0.03


def terms_for_spectrum(local: Local, pairs: Pairs) -> list[Term]:
    """The terms of the cones; or the variables alone, where the dense steps would take far longer than the cones."""
    if len(local.terms) > DENSE_RANK:
        return local.standard.dictionary.up_to(1)
    return frame_terms(local.standard.dictionary, [cone.terms for cone in local.drifts], room(pairs))


def _misfits(local: Local) -> np.ndarray:
    """The share of each variable's change over a step that is not predicted on held-out stretches."""
    return np.array([solution.held_out / (solution.size or 1.0) for solution in map(solved, local.drifts)])


def unexplained(local: Local) -> np.ndarray:
    """The misfits that are not known to be measurement noise."""
    return _misfits(local) * [not cone.is_noisy for cone in local.drifts]


def may_lack_terms(local: Local) -> bool:
    return bool(unexplained(local).max() > WORTH_LEARNING)


def frame_is_better(local: Local, found: Estimate) -> bool:
    """Whether the system is not local enough: all variables act on each other, or a step takes them too far."""
    rank, count, drifts = found.frame.rank, found.moments.count, list(map(solved, local.drifts))
    if count < PAIRS_PER_TERM * rank:
        return False
    noise = sum(s.held_out**2 for s in drifts) * len(found.frame.shape) / count  # what all linear terms would add
    if local.omitted > TOLERATED_ERROR and local.omitted**2 * sum(s.norm(s.cone.weights) ** 2 for s in drifts) > noise:
        return True
    if len(found.warnings) > len(found.notes) and not found.learned_rows:  # the frame has doubts of its own
        return False
    probes = guards.probes(found.standard, found.frame, found.inputs)[1]
    misfit = found.reduced.misfit(probes @ found.reduced.expand).max() / (1 - rank / count)  # as on held-out pairs
    worst = max(unexplained(local).max(), *(s.cone.bias / (s.size or 1.0) for s in drifts))
    return bool(worst > max(WORSE * misfit, ACCURATE))


def joined(found: Estimate, local: Local) -> Estimate:
    """The estimate whose operator is the local one. The frame's doubts about its own coefficients no longer apply."""
    rows, count = guards.probes(found.standard, found.frame, found.inputs)[1], found.moments.count
    resolved = guards.resolved(found.log, found.dt, count / found.lag, found.stochastic)
    spectral = (
        *guards.dependence_warnings(found.standard, found.frame, found.reduced, count),
        *guards.logarithm_warnings(found.log, found.reduced, rows, found.dt, resolved),
    )
    # Pruning may take a few entries from a full list.
    full = len(local.cones) / len(local.drifts) - 2 > MOST_CORRELATIONS - 1
    crowded = [
        f"the noise is correlated between more than {MOST_CORRELATIONS} pairs for each variable, and the diffusion "
        "holds only the strongest. The drift is not affected."
    ] * full
    scoped = (f"in the global frame, which gives only the spectrum, {message}" for message in spectral)
    return replace(found, local=local, warnings=(*found.notes, *_warnings(local, found.stochastic), *crowded, *scoped))


def _warnings(local: Local, stochastic: bool) -> list[str]:
    names, solutions = local.standard.dictionary.names, list(map(solved, local.drifts))
    if local.omitted > TOLERATED_ERROR:
        return [
            f"the cones leave out {min(local.omitted, 1):.0%} of the equations: many couplings are too weak to be "
            "found one by one, a variable has too many, or the dictionary lacks their functions. Use other bases, or "
            "pass local=False."
        ]
    if not stochastic and (misfits := unexplained(local)).max() > guards.TOLERATED_MISFIT:
        return [
            f"the dictionary leaves {min(misfits.max(), 1):.0%} of the step-to-step change of "
            f"{names[misfits.argmax()]} unpredicted: the data are noisy, the interval is long, or terms are missing, "
            "and the coefficients may be biased. A random process needs stochastic=True."
        ]
    # The drift of a random process may be nothing but its statistical error, so there only a bias is a fault.
    errors = [np.hypot(s.cone.bias, 0.0 if stochastic else s.scatter) for s in solutions]
    sizes = [max(s.norm(s.cone.weights), stochastic * s.size**2) or 1.0 for s in solutions]
    shares = np.divide(errors, sizes)
    if doubtful := [names[k] for k in np.argsort(-shares) if not shares[k] <= TOLERATED_ERROR]:
        return [
            f"the equations of {listing(doubtful, 4)} are uncertain by up to {np.fmin(shares.max(), 1):.0%}: the "
            "interval is long, or the data are few or noisy. standard_errors() gives the error of each coefficient."
        ]
    if local.searched and Significance(replace(local, cones=tuple(local.drifts)), solutions, 1.0).missed() > HIDDEN:
        return [
            "many terms barely stand out from the noise, so others like them were probably missed, and a few of the "
            "weakest may be false. A coefficient of zero does not rule a term out. Add data, or pass graph=."
        ]
    return []
