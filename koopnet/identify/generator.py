"""The generator that a fitted model carries as `model.generator`."""

from dataclasses import replace

import numpy as np

from koopnet.data.pairs import Pairs, pairs_of
from koopnet.data.runs import Runs
from koopnet.dictionary.standard import center_and_scale
from koopnet.dictionary.terms import ATOM, Term
from koopnet.dynamics.field import Field
from koopnet.errors import KoopnetError
from koopnet.koopman.estimation.amuset import DENSE_RANK, Estimate, Process, estimate, solve
from koopnet.koopman.estimation.framing import DENSE_COPIES, FEW_VARIABLES, PAIRS_PER_TERM, FrameOptions, frame_for
from koopnet.koopman.estimation.moments import Moments, Projector
from koopnet.koopman.estimation.screening import FRAME_RANK, frame_terms, room
from koopnet.koopman.local.joining import frame_is_better, joined
from koopnet.koopman.local.logarithm import local_logarithm
from koopnet.koopman.local.search import MOST_TERMS
from koopnet.linalg import gram_triangle
from koopnet.memory import exhaustion, size_text
from koopnet.statespace.budget import WORK

# A fit builds no generator above this rank (1 GB) unasked, unless a few terms for each variable need it.
UNASKED_RANK, RANK_PER_VARIABLE = 2000, 5
# Along a direction with less than this share of the widest spread, the terms that a frame lacks set the coefficients.
THIN = 3e-3
# A generator of the equations takes Euler steps of this share of the interval, from snapshots that are moved by this
# many standard deviations.
SHORT_STEP, JITTER = 1e-6, 0.5


def generator_for(runs: Runs, field: Field, options: FrameOptions, progress: bool | None) -> Estimate | str:
    """The generator of all the data, or why they give none.

    In many variables, where the quadratic terms are too many, the frame protects those of the equations instead,
    and the operator is their local logarithm, unless they are a map, are dense, or have terms outside the dictionary.
    If the data cannot determine one so large, it is computed from the equations, and says so.
    """
    dictionary = field.dictionary.with_atoms(())
    if runs.rates:
        return "it was fitted to derivatives, not to successors. If the rows are a run, use estimate_generator(x, t)."
    if not any(run.steps for run in runs.runs):
        return "the runs have no step from one row to the next that is free of doses"
    try:
        pairs = pairs_of(runs)
    except KoopnetError as error:
        return str(error)
    many = options.automatic and dictionary.count(2) > room(pairs) and len(dictionary.names) > FEW_VARIABLES
    projectable = not (runs.step or field.dictionary.atoms)
    own = [[field.terms[k] for k in np.flatnonzero(row) if ATOM not in dict(field.terms[k])] for row in field.weights]
    local = (
        many and projectable and all(len(dictionary.closure(terms[: MOST_TERMS + 1])) <= MOST_TERMS for terms in own)
    )
    # Beside a local operator the frame gives only the spectrum, which is not worth a large rank.
    framed = [] if local and len(field.terms) > DENSE_RANK else own
    costly = many and len(pairs) * len(set().union(*framed) if local else field.terms) ** 2 > 100 * WORK
    if costly and not local and not (projectable and len(field.terms) <= RANK_PER_VARIABLE * len(dictionary.names)):
        return f"the equations have {len(field.terms):,} distinct terms, too many for a generator that holds them all"
    rank = len(dictionary.closure([*dictionary.up_to(1), *(term for terms in framed for term in terms)])) if many else 0
    if rank > max(UNASKED_RANK, RANK_PER_VARIABLE * len(dictionary.names)):
        return (
            f"the terms of the equations and their divisors need a rank of {rank:,}, which takes "
            f"{size_text(8 * DENSE_COPIES * rank**2)}. Pass keep_degree= for a smaller one, or use estimate_generator."
        )
    try:
        terms = frame_terms(dictionary, framed, room(pairs)) if many else None
        with exhaustion("its estimate", "Lower keep_degree or max_bond."):
            if terms and projectable and (costly or (rank > FRAME_RANK and _undetermined(pairs, rank))):
                found, pairs = _of_equations(pairs, field, terms, options)
                measured = False
            else:
                found, measured = estimate(pairs, dictionary, options, terms=terms, progress=progress), True
            if not local:
                return found
            cones = local_logarithm(
                pairs, found.standard.dictionary, equations=own, seed=options.seed, progress=progress
            )
            if frame_is_better(cones, found):
                return found
            return joined(found, cones if measured else replace(cones, errors={}))
    except KoopnetError as error:
        return str(error)
    except np.linalg.LinAlgError:
        return f"its {len(pairs)} pairs of snapshots are too few, or too much alike, to determine one"


def _undetermined(pairs: Pairs, rank: int) -> bool:
    """Whether the pairs are too few for this rank, or barely move in some direction, as runs do that relax together."""
    if len(pairs) < PAIRS_PER_TERM * rank:
        return True
    sample = pairs.sample(PAIRS_PER_TERM * rank, 0)[0]
    center, scale = center_and_scale(sample.T)
    sizes = np.linalg.svd((sample - center) / scale, compute_uv=False)
    return bool(sizes[-1] < THIN * sizes[0])


def _of_equations(pairs: Pairs, field: Field, terms: list[Term], options: FrameOptions) -> tuple[Estimate, Pairs]:
    """The generator of short steps of the equations from jittered snapshots, and those steps."""
    count, random, d = PAIRS_PER_TERM * len(terms), np.random.default_rng(options.seed), field.states
    sample = pairs.sample(count, options.seed)[0]
    starts = sample[np.arange(count) % len(sample)]
    starts += JITTER * sample.std(axis=0) * random.normal(size=starts.shape)
    starts, step = starts.clip(sample.min(axis=0), sample.max(axis=0)), SHORT_STEP * pairs.dt
    ends = np.hstack([starts[:, :d] + step * field(starts), starts[:, d:]])
    standard, frame = frame_for(starts, field.dictionary, terms, options)
    note = (
        f"this generator of rank {frame.rank:,} was computed from the fitted equations, at states near the data, and "
        "is no independent check of them. estimate_generator uses the data alone."
    )
    rows, features = np.empty((2, frame.rank, count)), Projector(standard, frame).features
    rows[0] = features(starts)
    rows[1] = features(ends) - rows[0]
    stacked = rows.reshape(-1, count)
    # The jitter keeps them well enough conditioned for a Gram matrix.
    moments = Moments(gram_triangle(stacked @ stacked.T), count)
    found, _ = solve(standard, frame, moments, Process(step, pairs.inputs, False, False, 1, ()), 1, (note,))
    return found, replace(pairs, dt=step).alone(starts, ends)
