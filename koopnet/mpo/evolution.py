"""exp(tL) on distributions and exp(tLᵀ) on observables, with bounded bonds."""

import contextlib
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from koopnet.api.generator import Generator
from koopnet.api.model import Model
from koopnet.api.records import trains_of
from koopnet.checks import finite_array
from koopnet.dictionary.product import Dictionary
from koopnet.errors import KoopnetError, listing, warn
from koopnet.koopman.reading.network import Trains
from koopnet.koopman.reading.operators import transposed
from koopnet.linalg import one_thread
from koopnet.mpo import closure, states
from koopnet.mpo.gauge import Gauge, centered, location, marginals
from koopnet.mpo.stepping import Path, by_generator, by_steps
from koopnet.tensors import mps
from koopnet.train.chains import Cores, operator_cores, state_cores
from koopnet.train.rounding import Limits

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductOperator, MatrixProductState

# Truncation errors worth a warning. In a distribution's centred norm a whole variance is about 0.001.
NOTABLE_FOR_OBSERVABLES = 1e-3
NOTABLE_FOR_DISTRIBUTIONS = 1e-4
# On Lorenz-96, variances are wrong by about 1% where the cruder run disagrees by this much.
NOTABLE_DISAGREEMENT = 0.02
# The cruder run halves the bond, but not below this.
LEAST_CRUDE_BOND = 16
REMEDY = "Evolve for a shorter time, or raise the dictionary's degree and max_bond."


@dataclass(frozen=True, eq=False)
class Evolution:
    """A state at several times. Each attribute has one entry for each time.

    Attributes:
        times: as they were asked for.
        states: the MPS.
        bond_sizes: its largest bond.
        truncation_errors: the sum of the relative errors made so far by cutting bonds and series.
        closure_errors: how far a distribution's means and variances are from those of a cruder run, with one degree
            less and half the bond. It is a rough measure of their error. None where there is no cruder run.
    """

    times: np.ndarray
    states: "tuple[MatrixProductState, ...]"
    bond_sizes: np.ndarray
    truncation_errors: np.ndarray
    closure_errors: np.ndarray | None

    def __repr__(self) -> str:
        closed = "" if self.closure_errors is None else f", closure error {self.closure_errors[-1]:.1e}"
        return (
            f"Evolution to t = {self.times[-1]:.6g} in {len(self.times)} states: bonds up to {self.bond_sizes.max()}, "
            f"truncation error {self.truncation_errors[-1]:.1e}{closed}"
        )


def evolve_distribution(
    operator: "Model | MatrixProductOperator | Generator",
    dictionary: Dictionary,
    distribution: "MatrixProductState",
    t: ArrayLike,
    *,
    max_bond: int | None = states.DEFAULT_BOND,
    cutoff: float = states.DEFAULT_CUTOFF,
) -> Evolution:
    """The moments exp(tL) m of a distribution. Truncation keeps its means first, then its covariances, and so on.

    Args:
        operator: L, as an MPO or a `Generator`; or a `Model`. Its Liouvillian is closed by dropping high powers of
            the distance from the moving mean, which holds far longer than dropping powers of x as its MPO does.
        dictionary: that of L, with its names in the order of the sites.
        distribution: at time zero, from `point`, `gaussian` or `samples`.
        t: a time, or several that lead away from zero.
        max_bond: the largest bond.
        cutoff: the relative error allowed in each cut of a bond or of the Taylor series.
    """
    start = states.distribution_cores(states.checked_dictionary(dictionary), distribution)
    times, limits, gaps = _times(t), Limits(max_bond, cutoff), None
    with one_thread():
        if isinstance(operator, Generator):
            parts = _trains(operator, dictionary)
            path = list(by_generator(parts, start, times, limits, lambda cores: centered(dictionary, _means(cores))))
        else:
            source = operator if isinstance(operator, Model) else _real(operator, dictionary)
            path = list(_moments(source, dictionary, start, times, limits))
            gaps = _closure_errors(source, dictionary, start, times, limits, [cores for cores, _ in path])
    for k, (time, (cores, _)) in enumerate(zip(times, path, strict=True)):
        if names := closure.negative_variances(dictionary, _means(start), _means(cores)):
            warn(f"the closure has failed by t = {time:.6g}: the variance of {listing(names)} is negative. {REMEDY}")
            break
        if gaps is not None and gaps[k] > NOTABLE_DISAGREEMENT:
            hint = "" if isinstance(operator, Model) else " A Model, passed in place of its MPO, is closed far better."
            warn(
                f"the closure may not hold from t = {time:.6g}: with one degree less, the means or variances change "
                f"by {gaps[k]:.2g} of the spread. {REMEDY}{hint}"
            )
            break
    return _evolution(times, path, gaps, NOTABLE_FOR_DISTRIBUTIONS)


