"""Sparse drift and diffusion of dx = F dt + σ dW, read from the generator."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from koopnet.data.pairs import Pairs, pairs_of
from koopnet.data.runs import Runs
from koopnet.dictionary.bases import Monomials
from koopnet.dictionary.product import Dictionary, DictionaryLike
from koopnet.dictionary.terms import Term
from koopnet.equations.closure import SPARE_DEGREES, closed_generator, without_jumps
from koopnet.equations.field import Evidence, Field
from koopnet.equations.sparsify import Sparse, sparsify
from koopnet.errors import KoopnetError, listing
from koopnet.generator.amuset import Estimate
from koopnet.generator.framing import FrameOptions
from koopnet.generator.ito import Ito
from koopnet.generator.logarithm import logarithm
from koopnet.generator.moments import Moments, gather
from koopnet.generator.reduced import DEPENDENT, independent_features, reduce
from koopnet.linalg import independent_columns, one_thread, triangle
from koopnet.progress import bar

# Consecutive stretches of the data; their scatter gives standard errors to about 15%.
STRETCHES = 20
# The generator's functions are compared with the candidates at up to this many snapshots, and fewer where their
# features would pass this many floats.
SAMPLE = 20_000
SAMPLE_FLOATS = 3_000_000
# The highest degree of a term in the diffusion.
DIFFUSION_DEGREE = 4
# A drift or diffusion whose standard error, or whose change with the lag, passes this share of it is in doubt.
DOUBTFUL = 0.15
# So many standard errors are not chance.
SIGNIFICANT = 4.0
# A variable whose mean square step passes this share of twice its variance has mostly forgotten its last value.
FORGOTTEN = 0.7
# The share of the snapshots at which the diffusion may be indefinite.
INDEFINITE = 0.02
SPECTRUM_ONLY = "Trust only the slow modes of model.generator, after checking them with koopnet.implied_timescales."


@dataclass(frozen=True, eq=False)
class Candidates:
    """Terms that are independent on the sample, where their values are basis · root; the basis is orthonormal."""

    terms: list[Term]
    degrees: np.ndarray
    basis: np.ndarray
    root: np.ndarray

    @classmethod
    def on(cls, dictionary: Dictionary, terms: Sequence[Term], sample: np.ndarray) -> "Candidates":
        values = dictionary.evaluate(terms, sample).T
        kept = independent_columns(triangle(values), DEPENDENT * np.linalg.norm(values, axis=0))
        unitary, upper = np.linalg.qr(values[:, kept])
        chosen, norm = [terms[k] for k in kept], math.sqrt(len(sample))
        return cls(chosen, np.array([dictionary.degree(term) for term in chosen]), unitary * norm, upper / norm)

    def coordinates(self, functions: np.ndarray) -> np.ndarray:
        return functions @ self.basis / len(self.basis)


def fit_stochastic(
    runs: Runs, dictionary: DictionaryLike | None, options: FrameOptions, progress: bool | None
) -> tuple[Field, Evidence]:
    """Estimate the generator, read both functions from it, and keep the terms that stand out from their noise."""
    try:
        pairs = pairs_of(runs)
    except KoopnetError as error:
        raise KoopnetError(f"stochastic=True reads the generator, and there is none: {error}") from None
    d, (starts, ends) = len(runs.names), pairs.sample(SAMPLE, options.seed)
    given = Dictionary([Monomials(2)] * len(pairs.names) if dictionary is None else dictionary, pairs.names)
    given = without_jumps(given.placed(starts), starts, ends)
    found = closed_generator(pairs, given, options, progress)
    ito, bound = Ito(found), found.standard.dictionary
    sample = starts[:: math.ceil(len(starts) / max(SAMPLE_FLOATS // found.frame.rank, 5 * found.frame.rank))]
    held = found.frame.terms or bound.up_to(2)
    allowed = [t for t in held if dictionary is None or all(index < given.shape[v] for v, index in t)]
    top = min(max(found.keep_degree - SPARE_DEGREES, 2), DIFFUSION_DEGREE)
    with one_thread():
        for_drift = Candidates.on(bound, allowed, sample)
        for_diffusion = Candidates.on(bound, [term for term in held if bound.degree(term) <= top], sample)
        features = found.frame.project(found.standard.factors(sample))

        def read(center: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            drift, diffusion = ito.read(ito.rows @ center @ features, sample)
            return for_drift.coordinates(drift), for_diffusion.coordinates(diffusion)

        drift, diffusion = read(found.log.center)
        drifts, diffusions = map(_deviations, zip(*map(read, _replicates(pairs, found, progress)), strict=True))
        steps = _steps(bound, starts, ends)[:, :d]
        spread = np.sqrt(np.mean(steps**2, axis=0) / pairs.dt)  # the diffusion is at most about its square
        price = math.log(len(pairs)) + 2 * math.log(len(held))
        equations = [
            sparsify(for_drift.root, for_drift.degrees, row, noise, float(np.linalg.norm(row)), price)
            for row, noise in zip(drift, drifts, strict=True)
        ]
        noises = {
            (k, j): sparsify(for_diffusion.root, for_diffusion.degrees, row, noise, spread[k] * spread[j], price)
            for (k, j), row, noise in zip(ito.entries, diffusion, diffusions, strict=True)
        }
        later = _center_at_twice_the_lag(runs, found)
        diagonal = [ito.entries.index((k, k)) for k in range(d)]
        lagged = None if later is None else read(later)[1][diagonal]

    field = Field.of(bound, d, _entries(equations, for_drift, "weights"))
    errors = np.zeros_like(field.weights)
    for (k, term), error_size in _entries(equations, for_drift, "errors").items():
        errors[k, field.terms.index(term)] = error_size
    weights = _entries(list(noises.values()), for_diffusion, "weights")
    scale = starts[:, :d].std(axis=0)
    warnings = (
        *found.warnings,
        *_interval_warnings(runs.names, np.mean(steps**2, axis=0), scale),
        *_lag_warnings(runs.names, diffusion[diagonal], diffusions[diagonal], lagged, spread**2),
        *_noise_warnings(runs.names, equations, [noises[k, k] for k in range(d)]),
        *_sign_warnings(ito, list(noises.values()), for_diffusion, spread),
    )
    matrix = {(*ito.entries[k], term): weight for (k, term), weight in weights.items()}
    return field, Evidence(errors, None, np.where(scale > 0, scale, 1.0), warnings, found, diffusion=matrix)


def _entries(functions: list[Sparse], candidates: Candidates, what: str) -> dict[tuple[int, Term], float]:
    return {
        (k, candidates.terms[column]): float(value)
        for k, function in enumerate(functions)
        for column, value in zip(function.columns, getattr(function, what), strict=True)
    }


def _steps(dictionary: Dictionary, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    angles = np.array([basis.state_index is None for basis in dictionary.bases])
    return np.where(angles, (ends - starts + np.pi) % (2 * np.pi) - np.pi, ends - starts)


def _center(moments: Moments, found: Estimate, dt: float) -> np.ndarray:
    kept = independent_features(moments, len(found.frame.terms), found.standard.active)
    return logarithm(reduce(moments, kept), dt, moments.count).center


def _replicates(pairs: Pairs, found: Estimate, progress: bool | None) -> Iterator[np.ndarray]:
    """The generator with each stretch counted twice. Leaving one out instead could leave a term without data."""
    count = min(STRETCHES, len(pairs))
    with bar(progress, "standard errors", count, "stretch") as ticker:
        for start, stop in pairwise(len(pairs) * k // count for k in range(count + 1)):
            stretch = gather(pairs, found.standard, found.frame, [range(start, stop)])
            yield _center(found.moments + stretch, found, pairs.dt)
            ticker.update()


def _deviations(replicates: Sequence[np.ndarray]) -> np.ndarray:
    """The replicates along a last axis, scaled so that their sum of squares is the jackknife's variance."""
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


