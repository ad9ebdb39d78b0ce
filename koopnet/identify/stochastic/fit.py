"""Sparse drift and diffusion of dx = F dt + σ dW, read from the generator."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from koopnet.data.pairs import Pairs, pairs_of
from koopnet.data.runs import Runs
from koopnet.dictionary.expansion import expanded, functions_in, least_bases
from koopnet.dictionary.product import Dictionary, products
from koopnet.dictionary.terms import Term
from koopnet.errors import KoopnetError, listing
from koopnet.fitted.diagnostics import Diagnostic
from koopnet.fitted.result import Result, Verdict
from koopnet.identify.formulas.named import parameters_of
from koopnet.identify.formulas.to_problem import prior_of
from koopnet.identify.request.specification import Specification
from koopnet.identify.stochastic.drift import Drift
from koopnet.identify.stochastic.enlargement import SPARE_DEGREES, enlarged_generator, steps, without_jumps
from koopnet.identify.stochastic.sparsify import Candidates, Noisy, Sparse, sparsify
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.koopman.estimation.framing import FrameOptions
from koopnet.koopman.estimation.logarithm import logarithm
from koopnet.koopman.estimation.moments import Moments, gather
from koopnet.koopman.estimation.reduced import independent_features, reduce
from koopnet.koopman.reading.ito import Ito
from koopnet.linalg import one_thread
from koopnet.progress import bar

# The data are cut into this many consecutive stretches, whose scatter gives standard errors to about 15%.
STRETCHES = 20
# The generator's functions are compared with the candidates at up to this many snapshots, and fewer where their
# features would pass this many floats.
SAMPLE = 20_000
SAMPLE_FLOATS = 3_000_000
# The highest degree of a term in the diffusion.
DIFFUSION_DEGREE = 4
# A drift or diffusion gets a warning if its standard error, or its bias from the lag, exceeds this fraction of it.
DOUBTFUL = 0.15
# A change of this many standard errors is significant.
SIGNIFICANT = 4.0
# A variable whose mean squared step exceeds this fraction of twice its variance has mostly forgotten its last value.
FORGOTTEN = 0.7
# The fraction of the snapshots at which the diffusion may be indefinite, and the number that are checked.
INDEFINITE = 0.02
SIGN_SAMPLE = 1000
# The most competing sets of terms that one warning names.
SHOWN_COMPETITORS = 3
NO_SEARCH = (
    "all stages of the search, and any time limit: skipped, since drift and diffusion are read from the generator"
)


@dataclass(frozen=True, eq=False)
class Reading:
    """Drift and diffusion as the generator gives them, and the diffusion's mean at twice the lag."""

    drift: Noisy
    diffusion: Noisy
    lagged: np.ndarray | None
    sample: np.ndarray


def fit_stochastic(runs: Runs, spec: Specification, options: FrameOptions, progress: bool | None) -> Result:
    """Estimate the generator, read both functions from it, and keep the terms that stand out from their noise."""
    try:
        pairs = pairs_of(runs)
    except KoopnetError as error:
        raise KoopnetError(f"stochastic=True reads the generator, and there is none: {error}") from None
    d, (starts, ends) = len(runs.names), pairs.sample(SAMPLE, options.seed)
    given = _bases(spec, pairs.names)
    given = without_jumps(given.placed(starts), starts, ends)
    found = enlarged_generator(pairs, given, options, progress)
    ito, bound = Ito(found), found.standard.dictionary
    held = found.frame.terms or bound.up_to(2)
    allowed = [term for term in held if not spec.own_dictionary or all(index < given.shape[v] for v, index in term)]
    squares, scale = np.mean(steps(bound, starts, ends)[:, :d] ** 2, axis=0), starts[:, :d].std(axis=0)
    spread = np.sqrt(squares / pairs.dt)  # the diffusion is at most about its square
    penalty = math.log(len(pairs)) + 2 * math.log(len(held))
    prior = spec.knowledge.prior(bound, d)
    prior = prior if spec.formula is None else prior_of(prior, spec.formula)
    if prior.dictionary.timed:
        raise KoopnetError("stochastic=True reads one generator for all times, so no term can depend on time")
    with one_thread(), np.errstate(all="ignore"):
        reading = _read(runs, pairs, found, ito, allowed, starts, progress)
        drift = Drift(reading.drift, reading.sample, prior, penalty)
        parametric, flat, equations, drift_doubts = drift.fitted(spec, runs)
        field = parametric.field()
        noises = [
            sparsify(reading.diffusion, e, spread[k] * spread[j], penalty) for e, (k, j) in enumerate(ito.entries)
        ]
        if max(map(bound.degree, field.terms), default=0) >= found.keep_degree:  # the frame lacks some of x · drift
            drifted = pairs.dt * (field(starts) + field(ends)) / 2  # with both ends, the drift's slope adds no variance
            kicks = (steps(bound, starts, ends)[:, :d] - drifted) / math.sqrt(pairs.dt)
            for e, (k, j) in (entry for entry in enumerate(ito.entries) if noises[entry[0]].weights):
                if (shown := _shown(noises[e], bound, starts, kicks[:, k] * kicks[:, j])) < noises[e].weights.keys():
                    among = reading.diffusion.candidates.part(shown | {()} if k == j else shown)
                    noises[e] = sparsify(reading.diffusion, e, spread[k] * spread[j], penalty, among)

    matrix = {(*entry, term): w for entry, f in zip(ito.entries, noises, strict=True) for term, w in f.weights.items()}
    diagonal = [ito.entries.index((k, k)) for k in range(d)]
    doubts = [
        *(Diagnostic.of("generator", text=message) for message in found.warnings),
        *drift_doubts,
        *_interval_doubts(runs.names, squares, scale),
        *_lag_doubts(runs.names, reading, diagonal, spread**2),
        *_noise_doubts(runs.names, equations, [noises[e] for e in diagonal], spread**2),
        *_competitor_doubts(prior.dictionary, ito, equations, noises),
        *_sign_doubts(ito, bound, noises, starts, spread),
    ]
    result = Result(
        field,
        parametric.weight_errors(flat),
        scale=np.where(scale > 0, scale, 1.0),
        estimate=found,
        diffusion=matrix,
        trace=(NO_SEARCH,),
        parameters=parameters_of(parametric, spec.formula, flat),
        parametric=parametric,
    )
    return result.judged(Verdict("approximate" if doubts else "trusted"), doubts)


