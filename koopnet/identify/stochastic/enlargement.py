"""The generator of a random process, on a dictionary rich enough that drift and diffusion can be read from it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, islice

import numpy as np

from koopnet.data.pairs import Pairs
from koopnet.dictionary.bases import Basis, Fourier, Monomials
from koopnet.dictionary.product import Dictionary, products
from koopnet.dictionary.standard import Standardizer
from koopnet.dictionary.terms import Term, terms_of_degree
from koopnet.dynamics.field import wrapped
from koopnet.errors import KoopnetError
from koopnet.koopman.estimation import guards
from koopnet.koopman.estimation.amuset import Estimate, completed, estimate
from koopnet.koopman.estimation.framing import FrameOptions, frame_for
from koopnet.koopman.estimation.moments import gather
from koopnet.koopman.estimation.reduced import independent_features, reduce
from koopnet.statespace.inference.subsets import Regression, Rules

# Higher powers are dominated by a few outlying snapshots.
MOST_DEGREE = 7
# The generator's rows for x and x² are accurate once the dictionary has this many degrees more than a step of x needs.
SPARE_DEGREES = 2
# Above degree two, the frame grows only while each term has this many pairs, and up to this rank.
PAIRS_PER_TERM = 30
MOST_RANK = 300
# Where whole degrees do not fit the frame, further terms are picked from a library of at most this many, on this many
# pairs. Its Gram matrix then takes a few seconds. An equation adds at most this many.
MOST_LIBRARY, SCREENED_PAIRS, MOST_PICKED = 2000, 50_000, 12


def without_jumps(dictionary: Dictionary, starts: np.ndarray, ends: np.ndarray) -> Dictionary:
    """Drop the powers of wrapped angles: periodic variables that span at most 2π and jump by more than π."""
    jumps = (np.abs(ends - starts).max(axis=0) > np.pi) & (np.ptp(starts, axis=0) <= 2 * np.pi * (1 + 1e-6))
    bases = []
    for basis, wraps in zip(dictionary.bases, jumps, strict=True):
        harmonics = max((f.order for f in basis.functions if f.kind == "sin"), default=0)
        bases.append(Fourier(harmonics) if wraps and harmonics else basis)
    return Dictionary(bases, dictionary.names)


def enlarged(dictionary: Dictionary, states: int, degree: int) -> Dictionary:
    """Extend each state's basis with its powers, or an angle's with its harmonics, up to this degree."""

    def grown(basis: Basis) -> Basis:
        functions = basis.functions[1:]
        if functions and all(f.is_periodic for f in functions):
            wider: Basis = Fourier(degree)
        else:
            wider = Monomials(degree if all(f.is_polynomial for f in functions) else 2)
        if len(joined := basis + wider) == len(basis):
            return basis
        if basis.is_angular:
            joined += Fourier(degree)
        return wider if joined == wider else joined

    return Dictionary([*map(grown, dictionary.bases[:states]), *dictionary.bases[states:]], dictionary.names)


def enlarged_generator(pairs: Pairs, dictionary: Dictionary, options: FrameOptions, progress: bool | None) -> Estimate:
    """Estimate the generator on an enlarged dictionary, whose degree the data choose unless `options` fix the frame."""
    states = len(dictionary.names) - pairs.inputs

    def at(degree: int, chosen: FrameOptions, labels: Sequence[str] = ()) -> Estimate:
        bound = enlarged(dictionary, states, max(degree, 2))
        terms = [bound.parse(label) for label in labels] or None
        return completed(estimate(pairs, bound, chosen, terms=terms, stochastic=True, progress=progress))

    if (needed := enlarged(dictionary, states, 2).count(2)) * 2 > len(pairs):
        raise KoopnetError(
            f"{len(pairs)} pairs are too few for drift and diffusion, which are read from the {needed} terms up to "
            "degree two. Add data, or use fewer variables or a smaller basis."
        )
    if not options.automatic:
        return at(options.keep_degree or MOST_DEGREE, options)
    least, most = _degrees(pairs, dictionary, states, options)
    frames: list[tuple[int, list[str]]] = [(degree, []) for degree in range(most, least - 1, -1)]
    if most < min(least + SPARE_DEGREES, MOST_DEGREE):  # the frame has no room for the next whole degree
        widest = enlarged(dictionary, states, MOST_DEGREE)
        if len(picked := _picked(pairs, widest, most, options.seed)) > widest.count(most):
            frames.insert(0, (max(map(widest.degree, picked)), [widest.label(term) for term in picked]))
    for degree, terms in frames:
        found = at(degree, replace(options, keep_degree=min(degree, most)), terms)
        if not guards.near_cut(found.log, found.dt).any() and not found.log.schur:
            break
    return replace(found, keep_degree=min(degree, most))


def _degrees(pairs: Pairs, dictionary: Dictionary, states: int, options: FrameOptions) -> tuple[int, int]:
    """Return the degree that best predicts one step of each variable, by BIC, and that degree with spare ones added."""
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
    residuals = np.array([np.sum(changes[rank:] ** 2, axis=0) for rank in ranks]) + np.finfo(float).tiny
    scores = len(pairs) * np.log(residuals) + math.log(len(pairs)) * ranks[:, None]
    best = int(scores.argmin(axis=0).max()) + 1
    return max(best, 2), min(best + SPARE_DEGREES, top)


def _picked(pairs: Pairs, dictionary: Dictionary, degree: int, seed: int) -> list[Term]:
    """Return all terms up to `degree`, the higher ones that predict a step, and spare powers of their variables.

    The candidates are the next degree's terms, in as many variables as there is room for, and each variable's basis.
    """
    whole, d = dictionary.up_to(degree), len(dictionary.names)
    library = [((v, k),) for v in range(d) for k in range(1, dictionary.shape[v])] + whole
    for width in range(2, degree + 2):
        layer = (
            t for held in combinations(range(d), width) for t in terms_of_degree(degree + 1, dictionary.bases, held)
        )
        if len(wider := library + list(islice((t for t in layer if len(t) == width), MOST_LIBRARY))) > MOST_LIBRARY:
            break
        library = wider
    library, (starts, ends) = dictionary.ordered(library), pairs.sample(SCREENED_PAIRS, seed)
    standard, targets = Standardizer.on(dictionary, starts), steps(dictionary, starts, ends)[:, : d - pairs.inputs]
    gram = np.zeros((len(library) + targets.shape[1],) * 2)
    for rows in np.array_split(np.arange(len(starts)), math.ceil(len(starts) / MOST_LIBRARY)):
        block = np.vstack([products(library, standard.factors(starts[rows])), targets[rows].T])
        gram += block @ block.T
    sizes = np.sqrt(np.diag(gram)) + np.finfo(float).tiny ** 0.25
    values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
    factor, picked = np.sqrt(np.abs(values))[:, None] * vectors.T, []
    penalties = (
        math.log(len(starts)) + 2 * math.log(len(library)) + np.array([float(dictionary.degree(t)) for t in library])
    )
    rules = Rules(penalties, np.zeros(len(library), dtype=np.int64), np.array([MOST_PICKED]), float(len(starts)), 1e-12)
    for k in range(targets.shape[1]):
        problem = Regression.of(factor[:, [*range(len(library)), len(library) + k]], rules)
        picked += [library[column] for column in problem.search([np.arange(0)])[0]]
    high = [term for term in picked if dictionary.degree(term) > max(degree - SPARE_DEGREES, 1)]
    tops = {v: dictionary.degree(term) + SPARE_DEGREES for term in dictionary.ordered(high) for v, _ in term}
    return dictionary.closure(
        [*whole, *high, *(term for v, top in tops.items() for term in dictionary.up_to(top, [v]))]
    )


def steps(dictionary: Dictionary, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return each variable's change over each pair. An angle without powers takes the short way round."""
    angles = [basis.is_angular and basis.state_index is None for basis in dictionary.bases]
    return np.where(angles, wrapped(ends - starts), ends - starts)