def _interval_warnings(names: Sequence[str], squares: np.ndarray, scale: np.ndarray) -> list[str]:
    fast = [name for name, square, s in zip(names, squares, scale, strict=True) if square > FORGOTTEN * 2 * s**2]
    if not fast:
        return []
    return [
        f"one step changes {listing(fast)} about as much as a new draw would, so the interval is too long for drift "
        f"and diffusion to be read reliably. Sample more finely. {SPECTRUM_ONLY}"
    ]


def _lag_warnings(
    names: Sequence[str], diffusion: np.ndarray, deviations: np.ndarray, lagged: np.ndarray | None, sizes: np.ndarray
) -> list[str]:
    """A Markov process has the same generator at every lag. The first coordinate of a function is its mean."""
    if lagged is None:
        return []
    changes = np.abs(lagged[:, 0] - diffusion[:, 0])
    limits = np.maximum(DOUBTFUL * sizes, SIGNIFICANT * np.linalg.norm(deviations[:, 0], axis=1))
    if not (moved := [name for name, over in zip(names, changes > limits, strict=True) if over]):
        return []
    return [
        f"the diffusion of {listing(moved)} changes when snapshots two steps apart are paired, so drift and diffusion "
        "do not describe these data: there is measurement noise, a hidden variable, or motion faster than the "
        f"sampling. {SPECTRUM_ONLY}"
    ]


def _noise_warnings(names: Sequence[str], equations: list[Sparse], variances: list[Sparse]) -> list[str]:
    messages = []
    for what, functions in (("drift", equations), ("diffusion", variances)):
        if vague := [name for name, f in zip(names, functions, strict=True) if f.uncertainty > DOUBTFUL * f.size]:
            messages.append(
                f"the {what} of {listing(vague)} is uncertain by more than {DOUBTFUL:.0%}, and weaker terms may be "
                "missing. Add data: a longer time helps the drift, and more snapshots the diffusion."
            )
    if empty := [name for name, equation in zip(names, equations, strict=True) if not equation.columns]:
        messages.append(
            f"no term in the drift of {listing(empty)} stands out from the noise, so it is given as zero. "
            "Unless it diffuses freely, record for a longer time."
        )
    return messages


def _sign_warnings(ito: Ito, functions: list[Sparse], candidates: Candidates, spread: np.ndarray) -> list[str]:
    basis = candidates.basis[:: math.ceil(len(candidates.basis) / 1000)]
    values = np.array([basis @ (candidates.root[:, f.columns] @ f.weights) for f in functions])
    sizes = np.where(spread > 0, spread, 1.0)
    share = np.mean(np.linalg.eigvalsh(ito.matrices(values) / np.outer(sizes, sizes))[:, 0] < -DOUBTFUL)
    if share <= INDEFINITE:
        return []
    return [
        f"the diffusion matrix has a negative eigenvalue at {share:.0%} of the snapshots, which no process has. "
        f"Sample more finely, add data, or use another dictionary. {SPECTRUM_ONLY}"
    ]