def evolve_observable(
    operator: "Model | MatrixProductOperator | Generator",
    dictionary: Dictionary,
    observable: "MatrixProductState",
    t: ArrayLike,
    *,
    around: "MatrixProductState | None" = None,
    max_bond: int | None = states.DEFAULT_BOND,
    cutoff: float = states.DEFAULT_CUTOFF,
) -> Evolution:
    """The coefficients exp(tLᵀ) c of an observable: its value a time t later, as a function of the state now.

    Truncation keeps the function accurate where the distribution `around` lies, and a `Model` is closed about its
    mean. By default the largest coefficients are kept, which suits variables of order one near the origin.
    The other arguments are those of `evolve_distribution`.
    """
    start = state_cores(observable, "observable", states.checked_dictionary(dictionary).shape)
    times, limits, wide = _times(t), Limits(max_bond, cutoff), dictionary
    matrix: Cores = []
    if isinstance(operator, Model):
        matrix, wide = closure.whole_rows(operator, dictionary)
    elif not isinstance(operator, Generator):
        matrix = _cores(operator, dictionary)
    gauge = Gauge.plain(wide)
    if around is not None:
        means = _means(states.distribution_cores(dictionary, around, "around"))
        gauge = centered(dictionary, means, spreads=1.0, wide=wide).dual()
    if isinstance(operator, Generator):
        path = by_generator(transposed(_trains(operator, dictionary)), start, times, limits, lambda _: gauge)
    else:
        path = by_steps([core.swapaxes(1, 2) for core in matrix], start, times, limits, lambda *_: gauge)
    with one_thread():
        return _evolution(times, list(path), None, NOTABLE_FOR_OBSERVABLES)


def _times(t: ArrayLike) -> np.ndarray:
    times = np.array(finite_array(t, "t"), ndmin=1)
    if times.ndim != 1 or not times.size or (np.diff(times, prepend=0.0) * (np.sign(times[-1]) or 1.0) < 0).any():
        raise KoopnetError("t must be a time, or a 1-D array of times that lead away from zero in order")
    return times


def _trains(generator: Generator, dictionary: Dictionary) -> Trains:
    if dictionary != generator.dictionary:
        raise KoopnetError(f"the generator was estimated on {generator.dictionary}. Pass generator.dictionary.")
    return trains_of(generator)


def _cores(operator: "MatrixProductOperator", dictionary: Dictionary) -> Cores:
    """A Liouvillian knows its dictionary; of any other MPO, only the sizes can be checked."""
    matrix, own = operator_cores(operator, "operator", dictionary.shape), getattr(operator, "dictionary", dictionary)
    moved = any(a != b and a in dictionary.names for a, b in zip(own.names, dictionary.names, strict=True))
    if moved or str(own.bases) != str(dictionary.bases):  # as text, since the user's functions may be made twice
        raise KoopnetError(
            f"the operator was built on {own}. Build the states on "
            "operator.dictionary and pass that, or pass the model itself."
        )
    return matrix


