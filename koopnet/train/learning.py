"""Learning one function as a train: its variables, their order and its bonds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from koopnet.train.als import Train, identity_core, swept, whitening
from koopnet.train.objectives import Objective, Optimum, overdispersion
from koopnet.train.ordering import in_dictionary_order, narrower_order

# The bonds that are tried in turn, while a core has at most this many weights and each has this many pairs.
BONDS = (2, 3, 4, 6, 8, 12)
MOST_WEIGHTS, PAIRS_PER_WEIGHT = 500, 10
# Sweeps at one bond go on while each round trip lowers the loss by this share, this many times at most.
PROGRESS, MOST_ROUNDS = 0.03, 12
# The operations that sweeps may spend on a train that is behind its rival, and on one that is ahead: some seconds,
# and a minute. Evaluating a feature costs about as much as this many entries of the Gram matrix.
WORK_BEHIND, WORK_AHEAD, FEATURE_COST = 3e10, 4e11, 60
# Sweeps ask this share of the Bayesian criterion's penalty, as a variable shows its worth only at a larger bond.
LENIENCE = 0.4
# Variables that join the train before each round trip, at most.
RECRUITS = 12
# Products of two variables are screened on this many pairs, and count down to this share of the strongest.
SCREENED_PAIRS, WEAKEST_COUPLING = 10_000, 0.03


@dataclass(frozen=True, eq=False)
class Sample:
    """Each variable's functions on the pairs from which trains are learned, orthonormal on the fitted ones.

    Attributes:
        sites: (n, 2, m) for each variable, starting with the constant.
        matrices: for each variable, those functions as combinations of its basis.
    """

    sites: list[np.ndarray]
    matrices: list[np.ndarray]
    fitted: int

    @classmethod
    def of(cls, factors: Sequence[np.ndarray], fitted: int) -> "Sample":
        matrices = [whitening(factor[..., :fitted]) for factor in factors]
        return cls([np.tensordot(w, factor, 1) for w, factor in zip(matrices, factors, strict=True)], matrices, fitted)

    @cached_property
    def owners(self) -> np.ndarray:
        """The variable of each row of `singles`; −1 for the constant."""
        return np.concatenate([[-1], *(np.full(len(site) - 1, k) for k, site in enumerate(self.sites))])

    def singles(self, part: slice) -> np.ndarray:
        """The constant and every function of one variable."""
        return np.concatenate([self.sites[0][:1, :, part], *(site[1:, :, part] for site in self.sites)])

    def summed(self, weights: np.ndarray) -> np.ndarray:
        """The combination of `singles` with these weights, on the fitted pairs."""
        values = np.full((2, self.fitted), weights[0])
        for variable in np.unique(self.owners[1:][weights[1:] != 0]):
            values += np.tensordot(weights[self.owners == variable], self.sites[variable][1:], 1)[:, : self.fitted]
        return values

    def additive(self, weights: np.ndarray, variables: Sequence[int]) -> Train:
        """The combination of `singles` with these weights, which vanish outside `variables`."""
        cores = [identity_core(2, len(self.sites[variable])) for variable in variables]
        for variable, core in zip(variables, cores, strict=True):
            core[0, 1:, 1] = weights[self.owners == variable]
        cores[0] = np.tensordot([[1.0, weights[0]]], cores[0], 1)
        cores[-1] = cores[-1][:, :, 1:]
        return Train(tuple(variables), cores)

    def in_basis(self, train: Train) -> list[np.ndarray]:
        """The cores of a train in the dictionary's order, with one for every variable, on the variables' bases."""
        own, cores, bond = dict(zip(train.variables, train.cores, strict=True)), [], 1
        for variable, matrix in enumerate(self.matrices):
            cores.append(matrix.T @ own[variable] if variable in own else identity_core(bond, matrix.shape[1]))
            bond = cores[-1].shape[2]
        return cores


def learned_train(
    sample: Sample, objective: Objective, start: Optimum, rival: float, rng: np.random.Generator
) -> Train:
    """The train with the least held-out loss, in the dictionary's order.

    `start` is a combination of the sample's `singles`, and `rival` the loss that the train has to beat.
    """
    weights = _sparse(sample, start, _penalty(sample, objective, sample.summed(start.weights)))
    couplings = _couplings(sample, objective, sample.summed(weights))
    variables = sorted({*sample.owners[1:][weights[1:] != 0].tolist(), *(v for edge in couplings for v in edge)}) or [0]
    trains = []
    for order in filter(None, (narrower_order(variables, couplings), variables)):
        train, loss = grown(sample, objective, sample.additive(weights, order), rival, rng)
        trains.append(in_dictionary_order(train, loss))
        if (rival := min(rival, _loss(sample, objective, trains[-1]))) <= objective.floor:
            break
    return min(trains, key=lambda train: _loss(sample, objective, train))


def _loss(sample: Sample, objective: Objective, train: Train) -> float:
    part = slice(sample.fitted, None)
    values = train.values([site[..., part] for site in sample.sites])[0]
    return float(np.mean(objective.residuals(values, part) ** 2))


def _penalty(sample: Sample, objective: Objective, values: np.ndarray) -> float:
    """The share of the loss that the Bayesian criterion asks of a parameter, for residuals that may be correlated."""
    count = sample.fitted / float(overdispersion(objective.residuals(values, slice(sample.fitted))))
    return float(np.log(count + 1) / count)


def _sparse(sample: Sample, best: Optimum, penalty: float) -> np.ndarray:
    """The additive function without the variables that are not worth their parameters, by backward elimination."""
    weights, inverse = best.weights.copy(), np.linalg.inv(best.curvature)
    groups = [rows for k in range(len(sample.sites)) if len(rows := np.flatnonzero(sample.owners == k))]

    def cost(rows: np.ndarray) -> float:
        return float(weights[rows] @ np.linalg.solve(inverse[np.ix_(rows, rows)], weights[rows]) / len(rows))

    while weak := [rows for rows in sorted(groups, key=cost) if cost(rows) < penalty * best.loss]:
        for rows in weak:
            if cost(rows) < penalty * best.loss:  # it may have taken over from one that has gone since
                shift = np.linalg.solve(inverse[np.ix_(rows, rows)], inverse[rows]).T
                weights -= shift @ weights[rows]
                inverse -= shift @ inverse[rows]
                weights[rows], inverse[rows], inverse[:, rows] = 0.0, 0.0, 0.0
                groups = [other for other in groups if other is not rows]
    return weights


def _couplings(sample: Sample, objective: Objective, values: np.ndarray) -> dict[tuple[int, int], float]:
    """The pairs of variables whose products would lower the loss, each with its score statistic."""
    part = slice(0, sample.fitted, -(-sample.fitted // SCREENED_PAIRS))
    singles, descent = sample.singles(part)[1:].astype(np.float32), objective.descent(values)[:, part]
    flat = singles.reshape(len(singles), -1)
    pulled = flat * (descent / (descent.std() or 1.0)).astype(np.float32).ravel()
    spreads = 2 * overdispersion(descent.sum(axis=0)) * (pulled**2 @ (flat**2).T) + 1.0  # the ends may be alike
    members = np.equal.outer(np.arange(len(sample.sites)), sample.owners[1:]).astype(float)
    scores = np.triu(members @ ((pulled @ flat.T) ** 2 / spreads) @ members.T, 1)
    sizes = members.sum(axis=1)
    strong = scores > np.maximum(_chance(np.outer(sizes, sizes), len(sizes) ** 2), WEAKEST_COUPLING * scores.max())
    return {(int(a), int(b)): float(scores[a, b]) for a, b in np.argwhere(strong)}


def _chance(freedoms: np.ndarray | int, trials: int) -> np.ndarray:
    """A bound that the largest of so many χ² passes once in a hundred times (Laurent and Massart 2000)."""
    rarity = np.log(100 * trials)
    return freedoms + 2 * np.sqrt(freedoms * rarity) + 2 * rarity


def _recruits(sample: Sample, objective: Objective, train: Train, values: np.ndarray) -> list[int]:
    """The variables that would lower the loss as a term or as a factor, or on which the residual's size depends.

    The last is the trace that a product of several centred factors leaves in each.
    """
    descent, part = objective.descent(values), slice(sample.fitted)
    sizes = np.abs(objective.residuals(values, part))
    weights, sizes, scores = (descent, descent * (values - values.mean())), sizes - sizes.mean(), {}
    for variable in set(range(len(sample.sites))).difference(train.variables):
        if len(site := sample.sites[variable][1:, :, part]):
            tests = [np.einsum("nej,ej->nj", site, weight) for weight in weights]
            terms = np.vstack([*tests, site[:, 0] * sizes, (site[:, 0] ** 2 - 1) * sizes])
            spreads = np.einsum("nj,nj->n", terms, terms) * overdispersion(terms) + np.finfo(float).tiny
            scores[variable] = np.sum(terms.sum(axis=1) ** 2 / spreads) / _chance(len(terms), len(sample.sites))
    return [variable for variable in sorted(scores, key=lambda v: -scores[v])[:RECRUITS] if scores[variable] > 1]


def grown(
    sample: Sample, objective: Objective, train: Train, rival: float, rng: np.random.Generator
) -> tuple[Train, float]:
    """Sweep at one bond after another, while the held-out loss falls. Returns the best train and that loss."""
    sites = [site[..., : sample.fitted] for site in sample.sites]
    best, least, loss, work = train, _loss(sample, objective, train), np.inf, 0.0
    widest = max(map(len, sites))
    for bond in BONDS:
        before = least
        if bond > BONDS[0] and (bond + 1) ** 2 * widest > min(MOST_WEIGHTS, sample.fitted / PAIRS_PER_WEIGHT):
            break
        for _ in range(MOST_ROUNDS):
            values, earlier = train.values(sites)[0], least
            for variable in _recruits(sample, objective, train, values):
                place = int(np.searchsorted(np.sort(train.variables), variable))
                train = train.including(variable, len(sites[variable]), place)
            weights = (bond + 1) ** 2 * widest
            work += 2 * len(train.cores) * weights * (weights + FEATURE_COST) * sample.fitted
            if work > (WORK_BEHIND if least > rival else WORK_AHEAD) and np.isfinite(loss):
                return best, least
            penalty = LENIENCE * _penalty(sample, objective, values)
            train, _ = swept(train, sites, objective, bond, penalty, rng)
            train, loss = swept(train.reversed(), sites, objective, bond, penalty)
            train = train.reversed()
            if (held := _loss(sample, objective, train)) < least:
                best, least = train, held
            if least <= objective.floor:
                return best, least
            if least > (1 - PROGRESS) * earlier:
                break
        if bond > BONDS[0] and least > (1 - PROGRESS) * before:
            break
    return best, least
