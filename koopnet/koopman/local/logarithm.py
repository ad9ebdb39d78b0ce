"""The local logarithm: the L for which exp(L) agrees with the Koopman operator in each variable's light cone.

Over one step a variable feels only its neighbours, so its row of L follows from a few terms, and the error does not
grow with the number of variables. The logarithm is taken by inverting the Padé approximant of `integrals`.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from koopnet.data.pairs import Pairs
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.standard import Standardizer
from koopnet.dictionary.terms import Term
from koopnet.koopman.estimation.cones import Cone, Entry, Local
from koopnet.koopman.local.integrals import deepest
from koopnet.koopman.local.search import (
    FAINTEST,
    PLAUSIBLE,
    Sample,
    Search,
    Significance,
    cone_with,
    is_symmetric,
    pruned,
    with_rivals,
)
from koopnet.koopman.local.sums import Solution, moved, one_more, solved, summed
from koopnet.progress import bar

# The cones are found on a small sample of pairs. Where that leaves a residual, a larger one finds the weaker terms.
SAMPLES = (2000, 16_000)
# The small one then takes only terms that are this many times clearer than need be: a decoy would hide the true term.
STRICT = 2.0
# The larger sample holds at most this many values, since screening it takes about forty copies (1 GB).
SAMPLE_FLOATS = 4_000_000
# If variables outside the cones still explain this share of the residuals, the couplings are too many for any sample.
DENSE = 0.5
# Rounds of proposals on one sample, and iterations of the weights at one depth.
MOST_ROUNDS, MOST_ITERATIONS = 8, 15
# A change is negligible below this share of an entry, or below this share of its statistical error.
TOLERANCE, BESIDE_SCATTER = 1e-6, 0.3
# The iteration leaves an error of about this share of an entry.
LEAST_BIAS = TOLERANCE / 50
# A greater depth is refused if it makes the held-out residuals larger by this factor, unless they stay below this share
# of the change that it makes: enough terms let any depth fit a linear flow.
WORSE, SLIGHT = 1.1, 0.1
# A residual that persists this much is no noise, and symmetric instruments are then the stronger ones.
SMOOTH = 0.5
# Instruments whose shares differ by less than this give the same weights.
SAME_SHARE = 0.01
# The iteration has diverged if a residual is this many times its target.
DIVERGED = 100.0


def local_logarithm(
    pairs: Pairs,
    dictionary: Dictionary,
    *,
    stochastic: bool = False,
    drivers: Sequence[frozenset[int]] | None = None,
    equations: Sequence[Iterable[Term]] | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Local:
    """The local generator of these pairs. Its terms are searched for, among the `drivers` if those are given.

    With `equations`, each drift has these terms and no others.
    """
    sample = Sample(pairs, SAMPLES[0], seed)
    standard, states = Standardizer.on(dictionary.placed(sample.x), sample.x), len(pairs.names) - pairs.inputs
    cones = [
        cone_with(dictionary, Cone((i,), (), np.zeros(0), end_share=0.0 if stochastic else 0.5), own)
        for i, own in enumerate(equations or [dictionary.up_to(1, [i]) for i in range(states)])
    ]
    cones += [Cone((i, i), ((),), np.zeros(1)) for i in range(states) if stochastic]
    local = Local(standard, tuple(cones), 1, equations is None)
    with np.errstate(all="ignore"), bar(progress, "cones", None, "pair") as ticker:
        fit = _on_sample(Fit(local, sample.pairs, ticker.update), sample, drivers, STRICT if sample.share < 1 else 1.0)
        if sample.share < 1 and fit.inexact() and sample.explained_by_variables(fit.local) < DENSE:
            sample = Sample(pairs, max(min(SAMPLES[1], SAMPLE_FLOATS // len(pairs.names)), SAMPLES[0]), seed)
            fit = _on_sample(Fit(fit.local, sample.pairs, ticker.update), sample, drivers, 1.0)
        local = _with_all_biases(fit, sample)
        fit = Fit(local, pairs, ticker.update) if sample.share < 1 else fit
        local = fit.local if sample.share < 1 else local
        return _in_user_units(local, pairs.dt, _selection_variances(fit, pairs.dt) if local.searched else {})


def with_more_pairs(local: Local, pairs: Pairs, dt: float) -> Local:
    """The generator of the old pairs and these together, with the same cones. The old sums stand for the old pairs."""
    with np.errstate(all="ignore"):
        plain = _in_user_units(local, dt, {}).errors  # what the errors held beyond these came from the choice of terms
        beyond = {
            entry: np.maximum([error**2 - plain[entry][term] ** 2 for term, error in errors.items()], 0.0)
            for entry, errors in local.errors.items()
        }
        return _in_user_units(Fit(local, pairs, earlier=local.cones).local, dt, beyond)


class Fit:
    """The weights of given cones at a given depth. The integrals depend on the weights, so these are iterated."""

    def __init__(
        self, local: Local, pairs: Pairs, advance: Callable[[int], object] = int, earlier: Sequence[Cone] = ()
    ) -> None:
        self.pairs, self.advance = pairs, advance
        self.local = replace(local, depth=min(local.depth, deepest(local)))
        for _ in range(MOST_ITERATIONS):
            cones = summed(self.local, pairs, advance)
            for k, old in enumerate(earlier):
                cones[k] = replace(cones[k], sums=cones[k].sums + moved(old, cones[k].weights - old.weights).sums)
            self.take(list(map(solved, cones)))
            steps = np.array([solution.step for solution in self.solutions])
            if self.local.depth > 1 and not all(s.held_out <= DIVERGED * s.size for s in self.solutions):
                self.local = replace(local, depth=1)  # there the integrals do not depend on the weights
            elif (self.local.depth == 1 and len(cones) == len(local.drifts)) or self.negligible(steps / 3):
                break

    def take(self, solutions: list[Solution]) -> None:
        self.solutions, self.local = solutions, replace(self.local, cones=tuple(s.cone for s in solutions))

    def negligible(self, changes: np.ndarray, share: float = 1.0) -> bool:
        """Whether changes of these sizes matter to no entry, given that the pairs are this share of the data."""
        limits = [max(TOLERANCE * s.size, BESIDE_SCATTER * s.scatter * share**0.5) for s in self.solutions]
        return not (changes > limits).any()

    def inexact(self) -> dict[int, float]:
        """The cones whose residual leaves room for another term, each with the least size at which one would stay."""
        floors = [max(FAINTEST * s.size, s.cone.bias) for s in self.solutions]
        return {k: floor for k, floor in enumerate(floors) if self.solutions[k].held_out > floor}

    def held_out(self) -> float:
        """The geometric mean of the drifts' held-out residuals."""
        drifts = self.solutions[: len(self.local.drifts)]
        return float(np.exp(np.mean(np.log([s.held_out + TOLERANCE * s.size + 1e-300 for s in drifts]))))

    def again(self, local: Local) -> "Fit":
        return Fit(local, self.pairs, self.advance)

    def distances(self, other: "Fit") -> np.ndarray:
        """The size of the difference between each entry and that of another fit of the same cones."""
        pairs = zip(self.solutions, other.local.cones, strict=True)
        return np.nan_to_num([own.norm(own.cone.weights - cone.weights) for own, cone in pairs], nan=np.inf)


