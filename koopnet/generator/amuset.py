"""From snapshot pairs to the generator's arrays: AMUSEt, then the logarithm."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from koopnet.data.pairs import Pairs
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.standard import Standardizer
from koopnet.dictionary.terms import Term
from koopnet.errors import KoopnetError
from koopnet.generator import guards
from koopnet.generator.framing import FrameOptions, affordable_degree, frame_for, protected_degree
from koopnet.generator.logarithm import Logarithm, logarithm
from koopnet.generator.moments import Moments, folds, gather
from koopnet.generator.reduced import Reduced, held_out_errors, independent_features, reduce
from koopnet.linalg import one_thread
from koopnet.progress import bar
from koopnet.train.frame import Frame

# A higher degree stands unless it predicts held-out pairs this many times worse than the best one.
OVERFIT = 3.0
# Held-out errors below this are rounding, and say nothing about the degree.
EXACT = 1e-9
# A degree is passed over when modes at the branch cut carry more than this share of the equations.
TOLERATED_INFLUENCE = 0.01


@dataclass(frozen=True, eq=False)
class Estimate:
    """The arrays behind a `Generator`: L = T⁻¹ U · log.center · Uᵀ T, with T from `standard` and U from `frame`.

    Attributes:
        keep_degree: every term up to this total degree is in the frame.
        inputs: how many of the last variables are inputs, which do not change over a step.
        notes: the warnings that concern the data and the frame.
        warnings: `notes`, then those about the least-squares problem and the logarithm.
    """

    standard: Standardizer
    frame: Frame
    moments: Moments
    log: Logarithm
    dt: float
    keep_degree: int
    inputs: int
    stochastic: bool
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def estimate(
    pairs: Pairs,
    dictionary: Dictionary,
    options: FrameOptions,
    *,
    terms: Sequence[Term] | None = None,
    stochastic: bool = False,
    progress: bool | None = None,
) -> Estimate:
    """The paper's algorithm, on a frame that protects `terms` or, by default, all low degrees."""
    if any(len(basis) == 1 for basis in dictionary.bases[: len(dictionary.bases) - pairs.inputs]):
        raise KoopnetError("a variable's basis holds only the constant. Use Monomials(1) or more for each.")
    degree = protected_degree(dictionary, options, len(pairs)) if terms is None else 1
    with one_thread(), bar(progress, "generator", len(pairs), "pair") as ticker:
        sample, _ = pairs.sample(options.sample_size, options.seed)
        standard, frame = frame_for(sample, dictionary, degree if terms is None else terms, options)
        if terms is None and options.automatic:
            fitted, held = (gather(pairs, standard, frame, ranges, ticker.update) for ranges in folds(len(pairs)))
            return _best_degree(pairs, standard, frame, fitted, held, degree, stochastic)
        moments = gather(pairs, standard, frame, [range(len(pairs))], ticker.update)
        return solve(standard, frame, moments, pairs.dt, degree, pairs.inputs, stochastic, pairs.notes)[0]


def solve(
    standard: Standardizer,
    frame: Frame,
    moments: Moments,
    dt: float,
    degree: int,
    inputs: int,
    stochastic: bool,
    notes: tuple[str, ...],
) -> tuple[Estimate, Reduced]:
    """The reduced matrix and its guarded logarithm, from the moments alone."""
    reduced = reduce(moments, independent_features(moments, len(frame.terms), standard.active))
    log = logarithm(reduced, dt, moments.count)
    labels, rows = guards.probes(standard, frame, inputs)
    messages = (
        *notes,
        *guards.dependence_warnings(standard, frame, reduced, moments.count),
        *guards.logarithm_warnings(log, reduced, rows, dt),
        *guards.closure_warnings(labels, rows, reduced, stochastic),
    )
    return Estimate(standard, frame, moments, log, dt, degree, inputs, stochastic, notes, messages), reduced


def _best_degree(
    pairs: Pairs,
    standard: Standardizer,
    frame: Frame,
    fitted: Moments,
    held: Moments,
    top: int,
    stochastic: bool,
) -> Estimate:
    """The highest degree that does not overfit, is well conditioned, and keeps clear of the branch cut.

    Features are in order of degree, so the one pass serves every lower degree too.
    """
    dictionary, moments = standard.dictionary, fitted + held
    degrees = list(range(top, min(top, 2) - 1, -1))
    probes = guards.probes(standard, frame, pairs.inputs)[1]
    if held.count and len(degrees) > 1:
        kept = independent_features(moments, frame.rank, standard.active)
        ranks = [dictionary.count(degree) for degree in degrees]
        errors = held_out_errors(fitted, held, kept, ranks, np.abs(probes).argmax(axis=1))
        degrees = [k for k, error in zip(degrees, errors, strict=True) if error <= OVERFIT * errors.min() + EXACT]
    notes = pairs.notes
    if top < affordable_degree(dictionary):
        notes += (
            f"{len(pairs)} pairs are too few snapshots for the {dictionary.count(top + 1)} terms of total degree "
            f"≤ {top + 1}, so only terms up to degree {top} were kept. Add data for the others.",
        )
    fallback: Estimate | None = None  # if no degree is clear of the cut: the highest that is well conditioned
    lowered: tuple[str, ...] = ()
    for degree in degrees:
        rank = dictionary.count(degree)
        smaller = frame if rank == frame.rank else Frame.exact(frame.shape, frame.terms[:rank])
        found, reduced = solve(
            standard,
            smaller,
            moments.leading(rank),
            pairs.dt,
            degree,
            pairs.inputs,
            stochastic,
            notes + lowered,
        )
        doubtful = guards.near_cut(found.log, pairs.dt)
        if reduced.condition > guards.NEARLY_DEPENDENT:
            cause, fallback = "are nearly dependent on these data", None
        elif guards.influence(found.log, reduced, probes[:, :rank], doubtful) > TOLERATED_INFLUENCE:
            cause, fallback = "put eigenvalues near the logarithm's branch cut (aliasing)", fallback or found
        else:
            return found
        lowered = (
            f"terms of total degree {degree} and above were left out, because they {cause}. "
            "Richer or more finely sampled data would admit them; keep_degree forces them in.",
        )
    return fallback or found
