"""From snapshot pairs to the generator's arrays: AMUSEt, then the logarithm."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from koopnet.data.pairs import Pairs
from koopnet.data.pod import Pod
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.standard import Standardizer
from koopnet.dictionary.terms import Term
from koopnet.errors import KoopnetError, warn
from koopnet.koopman.estimation import guards
from koopnet.koopman.estimation.cones import Local
from koopnet.koopman.estimation.framing import FrameOptions, affordable_degree, frame_for, protected_degree
from koopnet.koopman.estimation.krylov import SPARE_MODES, partial_logarithm, slowest
from koopnet.koopman.estimation.logarithm import Logarithm, logarithm
from koopnet.koopman.estimation.moments import WHITENING_SNAPSHOTS, Moments, blas_threads, folds, gather, gather_folds
from koopnet.koopman.estimation.reduced import Reduced, held_out_errors, independent_features, reduce
from koopnet.koopman.estimation.uncertainty import error_warnings, row_noise
from koopnet.progress import bar
from koopnet.train.frame import Frame

# A higher degree stands unless it predicts held-out pairs this many times worse than a lower one.
OVERFIT = 3.0
# Held-out errors below this are rounding, and say nothing about the degree.
EXACT = 1e-6
# A degree is passed over when modes at the branch cut carry more than this share of the equations.
TOLERATED_INFLUENCE = 0.01
# Between degrees, that share counts this many times the held-out error: it lands on few, large coefficients.
INFLUENCE_WEIGHT = 3.0
# Above this rank the dense eigendecomposition takes more than a few seconds, so by default only some modes are found.
DENSE_RANK = 1500
DEFAULT_MODES = 20
# Iteration is tried for at most this share of the modes; beyond it the dense step is as fast.
ITERATED_SHARE = 0.1


@dataclass(frozen=True)
class Process:
    """What the pairs are taken to come from; `Estimate` describes the fields."""

    dt: float
    inputs: int
    stochastic: bool
    reversible: bool
    lag: int
    delays: tuple[int, ...]

    @property
    def forgetful(self) -> bool:
        """Whether modes that hold only noise are expected. Their angles are arbitrary, and are no sign of aliasing."""
        return self.stochastic or bool(self.delays)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The arrays behind a `Generator`: L = T⁻¹ U · log.center · Uᵀ T, with T from `standard` and U from `frame`.

    Attributes:
        keep_degree: every term up to this total degree is in the frame.
        inputs: how many of the last variables are inputs, which do not change over a step.
        notes: the warnings that concern the data and the frame.
        warnings: `notes`, then those about the least-squares problem and the logarithm.
        reversible: whether `log` is that of the pairs and their reverses together. `moments` are of the pairs alone.
        lag, delays: the steps of the data in `dt`, and those by which each copy of the measured variables is earlier.
        learned: how many of the last features were learned from the dynamics.
        learned_rows: the probes (see `guards.probes`) whose time derivatives are among those.
        row_noise: for each probe, the level of noise that sets the errors of its row; None if that is not known.
        time_unit: of `dt`, such as "s" or "days"; None if the data did not tell.
        pod: the modes of the field whose coordinates are the first variables; None if the data were no field.
        local: the operator from the local logarithm, if there is one. The frame and `log` then give only the spectrum.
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
    reversible: bool = False
    lag: int = 1
    delays: tuple[int, ...] = ()
    learned: int = 0
    learned_rows: tuple[int, ...] = ()
    row_noise: np.ndarray | None = None
    time_unit: str | None = None
    pod: Pod | None = None
    local: Local | None = None

    @property
    def process(self) -> Process:
        return Process(self.dt, self.inputs, self.stochastic, self.reversible, self.lag, self.delays)

    @property
    def measured(self) -> tuple[str, ...]:
        """The variables without their delayed copies and the inputs."""
        names = self.standard.dictionary.names
        return names[: (len(names) - self.inputs) // (1 + len(self.delays))]

    @cached_property
    def reduced(self) -> Reduced:
        """The least-squares problem of which `log` is the logarithm."""
        return _reduced(self.standard, self.frame, self.moments, self.reversible)

    @cached_property
    def partial(self) -> bool:
        """Whether `log` has only the slowest modes, and a centre for the state's rows alone; see `completed`."""
        modes = len(self.log.eigenvalues)
        protected = len(self.frame.terms)
        return modes < self.frame.rank and modes < len(
            independent_features(self.moments, protected, self.standard.active)
        )