def _bases(spec: Specification, names: Sequence[str]) -> Dictionary:
    """Start from the user's bases or else from quadratics, with the harmonics of any angle that the options name."""
    if len(spec.dictionary.names) > len(names) or spec.knowledge.required:
        raise KoopnetError("stochastic=True reads the generator of the measured variables, so no state can be hidden")
    if spec.own_dictionary:
        return spec.dictionary
    expressions = [*(spec.formula.sides if spec.formula else ()), *spec.knowledge.symbols.atoms]
    harmonics = [own for node in expressions for own in functions_in(expanded(node)) if own[1].is_periodic]
    return Dictionary(least_bases([own for own in harmonics if own[0] < len(names)], len(names), 2), names)


def _read(
    runs: Runs, pairs: Pairs, found: Estimate, ito: Ito, allowed: list[Term], starts: np.ndarray, progress: bool | None
) -> Reading:
    """Read drift and diffusion, with errors from a jackknife that counts each stretch twice.

    Leaving a stretch out instead could leave a term without data.
    """
    bound, rank = found.standard.dictionary, found.frame.rank
    sample = starts[:: math.ceil(len(starts) / max(SAMPLE_FLOATS // rank, 5 * rank))]
    top = min(max(found.keep_degree - SPARE_DEGREES, 2), DIFFUSION_DEGREE)
    low = [term for term in found.frame.terms or bound.up_to(2) if bound.degree(term) <= top]
    both = Candidates.on(bound, allowed, sample), Candidates.on(bound, low, sample)
    features = found.frame.project(found.standard.factors(sample))

    def read(center: np.ndarray, twice: slice = slice(0)) -> list[np.ndarray]:
        functions = ito.read(ito.rows @ center @ features, sample)
        return [candidates.coordinates(values, twice) for candidates, values in zip(both, functions, strict=True)]

    count, replicates = min(STRETCHES, len(sample)), []
    with bar(progress, "standard errors", count, "stretch") as ticker:
        for k in range(count):
            stretch = range(len(pairs) * k // count, len(pairs) * (k + 1) // count)
            moments = found.moments + gather(pairs, found.standard, found.frame, [stretch])
            twice = slice(len(sample) * k // count, len(sample) * (k + 1) // count)
            replicates.append(read(_center(moments, found, pairs.dt), twice))
            ticker.update()
    drift, diffusion = map(Noisy, both, read(found.log.center), map(_deviations, zip(*replicates, strict=True)))
    later = _center_at_twice_the_lag(runs, found)
    return Reading(drift, diffusion, None if later is None else read(later)[1][:, 0], sample)


def _shown(function: Sparse, dictionary: Dictionary, starts: np.ndarray, squares: np.ndarray) -> set[Term]:
    """Return the terms of a diffusion entry that keep half their weight in a regression on the squared steps.

    The others are artefacts of products that the generator's frame lacks.
    """
    values = dictionary.evaluate(terms := sorted({(), *function.weights}), starts).T
    sizes = np.abs(values).mean(axis=0)
    weights = dict(zip(terms, np.linalg.lstsq(values / sizes, squares)[0] / sizes, strict=True))
    return {term for term, weight in function.weights.items() if weights[term] / weight > 0.5}


def _center(moments: Moments, found: Estimate, dt: float) -> np.ndarray:
    kept = independent_features(moments, len(found.frame.terms), found.standard.active)
    return logarithm(reduce(moments, kept), dt, moments.count).center


def _deviations(replicates: Sequence[np.ndarray]) -> np.ndarray:
    """Stack the centred replicates on a last axis, scaled so that their sum of squares is the jackknife variance."""
    values, count = np.stack(replicates, axis=-1), len(replicates)
    return (values - values.mean(axis=-1, keepdims=True)) * (count + 1) / math.sqrt(count * (count - 1))


def _center_at_twice_the_lag(runs: Runs, found: Estimate) -> np.ndarray | None:
    try:
        pairs = pairs_of(runs, 2)
        if 2 * len(pairs) < found.moments.count:
            return None
        return _center(gather(pairs, found.standard, found.frame, [range(len(pairs))]), found, pairs.dt)
    except KoopnetError:  # lone pairs and inputs cannot be chained
        return None


def _interval_doubts(names: Sequence[str], squares: np.ndarray, scale: np.ndarray) -> list[Diagnostic]:
    fast = [name for name, square, s in zip(names, squares, scale, strict=True) if square > FORGOTTEN * 2 * s**2]
    if not fast:
        return []
    return [Diagnostic.of("long_interval", names=listing(fast))]


def _lag_doubts(names: Sequence[str], reading: Reading, diagonal: list[int], sizes: np.ndarray) -> list[Diagnostic]:
    """Warn if the mean diffusion (its first coordinate) changes with the lag, which a Markov process rules out.

    What noise or rounding adds to the diffusion is halved at twice the lag, so its bias is twice the change.
    """
    if reading.lagged is None:
        return []
    changes = np.abs(reading.lagged - reading.diffusion.values[:, 0])[diagonal]
    errors = np.linalg.norm(reading.diffusion.deviations[diagonal, 0], axis=1)
    limits = np.maximum(DOUBTFUL / 2 * sizes, SIGNIFICANT * errors)
    if not (moved := [name for name, over in zip(names, changes > limits, strict=True) if over]):
        return []
    return [Diagnostic.of("not_markov", names=listing(moved))]


def _noise_doubts(
    names: Sequence[str], equations: list[Sparse], variances: list[Sparse], sizes: np.ndarray
) -> list[Diagnostic]:
    found = []
    for what, doubts in (
        ("drift", [f.weights and f.uncertainty > DOUBTFUL * f.size for f in equations]),
        ("diffusion", [f.uncertainty > DOUBTFUL * (f.size or size) for f, size in zip(variances, sizes, strict=True)]),
    ):
        if vague := [name for name, doubt in zip(names, doubts, strict=True) if doubt]:
            found.append(Diagnostic.of(f"uncertain_{what}", names=listing(vague), share=DOUBTFUL))
    if empty := [name for name, equation in zip(names, equations, strict=True) if not equation.weights]:
        found.append(Diagnostic.of("no_drift", names=listing(empty)))
    return found


def _competitor_doubts(
    dictionary: Dictionary, ito: Ito, equations: list[Sparse], noises: list[Sparse]
) -> list[Diagnostic]:
    names = dictionary.names
    titles = [f"drift of {name}" for name in names[: len(equations)]]
    titles += [f"diffusion of {' with '.join(dict.fromkeys([names[k], names[j]]))}" for k, j in ito.entries]
    doubts = [
        f"{listing(dictionary.label(term) for term in f.weights if term not in f.competitor)} from "
        f"{listing(dictionary.label(term) for term in f.competitor if term not in f.weights)} in the {title}"
        for title, f in zip(titles, equations + noises, strict=True)
        if f.competitor
    ]
    if not doubts:
        return []
    return [Diagnostic.of("competing_functions", terms=", nor ".join(doubts[:SHOWN_COMPETITORS]))]


def _sign_doubts(
    ito: Ito, dictionary: Dictionary, functions: list[Sparse], starts: np.ndarray, spread: np.ndarray
) -> list[Diagnostic]:
    factors = dictionary.factors(starts[:: math.ceil(len(starts) / SIGN_SAMPLE)])
    values = np.array([np.array([*f.weights.values()]) @ products([*f.weights], factors) for f in functions])
    sizes = np.where(spread > 0, spread, 1.0)
    share = np.mean(np.linalg.eigvalsh(ito.matrices(values) / np.outer(sizes, sizes))[:, 0] < -DOUBTFUL)
    if share <= INDEFINITE:
        return []
    return [Diagnostic.of("indefinite_diffusion", share=share)]