def _on_sample(fit: Fit, sample: Sample, drivers: Sequence[frozenset[int]] | None, strictness: float) -> Fit:
    """The fit with the cones, instruments and depth that this sample gives."""
    for _ in range(2):  # the search is repeated if its residuals show another kind of noise than it assumed
        assumed = is_symmetric(fit.local)
        fit = _grown(fit, sample, drivers, strictness) if fit.local.searched else fit
        fit = _instrumented(fit, sample)
        if is_symmetric(fit.local) == assumed:
            break
    fit = _deepened(fit, sample.share)
    return _pruned(fit, Significance(fit.local, fit.solutions, strictness)) if fit.local.searched else fit


def _grown(fit: Fit, sample: Sample, drivers: Sequence[frozenset[int]] | None, strictness: float) -> Fit:
    """Grow, deepen and prune the cones in turn, until nothing new is proposed."""
    search, tried = Search(fit.local, sample, drivers), _terms(fit.local)
    for turn in range(MOST_ROUNDS):
        if not (inexact := fit.inexact()):
            break
        quick = turn == 0 and fit.local.depth == 1
        grown = search.grown(fit.local, inexact, Significance(fit.local, fit.solutions, strictness), quick)
        if _terms(grown) - tried:
            fit, tried = _pruned(_deepened(fit.again(grown)), lambda *_: PLAUSIBLE), tried | _terms(grown)
        elif not quick:
            break
    return fit