def estimate(
    pairs: Pairs,
    dictionary: Dictionary,
    options: FrameOptions,
    *,
    terms: Sequence[Term] | None = None,
    stochastic: bool = False,
    reversible: bool = False,
    progress: bool | None = None,
    modes: int | None = None,
    errors: bool = False,
) -> Estimate:
    """The paper's algorithm, on a frame that protects `terms` or, by default, all low degrees.

    `errors` asks for `row_noise`. A frame of chosen terms, which is large beside its data, always gets it.
    """
    if any(len(basis) == 1 for basis in dictionary.bases[: len(dictionary.bases) - pairs.inputs]):
        raise KoopnetError("a variable's basis holds only the constant. Use Monomials(1) or more for each.")
    degree = protected_degree(dictionary, options, len(pairs)) if terms is None else 1
    process = Process(pairs.dt, pairs.inputs, stochastic or reversible, reversible, pairs.lag, pairs.delays)
    with bar(progress, "generator", len(pairs), "pair") as ticker:
        protected = dictionary.count(degree) if terms is None else len(terms)
        sample, _ = pairs.sample(max(options.sample_size, WHITENING_SNAPSHOTS * protected), options.seed)
        standard, frame = frame_for(
            sample, dictionary, degree if terms is None else terms, options, stochastic=process.stochastic
        )
        if terms is not None or (errors and frame.terms and not options.automatic):
            return on_frame(pairs, standard, frame, process, degree, pairs.notes, modes, sample, ticker.update)
        if not options.automatic:
            moments = gather(pairs, standard, frame, [range(len(pairs))], guide=sample, advance=ticker.update)
            return trimmed(solve(standard, frame, moments, process, degree, pairs.notes, modes)[0], modes)
        fitted, held = gather_folds(pairs, standard, frame, folds(len(pairs)), guide=sample, advance=ticker.update)
        with blas_threads(frame.rank):
            found = trimmed(_best_degree(pairs, standard, frame, fitted, held, degree, process, modes), modes)
            return _with_errors(found, fitted.leading(found.frame.rank)) if errors else found


def on_frame(
    pairs: Pairs,
    standard: Standardizer,
    frame: Frame,
    process: Process,
    degree: int,
    notes: tuple[str, ...],
    modes: int | None,
    sample: np.ndarray,
    advance: Callable[[int], object],
) -> Estimate:
    """One pass over the pairs, the logarithm and its errors. The snapshots in `sample` speed a long pass up."""
    fitted, held = gather_folds(pairs, standard, frame, folds(len(pairs)), guide=sample, advance=advance)
    with blas_threads(frame.rank):
        found, _ = solve(standard, frame, fitted + held, process, degree, notes, modes)
        return _with_errors(trimmed(found, modes), fitted)


def _with_errors(estimate: Estimate, fitted: Moments) -> Estimate:
    """The estimate with its rows' noise, from the moments of a part of its pairs."""
    whole, counts = estimate.reduced, (fitted.count, estimate.moments.count)
    if not 0 < counts[0] < counts[1]:
        return estimate
    labels, probes = guards.probes(estimate.standard, estimate.frame, estimate.inputs)
    part = reduce(fitted.symmetrized() if estimate.reversible else fitted, whole.kept)
    levels, relative = row_noise(part, whole, counts, probes @ whole.expand)
    explained = estimate.process.forgetful or len(estimate.warnings) > len(estimate.notes)
    doubts = () if explained else tuple(error_warnings(labels, relative))
    return replace(estimate, row_noise=levels / estimate.dt, warnings=estimate.warnings + doubts)


def _reduced(standard: Standardizer, frame: Frame, moments: Moments, reversible: bool) -> Reduced:
    moments = moments.symmetrized() if reversible else moments
    return reduce(moments, independent_features(moments, len(frame.terms), standard.active))


def solve(
    standard: Standardizer,
    frame: Frame,
    moments: Moments,
    process: Process,
    degree: int,
    notes: tuple[str, ...],
    modes: int | None = None,
) -> tuple[Estimate, Reduced]:
    """The reduced matrix and its guarded logarithm, from the moments alone."""
    dt, inputs, stochastic = process.dt, process.inputs, process.stochastic
    if modes is None:
        modes = frame.rank if frame.rank <= DENSE_RANK else DEFAULT_MODES
    with blas_threads(frame.rank):
        reduced = _reduced(standard, frame, moments, process.reversible)
        labels, rows = guards.probes(standard, frame, inputs)
        iterate = modes + SPARE_MODES <= ITERATED_SHARE * len(reduced.kept)
        state = np.vstack([guards.constant(frame), rows])  # a variable is its probe and a constant
        found = partial_logarithm(reduced, state, dt, moments.count, modes) if iterate else None
        log = found or logarithm(reduced, dt, moments.count)
        messages = (
            *notes,
            *guards.dependence_warnings(standard, frame, reduced, moments.count, delayed=bool(process.delays)),
            *guards.logarithm_warnings(log, reduced, rows, dt, _asked(log, process, moments.count, modes)),
            *guards.closure_warnings(labels, rows, reduced, stochastic),
        )
    if iterate and found is None:
        messages += (
            f"the iterative solver did not converge for {modes} modes and the equations, so the dense "
            f"eigendecomposition of rank {len(reduced.kept)} was used. Only time was lost: "
            f"modes={frame.rank} goes there directly.",
        )
    if process.reversible and not log.schur:  # its Koopman operator is positive, so a negative eigenvalue is noise
        real = log.eigenvalues.real.astype(complex)
        log = replace(log, eigenvalues=real, sigma=np.diag(real))
    result = Estimate(
        standard, frame, moments, log, keep_degree=degree, notes=notes, warnings=messages, **vars(process)
    )
    return result, reduced


