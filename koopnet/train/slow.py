"""The search for slow functions, one after another, among the frame's, polynomials of slow sums, and swept trains."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from koopnet.train import ridge
from koopnet.train.als import Train
from koopnet.train.learning import SCREENED_PAIRS, Sample, grown, learned_train
from koopnet.train.objectives import Features, Rate, Slowness, given, held_out, is_better

# Slow functions that are sought, at most. Products of slow functions are slow too, so polynomials would never run out.
MOST_SLOW, MOST_POLYNOMIALS = 20, 5
# A function that loses more than this in a step is the last.
TOO_FAST = 0.5
# Sweeps end after trains with this many sites in all have brought nothing.
WASTED_SITES = 60
# Two functions that are correlated by more than this lead sweeps to the same result.
ALIKE = 0.7
# Products of two variables from which sweeps may start.
MOST_PAIRS = 10
# Pairs in a block of features.
BLOCK = 2048


@dataclass(frozen=True, eq=False)
class Candidate:
    """A train, or None for the functions known so far, in its best combination with those.

    Attributes:
        own: (·, 2, m), the train's values.
        values: (2, m), the combination's.
        losses: the combination's, on the held-out pairs.
    """

    train: Train | None
    own: np.ndarray
    values: np.ndarray
    losses: np.ndarray

    @property
    def loss(self) -> float:
        return float(self.losses.mean())


def slow_functions(
    sample: Sample, features: Features, rng: np.random.Generator
) -> Iterator[tuple[Candidate, Candidate]]:
    """For each slow function the best candidate, and the best polynomial of sums if no basis limited its powers.

    `features` are those of the frame. A train is the best only if it beats them by more than chance.
    """
    objective = Slowness(sample.sites[0][:1], sample.fitted)
    pool = _combined(objective.spectrum(features)[1][:, :MOST_SLOW], features, sample)
    sums = objective.spectrum(sample.singles)[1][:, : max(shape[0] for shape in ridge.SHAPES)]
    coordinates, pairs = _combined(sums, sample.singles, sample), _slow_pairs(sample)
    ridges: dict[tuple[int, int], tuple[Train, np.ndarray]] = {}
    polynomials = wasted = 0

    def judged(own: np.ndarray, train: Train | None = None) -> Candidate:
        weights = objective.optimum(given(both := np.concatenate([pool, own]))).weights
        if len(own) > 1:  # the open bond of a ridge train
            mix, values = weights[len(pool) :], np.tensordot(weights, both, 1)
            train = train and Train(train.variables, [*train.cores[:-1], train.cores[-1] @ mix[:, None]])
            return Candidate(train, np.tensordot(mix, own, 1)[None], values, held_out(objective, values))
        return Candidate(train, own, values := np.tensordot(weights, both, 1), held_out(objective, values))

    def better(best: Candidate, trial: Candidate) -> Candidate:
        return trial if trial.loss < best.loss and is_better(trial.losses, known.losses) else best

    for _ in range(MOST_SLOW):
        best = known = unlimited = judged(pool[:0])
        if shapes := [s for s in ridge.SHAPES if s[0] <= len(coordinates) and polynomials < MOST_POLYNOMIALS]:
            direct = {s: judged(ridge.monomials(coordinates[: s[0]], ridge.exponents(*s))) for s in shapes}
            unlimited = direct[shape := min(direct, key=lambda s: direct[s].loss)]
            if is_better(unlimited.losses, known.losses):
                if shape not in ridges:
                    train = ridge.ridge_train(sample, sums[:, : shape[0]], ridge.exponents(*shape))
                    ridges[shape] = train, train.values(sample.sites)
                best = better(best, judged(*ridges[shape][::-1]))
        polynomial, swept = best, []
        if wasted <= WASTED_SITES:
            swept = _swept(sample, objective, best, rng)
        for pair in pairs:
            if (start := judged(pair.values(sample.sites), pair)) is better(best, start):
                swept.append(grown(sample, objective, pair, best.loss, rng)[0])
                break
        for train in swept:
            best = better(best, judged(train.values(sample.sites), train))
        wasted += sum(len(train.variables) for train in swept if train is not best.train)
        polynomials += best is polynomial and best is not known
        yield best, unlimited
        if best.loss > TOO_FAST or (best is known and wasted > WASTED_SITES):
            return
        pool = np.concatenate([pool, best.own])
        objective = replace(objective, known=np.concatenate([objective.known, best.values[None]]))


def _swept(sample: Sample, objective: Slowness, best: Candidate, rng: np.random.Generator) -> list[Train]:
    """Trains grown from the slowest sum and, if it is another, from the sum nearest the best function so far."""
    part = slice(sample.fitted)
    slowest = objective.optimum(sample.singles)
    nearest = Rate(objective.remainder(best.values[:, part], part).mean(axis=0), sample.fitted, 0.0).optimum(
        sample.singles
    )
    first, second = (objective.remainder(sample.summed(start.weights), part) for start in (slowest, nearest))
    another = nearest.loss < 1 - ALIKE**2 and abs(np.mean(first * second)) < ALIKE
    starts = [slowest, nearest] if another else [slowest]
    return [learned_train(sample, objective, start, best.loss, rng) for start in starts]


def _slow_pairs(sample: Sample) -> list[Train]:
    """The products of two variables' functions that outlast a step, though their factors do not explain that."""
    singles, owners = (
        sample.singles(slice(0, sample.fitted, -(-sample.fitted // SCREENED_PAIRS)))[1:],
        sample.owners[1:],
    )
    lasting, squares = singles[:, 0] * singles[:, 1], singles[:, 0] ** 2
    count, means = lasting.shape[1], singles[:, 0] @ singles[:, 0].T / lasting.shape[1]
    variances = np.maximum(squares @ squares.T / count - means**2, 0.1)
    excess = (lasting @ lasting.T / count - means**2) / variances - np.outer(*[lasting.mean(axis=1)] * 2)
    excess[owners[:, None] >= owners] = 0.0
    trains: dict[tuple[int, ...], Train] = {}
    for rows in sorted(np.argwhere(excess > (1 - TOO_FAST) / 2).tolist(), key=lambda rows: -excess[tuple(rows)]):
        if (variables := tuple(owners[rows].tolist())) not in trains and len(trains) < MOST_PAIRS:
            cores = [np.eye(len(sample.sites[owners[k]]))[1 + k - np.searchsorted(owners, owners[k])] for k in rows]
            trains[variables] = Train(variables, [core.reshape(1, -1, 1) for core in cores])
    return list(trains.values())


def _combined(weights: np.ndarray, features: Features, sample: Sample) -> np.ndarray:
    """weightsᵀ · features on all pairs, without holding all features at once."""
    blocks = (slice(start, start + BLOCK) for start in range(0, sample.sites[0].shape[2], BLOCK))
    return np.concatenate([np.tensordot(weights.T, features(block), 1) for block in blocks], axis=2)
