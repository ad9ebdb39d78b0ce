"""The paper's three algorithms, as functions of the user's data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from koopnet.api.generator import Generator
from koopnet.checks import whole_number
from koopnet.data.fields import GENERATOR_RANK, reduced
from koopnet.data.pairs import Pairs, pairs_of
from koopnet.data.runs import MOST_VARIABLES, normalize
from koopnet.dictionary.bases import Monomials
from koopnet.dictionary.product import Dictionary, DictionaryLike
from koopnet.errors import KoopnetError, warn
from koopnet.koopman.estimation import guards
from koopnet.koopman.estimation.amuset import estimate, trimmed
from koopnet.koopman.estimation.framing import FEW_VARIABLES, QUADRATIC_RANK, FrameOptions, frame_for, protected_degree
from koopnet.koopman.estimation.moments import WHITENING_SNAPSHOTS, Projector, blas_threads, block_size, gather
from koopnet.koopman.estimation.reduced import independent_features, reduce
from koopnet.koopman.estimation.screening import neighbours, screened_terms
from koopnet.koopman.local import joining
from koopnet.koopman.local.logarithm import local_logarithm
from koopnet.koopman.reading.doubts import forgotten_share
from koopnet.koopman.reading.ito import diffusion_warnings
from koopnet.koopman.reading.memory import memory_warnings
from koopnet.koopman.reading.network import with_mode_site
from koopnet.koopman.refinement.learned_functions import learned, learning_plan
from koopnet.koopman.refinement.optimised_dmd import MOST_NONLINEAR, linear_estimate
from koopnet.koopman.spectra import reversibility
from koopnet.memory import reserve

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState

DEFAULT_BASIS = Monomials(2)


def estimate_generator(
    x: Any,
    t: Any = None,
    *,
    y: Any = None,
    names: Sequence[str] | None = None,
    dictionary: DictionaryLike | None = None,
    graph: Any = None,
    local: bool | None = None,
    max_bond: int | None = None,
    cutoff: float | None = None,
    keep_degree: int | None = None,
    standardize: bool = True,
    learn: bool | None = None,
    lag: int = 1,
    delays: int | Sequence[int] | None = None,
    stochastic: bool = False,
    reversible: bool = False,
    modes: int | None = None,
    pod: bool | int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Generator:
    """Estimate the Koopman generator L = Ξ Σ Ξ⁺ through the operator logarithm.

    Args:
        x: an (m, d) array, a 1-D array, a data frame, a table from `read`, or a list of runs. For data
            larger than memory: a memory map, `Chunks` or a Dask array.
        t: the sampling interval, the time of each row, or a list of those.
        y: the successors of lone snapshots; t is then the interval from x to y.
        names: the variables; by default x1 … xd, or the frame's columns.
        dictionary: one basis for every variable, or a list or dict of one each; by default Monomials(2).
        graph: which variable may drive which, as a networkx graph or (driver, driven) pairs. The frame then holds
            the terms that it allows. Without it, those of many variables are screened from the data.
        local: take the logarithm in each variable's light cone, and add the pieces into an MPO of small bond. The
            options that shape the frame then concern only the spectrum. None does so in many variables, unless the
            couplings turn out not to be sparse, or the frame was shaped by those options or by `learn=True`.
        max_bond: the largest bond. Room beside the protected terms is filled from the data.
        cutoff: the share of the sum of singular values that each site may discard; 0 keeps everything.
        keep_degree: terms up to this total degree are kept exactly. By default it is chosen from the data;
            0 is plain AMUSEt.
        standardize: centre and scale each variable while fitting. Results are in the user's units either way.
        learn: add functions of any number of variables to the frame, as trains fitted to the dynamics: the slow
            eigenfunctions of a random process, or else the rows of the state. None does so where they predict
            held-out pairs better, unless keep_degree, max_bond or cutoff is given. True tries every row, and
            fills the room up to max_bond in this way alone.
        lag: pair snapshots this many steps apart.
        delays: join earlier snapshots to each, for a state that was not all measured: this many, `lag` steps apart,
            or those at these numbers of steps. The copy of x from 3 steps earlier is the variable "x[-3]".
        stochastic: the data come from a random process, so steps are not expected to be predictable.
        reversible: the process is in equilibrium and obeys detailed balance, so each pair counts in both directions
            and the spectrum is real. No variable may be a velocity. It implies `stochastic`.
        modes: find only this many of the slowest modes, iteratively. By default all up to rank 1500, and 20 above.
        pod: reduce a field to this many POD coordinates; True chooses the rank, and takes a 3-D array as
            (m, ny, nx). By default, hundreds of columns or more are reduced if their rank is low.
        seed: chooses the snapshots from which the frame is built.
        progress: show a bar always (True), never (False), or on slow fits (None).
    """
    options = FrameOptions(max_bond, cutoff, keep_degree, standardize, seed)
    modes = None if modes is None else whole_number(modes, "modes", 1)
    default = options.automatic and dictionary is None and graph is None and not learn
    flow = not (stochastic or reversible)
    field = reduced(
        x, t, y, pod, most=GENERATOR_RANK, plain=default and flow, names=names, seed=seed, progress=progress
    )
    runs, lag = normalize(field.x, field.t, y=field.y, names=names), whole_number(lag, "lag", 1)
    pairs = pairs_of(runs, lag, _delay_steps(delays, lag, len(runs.names)))
    pairs = replace(pairs, notes=pairs.notes + field.warnings)
    if field.pod is not None and default and standardize:
        if flow and not pairs.delays and (linear := linear_estimate(runs, pairs, field.pod, seed)) is not None:
            warn(*linear.warnings)
            return Generator(replace(trimmed(linear, modes), time_unit=runs.time_unit, pod=field.pod))
        if pairs.delays or len(pairs.names) > MOST_NONLINEAR:
            dictionary, options = Monomials(1), replace(options, keep_degree=1)
    bound = Dictionary(DEFAULT_BASIS if dictionary is None else dictionary, runs.names + runs.input_names)
    if pairs.delays and reversible:
        raise KoopnetError(
            "delay coordinates are not reversible: backwards, their order changes. Leave one option out."
        )
    if pairs.delays:
        bound = Dictionary(bound.bases * (1 + len(pairs.delays)), pairs.names)
    if reversible:
        pairs = reversibility.tested(pairs, bound, seed)
    learns, options = learning_plan(learn, options, bound, len(pairs), restricted=graph is not None)
    # Screening finds the terms of equations by their effect in time's direction.
    spectral = reversible or (learns and stochastic and any(basis.state_index is None for basis in bound.bases))
    many = options.automatic and len(bound.names) > FEW_VARIABLES and bound.count(2) > QUADRATIC_RANK
    if graph is not None and options.keep_degree is not None:
        raise KoopnetError("graph and keep_degree both say which terms to keep. Pass one of them.")
    cones, terms = None, None
    if _is_local(local, many and not (spectral or learn), pairs):
        drivers = None if graph is None else neighbours(graph, bound, len(pairs.names) - pairs.inputs)
        cones = local_logarithm(pairs, bound, stochastic=not flow, drivers=drivers, seed=seed, progress=progress)
        bound, learns = cones.standard.dictionary, learns and bool(learn or not flow or joining.may_lack_terms(cones))
    if cones is not None and many and not spectral:
        terms = joining.terms_for_spectrum(cones, pairs)
    elif graph is not None or (many and not spectral):
        terms = screened_terms(pairs, bound, graph, seed, noisy=stochastic)
    elif many:
        terms = bound.up_to(1)
    found = estimate(
        pairs,
        bound,
        options,
        terms=terms,
        stochastic=stochastic,
        reversible=reversible,
        progress=progress,
        modes=modes,
        errors=True,
    )
    if learns:
        found = learned(found, pairs, forced=bool(learn), max_bond=max_bond, modes=modes, seed=seed, progress=progress)
    if cones is not None and (local or not joining.frame_is_better(cones, found)):
        found = joining.joined(found, cones)
    elif found.stochastic and not forgotten_share(found):  # otherwise `Generator.diffusion` warns by itself
        found = replace(found, warnings=found.warnings + diffusion_warnings(found, pairs, seed))
    if reversible:
        found = replace(found, warnings=memory_warnings(found, runs, seed) + found.warnings)
    warn(*found.warnings)
    return Generator(replace(found, time_unit=runs.time_unit, pod=field.pod))


def _delay_steps(delays: Any, lag: int, variables: int) -> tuple[int, ...]:
    """How many steps earlier each copy of the variables is."""
    if delays is None:
        return ()
    steps: Sequence[int]
    if np.iterable(delays):
        steps = sorted({whole_number(delay, "each of delays", 1) for delay in delays})
    else:
        steps = range(lag, lag * whole_number(delays, "delays") + 1, lag)
    if variables * (1 + len(steps)) > MOST_VARIABLES:
        raise KoopnetError(
            f"{len(steps):,} delays make {variables * (1 + len(steps)):,} variables, and the limit is "
            f"{MOST_VARIABLES:,}. List fewer, further apart, as in delays=[10, 20, 30]."
        )
    return tuple(steps)


def _is_local(local: Any, by_default: bool, pairs: Pairs) -> bool:
    if local is not None and not isinstance(local, bool | np.bool_):
        raise KoopnetError(f"local must be True, False or None, not {local!r}")
    if local and pairs.delays:
        raise KoopnetError("delayed copies of a variable have no equations of their own. Leave out local or delays.")
    return by_default and not pairs.delays if local is None else bool(local)


@dataclass(frozen=True, eq=False)
class GlobalSVD:
    """Ψ(X) ≈ u · diag(s) · vᵀ.

    Attributes:
        u: left-orthonormal, with indices k0 … k{d−1} and the column index k{d}.
        s: (r,), falling.
        v: (m, r), with orthonormal columns.
    """

    u: "MatrixProductState"
    s: np.ndarray
    v: np.ndarray


def global_svd(
    x: Any,
    *,
    dictionary: DictionaryLike | None = None,
    max_bond: int | None = None,
    cutoff: float | None = None,
    keep_degree: int | None = None,
    standardize: bool = True,
    seed: int = 0,
) -> GlobalSVD:
    """The SVD of the data tensor Ψ(X) of the snapshots x, after projection on the frame.

    The keywords are those of `estimate_generator`.
    """
    options = FrameOptions(max_bond, cutoff, keep_degree, standardize, seed)
    runs = normalize(x, 1.0)
    remedy = "Pass fewer snapshots, or set max_bond."
    reserve(2 * sum(run.x.size for run in runs.runs), "the snapshots", remedy)
    snapshots = np.vstack([np.asarray(run.x) for run in runs.runs], dtype=float)
    sample = snapshots[np.random.default_rng(seed).permutation(len(snapshots))[: options.sample_size]]
    bound = Dictionary(DEFAULT_BASIS if dictionary is None else dictionary, runs.names)
    standard, frame = frame_for(sample, bound, protected_degree(bound, options, len(snapshots)), options)
    reserve(6 * frame.rank * len(snapshots), "the right singular vectors", remedy)
    cores, carried = [], np.ones((1, 1))
    for core in frame.cores([inverse for _, inverse in standard.matrices()]):  # orthonormal in the user's basis
        unitary, carried = np.linalg.qr(np.tensordot(carried, core, 1).reshape(-1, core.shape[2]))
        cores.append(unitary.reshape(-1, core.shape[1], len(carried)))
    size, projector = block_size(frame), Projector(standard, frame)
    features = np.hstack([projector.features(snapshots[k : k + size]) for k in range(0, len(snapshots), size)])
    v, s, rotation = np.linalg.svd((carried @ features).T, full_matrices=False)
    return GlobalSVD(with_mode_site(cores, rotation.T), s, v)


@dataclass(frozen=True, eq=False)
class Amuset:
    """The Koopman matrix K of one step, with K Ξ = Ξ diag(eigenvalues).

    Attributes:
        eigenvalues: of K.
        xi: the eigentensor Ξ, whose last site is the mode index.
        reduced_matrix: M, which is K on the features of the frame.
    """

    eigenvalues: np.ndarray
    xi: "MatrixProductState"
    reduced_matrix: np.ndarray


def amuset(
    x: Any,
    y: Any,
    *,
    dictionary: DictionaryLike | None = None,
    max_bond: int | None = None,
    cutoff: float | None = None,
    keep_degree: int | None = None,
    standardize: bool = True,
    seed: int = 0,
) -> Amuset:
    """Koopman eigenvalues and the eigentensor from snapshots x and their successors y, with no logarithm.

    The keywords are those of `estimate_generator`.
    """
    options = FrameOptions(max_bond, cutoff, keep_degree, standardize, seed)
    pairs = pairs_of(normalize(x, 1.0, y=y))
    bound = Dictionary(DEFAULT_BASIS if dictionary is None else dictionary, pairs.names)
    degree = protected_degree(bound, options, len(pairs))
    sample, _ = pairs.sample(max(options.sample_size, WHITENING_SNAPSHOTS * bound.count(degree)), seed)
    standard, frame = frame_for(sample, bound, degree, options)
    moments = gather(pairs, standard, frame, [range(len(pairs))], guide=sample)
    with blas_threads(frame.rank):
        problem = reduce(moments, independent_features(moments, len(frame.terms), standard.active))
        warn(*guards.dependence_warnings(standard, frame, problem, moments.count))
        matrix = np.eye(len(problem.kept)) + problem.change
        values, vectors = np.linalg.eig(matrix)
    order = np.argsort(-np.abs(values), kind="stable")
    cores = frame.cores([inverse for _, inverse in standard.matrices()])
    xi = vectors[:, order] if len(problem.kept) == frame.rank else problem.expand @ vectors[:, order]
    return Amuset(values[order].astype(complex), with_mode_site(cores, xi), matrix)