def solved_again(estimate: Estimate, moments: Moments, notes: tuple[str, ...], modes: int) -> Estimate:
    """The estimate on the same frame, from other moments or with another number of modes."""
    found, _ = solve(estimate.standard, estimate.frame, moments, estimate.process, estimate.keep_degree, notes, modes)
    return replace(estimate, moments=moments, log=found.log, notes=notes, warnings=found.warnings)


def _asked(log: Logarithm, process: Process, count: int, modes: int) -> np.ndarray:
    """The modes whose place near the branch cut is worth a warning. A flow's equations need them all."""
    if not process.forgetful:
        return np.ones(len(log.eigenvalues), dtype=bool)
    wanted = np.isin(np.arange(len(log.eigenvalues)), slowest(np.expm1(log.eigenvalues * process.dt), modes))
    return wanted & guards.resolved(log, process.dt, count / process.lag, process.stochastic)


def trimmed(estimate: Estimate, modes: int | None) -> Estimate:
    """The estimate with only its slowest modes, where the dense step found more. Schur vectors cannot be parted."""
    log = estimate.log
    if modes is None or modes >= len(log.eigenvalues) or log.schur:
        return estimate
    kept = np.sort(slowest(np.expm1(log.eigenvalues * estimate.dt), modes))
    left, values = log.left[kept], log.eigenvalues[kept]
    fewer = Logarithm(log.center, log.right[:, kept], np.diag(values), left, values, left, log.residuals[kept], False)
    return replace(estimate, log=fewer)


def completed(estimate: Estimate) -> Estimate:
    """The estimate with every mode and every row. If it is partial this takes the dense step, which may warn."""
    if not estimate.partial:
        return estimate
    whole = solved_again(estimate, estimate.moments, (), estimate.frame.rank)
    fresh = tuple(message for message in whole.warnings if message not in estimate.warnings)
    warn(*fresh)
    return replace(estimate, log=whole.log, warnings=estimate.warnings + fresh)


def _best_degree(
    pairs: Pairs,
    standard: Standardizer,
    frame: Frame,
    fitted: Moments,
    held: Moments,
    top: int,
    process: Process,
    modes: int | None,
) -> Estimate:
    """The highest degree that does not overfit, is well conditioned, and keeps clear of the branch cut.

    Features are in order of degree, so the one pass serves every lower degree too.
    """
    dictionary, moments = standard.dictionary, fitted + held
    degrees = list(range(top, min(top, 2) - 1, -1))
    probes = guards.probes(standard, frame, pairs.inputs)[1]
    errors = np.zeros(len(degrees))
    if held.count and len(degrees) > 1:
        kept = independent_features(moments, frame.rank, standard.active)
        ranks = [dictionary.count(degree) for degree in degrees]
        errors = held_out_errors(fitted, held, kept, ranks, np.abs(probes).argmax(axis=1))
    tolerated = OVERFIT * np.minimum.accumulate(errors[::-1])[::-1] + EXACT
    notes = pairs.notes
    if top < affordable_degree(dictionary):
        notes += (
            f"{len(pairs)} pairs are too few snapshots for the {dictionary.count(top + 1)} terms of total degree "
            f"≤ {top + 1}, so only terms up to degree {top} were kept. Add data for the others.",
        )
    tried: list[tuple[float, Estimate]] = []
    lowered: tuple[str, ...] = ()
    for k in np.flatnonzero(errors <= tolerated):
        degree, rank = degrees[k], dictionary.count(degrees[k])
        smaller = frame if rank == frame.rank else Frame.exact(frame.shape, frame.terms[:rank])
        found, reduced = solve(standard, smaller, moments.leading(rank), process, degree, notes + lowered, modes)
        doubtful = guards.near_cut(found.log, pairs.dt)
        influence = guards.influence(found.log, reduced, probes[:, :rank], doubtful)
        if reduced.condition > guards.NEARLY_DEPENDENT:
            lowered = () if process.delays else (_left_out(degree, "are nearly dependent on these data"),)
        elif not process.stochastic and reduced.noise_share(probes[:, :rank] @ reduced.expand) > guards.TOLERATED_NOISE:
            cause = "are dependent on these data but for noise or rounding"
            lowered = () if process.delays else (_left_out(degree, cause),)
        elif influence > TOLERATED_INFLUENCE:
            tried.append((errors[k] + INFLUENCE_WEIGHT * influence, found))
            if (doubtful & _asked(found.log, process, moments.count, modes or rank)).any():
                lowered = (_left_out(degree, "put eigenvalues near the logarithm's branch cut (aliasing)"),)
        elif found.log.schur and k + 1 < len(degrees) and errors[k + 1] <= tolerated[k]:
            tried.append((tolerated[k], found))  # the next degree predicts as well, and may have sound eigenvectors
        else:
            tried.append((tolerated[k] if found.log.schur else errors[k], found))
            break
    return min(tried, key=lambda entry: entry[0])[1] if tried else found


def _left_out(degree: int, cause: str) -> str:
    return (
        f"terms of total degree {degree} and above were left out, because they {cause}. "
        "Richer or more finely sampled data would admit them; keep_degree forces them in."
    )