def _pruned(fit: Fit, limit: Callable[[Entry, Term], float]) -> Fit:
    cones = (pruned(fit.local.standard.dictionary, solution, limit) for solution in fit.solutions)
    local = replace(fit.local, cones=tuple(cone for cone in cones if cone.terms))
    return fit if _terms(local) == _terms(fit.local) else fit.again(local)


def _terms(local: Local) -> set[tuple[Entry, Term]]:
    return {(cone.entry, term) for cone in local.cones for term in cone.terms}


def _deepened(fit: Fit, share: float = 1.0) -> Fit:
    """The fit at the depth beyond which the weights stay as they are or held-out stretches are predicted worse.

    The change that the next depth makes is the bias of the closure. The fit has this `share` of the data.
    """
    sizes, biases = np.array([solution.size for solution in fit.solutions]), None
    for depth in range(fit.local.depth + 1, deepest(fit.local) + 1):
        if depth > fit.local.depth + 2:  # one depth may be skipped, as an even one cannot describe a fast decay
            break
        deeper = fit.again(replace(fit.local, depth=depth))
        converged = deeper.local.depth == depth
        changes = fit.distances(deeper) if converged else sizes
        biases = changes if biases is None else biases
        if converged and fit.negligible(changes, share):
            break
        tolerated = max(WORSE * fit.held_out(), SLIGHT * np.median(changes[: len(fit.local.drifts)]))
        if converged and deeper.held_out() <= tolerated:
            fit, biases = deeper, None
    if biases is None:  # there is no next depth, so the changes so far are continued as a geometric series
        last = fit.distances(fit.again(replace(fit.local, depth=fit.local.depth - 1)))
        biases = last * np.fmin(last / sizes, 1.0) ** (1 / (fit.local.depth - 1))
    biases = np.fmin(biases, sizes)
    fit.take([replace(s, cone=replace(s.cone, bias=b)) for s, b in zip(fit.solutions, biases.tolist(), strict=True)])
    return fit


def _instrumented(fit: Fit, sample: Sample) -> Fit:
    """The fit with the instruments that the noise in its residuals does not bias.

    For any mixture of process noise and measurement noise, their `end_share` is minus the residual's persistence.
    Wrong instruments distort that too, so it is iterated.
    """
    states = len(fit.local.drifts)
    for _ in range(MOST_ROUNDS if len(sample.chained[0]) > len(sample.x) / 4 else 0):
        cones, persistence = list(fit.local.cones), sample.persistence(sample.residuals(fit.local)[:states]).tolist()
        for k in filter(lambda k: k < states, fit.inexact()):
            cone = replace(cones[k], persistence=persistence[k])
            symmetric = len(cones) == states and (cone.is_noisy or cone.persistence > SMOOTH)
            cones[k] = replace(cone, end_share=0.5 if symmetric else min(max(0.0, -cone.persistence), 0.5))
        if all(
            abs(new.end_share - old.end_share) < SAME_SHARE for new, old in zip(cones, fit.local.cones, strict=True)
        ):
            fit.take([replace(s, cone=cone) for s, cone in zip(fit.solutions, cones, strict=True)])
            break
        fit = fit.again(replace(fit.local, cones=tuple(cones)))
    return fit