def _real(operator: "MatrixProductOperator", dictionary: Dictionary) -> Cores:
    matrix = _cores(operator, dictionary)
    if any(np.iscomplexobj(core) for core in matrix):
        raise KoopnetError("the operator is complex, and the moments of a distribution are real")
    return matrix


def _means(cores: Cores) -> list[np.ndarray]:
    with np.errstate(all="ignore"):
        means = marginals(cores)
        if not (means[0][0] > 0 and all(np.isfinite(mean**2).all() for mean in means)):
            raise KoopnetError(f"the closure has failed: the moments grew until their total mass was lost. {REMEDY}")
    return [mean / mean[0] for mean in means]


def _moments(source: Model | Cores, dictionary: Dictionary, start: Cores, times: np.ndarray, limits: Limits) -> Path:
    matrix, wide = closure.whole_rows(source, dictionary) if isinstance(source, Model) else (source, dictionary)
    order = closure.exact_order(source, dictionary) if isinstance(source, Model) else None

    def gauge_for(cores: Cores, step: float) -> Gauge:
        return centered(dictionary, _means(cores), least=_travel(matrix, dictionary, cores, step), wide=wide)

    return by_steps(matrix, start, times, limits, gauge_for, order)


def _travel(matrix: Cores, dictionary: Dictionary, cores: Cores, step: float) -> np.ndarray:
    """How far each variable moves or spreads in a step, at its present pace."""
    matrix = [w[:, : core.shape[1], : core.shape[1]] for w, core in zip(matrix, cores, strict=True)]
    rights = [np.ones((1, 1))]
    for w, core in zip(matrix[:0:-1], cores[:0:-1], strict=True):
        rights.append(np.tensordot(w[:, 0], core @ rights[-1].T, ((1, 2), (1, 2))))
    left, rates = np.ones((1, 1)), []
    for w, core, right in zip(matrix, cores, reversed(rights), strict=True):
        block = np.tensordot(w, np.tensordot(left, core, 1), ((0, 2), (0, 1)))
        left = block[0]
        rates.append(np.tensordot(block, right, 2))
    means, mass = _means(cores), marginals(cores)[0][0]
    (centers, before), (moved, after) = (
        location(dictionary, [mean + time * rate / mass for mean, rate in zip(means, rates, strict=True)])
        for time in (0.0, step)
    )
    return np.maximum(np.abs(moved - centers), np.sqrt(np.abs(after - before)))


def _closure_errors(
    source: Model | Cores, dictionary: Dictionary, start: Cores, times: np.ndarray, limits: Limits, found: list[Cores]
) -> np.ndarray | None:
    crude, kept = closure.cruder(dictionary)
    if crude.shape == dictionary.shape:
        return None
    if not isinstance(source, Model):
        source = [core[:, indices][:, :, indices] for core, indices in zip(source, kept, strict=True)]
    bond = limits.max_bond and max(limits.max_bond // 2, min(limits.max_bond, LEAST_CRUDE_BOND))
    first = [core[:, indices] for core, indices in zip(start, kept, strict=True)]
    gaps = np.full(len(times), np.inf)
    with contextlib.suppress(KoopnetError):  # where the cruder run fails, the disagreement is infinite
        for k, (cores, _) in enumerate(_moments(source, crude, first, times, Limits(bond, limits.cutoff))):
            gaps[k] = closure.disagreement(dictionary, _means(start), _means(found[k]), _means(cores))
    return gaps


def _evolution(
    times: np.ndarray, path: list[tuple[Cores, float]], gaps: np.ndarray | None, notable: float
) -> Evolution:
    errors = np.array([error for _, error in path])
    if errors.max() > notable:
        warn(
            f"the truncation error passes {notable:g} by t = {times[np.argmax(errors > notable)]:.6g}, "
            f"and reaches {errors.max():.2g}. Raise max_bond, lower cutoff, or evolve for a shorter time."
        )
    bonds = np.array([max(map(len, cores)) for cores, _ in path])
    return Evolution(times, tuple(mps(cores) for cores, _ in path), bonds, errors, gaps)