def _with_all_biases(fit: Fit, sample: Sample) -> Local:
    """The generator with the biases that its residuals show added to those of the closure.

    They are the part of a residual that persists, the part that the variables outside the cone explain together, and
    the attenuation of the weights by measurement noise (regression dilution).
    """
    local, dictionary = fit.local, fit.local.standard.dictionary
    cones, drifts = list(local.cones), fit.solutions[: len(local.drifts)]
    outside = sample.explained_by_variables(local)
    noises = {s.cone.entry[0]: max(-s.cone.persistence, 0.0) * s.held_out**2 for s in drifts}
    for k, solution in enumerate(drifts):
        cone = cones[k]
        pulls = cone.weights * [sum(noises.get(f[0], 0.0) * dictionary.degree((f,)) for f in t) for t in cone.terms]
        dilution = solution.norm(np.linalg.solve(solution.gram, pulls))
        systematic = solution.held_out * np.sqrt(max(cone.persistence, 0.0) ** 2 + outside)
        cones[k] = replace(
            cone, bias=float(np.linalg.norm([cone.bias, systematic, dilution, LEAST_BIAS * solution.size]))
        )
    misses, sizes = np.sum([(s.held_out**2, s.norm(s.cone.weights) ** 2) for s in drifts], axis=0)
    return replace(local, cones=tuple(cones), omitted=float(np.sqrt(outside * misses / (sizes + 1e-300))))


def _selection_variances(fit: Fit, dt: float) -> dict[Entry, np.ndarray]:
    """What the choice of terms adds to the variances of the drifts' coefficients, by Bayesian model averaging.

    Where noise hides a term, those that are correlated with it take its place. So each term that a cone has left out
    adds the mean square of the changes that it would make, times the probability that it is real.
    """
    local, numbers = fit.local, [k for k in fit.inexact() if k < len(fit.local.drifts)]
    if not numbers:
        return {}
    limit, cones, found = Significance(local, fit.solutions, 1.0), list(local.cones), {}
    for k in numbers:
        cones[k] = with_rivals(local.standard.dictionary, cones[k], limit)
    cones, to_user = summed(replace(local, cones=tuple(cones)), fit.pairs, fit.advance), _conversion(local, dt)
    for wide, size in ((cones[k], len(local.cones[k].terms)) for k in numbers):
        scores, changes = one_more(wide, size)
        chances = 1 / (1 + np.exp(-(scores**2) / 2) / [limit.odds(wide.entry, term) for term in wide.terms[size:]])
        found[wide.entry] = (chances * (scores**2 + 1)) @ (changes @ to_user(wide))[:, :size] ** 2
    return found


def _conversion(local: Local, dt: float) -> Callable[[Cone], np.ndarray]:
    """A function that gives the matrix which takes a cone's weights to the user's units and basis."""
    matrices = [forward for forward, _ in local.standard.matrices()]

    def to_user(cone: Cone) -> np.ndarray:
        change = np.full((len(cone.terms),) * 2, np.prod(local.standard.scale[list(cone.entry)]) / dt)
        for v in {v for term in cone.terms for v, _ in term}:
            digits = [dict(term).get(v, 0) for term in cone.terms]
            change *= matrices[v][np.ix_(digits, digits)]
        return change

    return to_user


def _in_user_units(local: Local, dt: float, more_variances: Mapping[Entry, np.ndarray]) -> Local:
    """The generator with its `coefficients` and `errors`."""
    coefficients, errors = {}, {}
    for cone, change in zip(local.cones, map(_conversion(local, dt), local.cones), strict=True):
        variances = np.sum((solved(cone).error_root() @ change) ** 2, axis=0) + more_variances.get(cone.entry, 0.0)
        coefficients[cone.entry] = dict(zip(cone.terms, (cone.weights @ change).tolist(), strict=True))
        errors[cone.entry] = dict(zip(cone.terms, np.sqrt(variances).tolist(), strict=True))
    return replace(local, coefficients=coefficients, errors=errors)
