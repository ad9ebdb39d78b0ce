"""The best parameters of an experiment, with their covariance and the intervals of the profile likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from koopnet.dictionary.expressions import Expression, constant, derivative
from koopnet.experiments.descent import Trials, descended
from koopnet.experiments.experiment import FINAL, Experiment
from koopnet.experiments.noise import Weighted
from koopnet.linalg import upper

# A direction is flat if its singular value is below `DEPENDENT`, and if noise of `LEAST_NOISE` of the spread would
# move a parameter along it by more than `FAR` times its size. The first alone also holds for data far from zero.
DEPENDENT, LEAST_NOISE, FAR = 1e-6, 1e-3, 10.0
# A quantity changes along a flat direction if it does so by this share of the parameter that changes most.
APART = 1e-3
# A valley is narrow if a parameter's error is this many times what it would be if the others were known.
NARROW = 1e3
# A value is clearly ruled out beyond this quantile, which is three standard deviations of a normal law.
CLEARLY = 0.99865
# An interval is open if it goes on beyond this many times the size of the quantity and of its standard error.
OPEN = 1e3
# The ends of an interval are looked for in at most so many steps, and to this share of the threshold.
PROFILE_STEPS, CLOSE = 30, 0.01


class Linear(NamedTuple):
    """The least-squares problem at the best parameters."""

    weighted: Weighted
    basis: np.ndarray  # (n, rank): orthonormal columns that span what the parameters can change
    root: np.ndarray  # (P, rank): the change in the parameters for each of those columns
    flat: np.ndarray  # (P, P − rank): the directions that the data do not determine
    norms: np.ndarray  # (P,): of the columns of the Jacobian
    late: np.ndarray  # (dead times, rank): the rows of `root` for the dead times that are not zero

    @property
    def timely(self) -> np.ndarray:
        """The orthonormal combinations of the columns of `root` that leave the dead times as they are."""
        return scipy.linalg.null_space(self.late) if self.late.size else np.eye(self.root.shape[1])


@dataclass(frozen=True, eq=False)
class Estimates:
    """The `values` of an experiment's parameters. `inflation` multiplies their variances, for correlated residuals.

    A quantity is an expression in which constant p is parameter p.
    """

    experiment: Experiment
    values: np.ndarray
    units: np.ndarray
    inflation: float = 1.0

    @cached_property
    def states(self) -> np.ndarray:
        return self.experiment.states(self.values)

    @cached_property
    def linear(self) -> Linear:
        experiment, count = self.experiment, len(self.values)
        with np.errstate(all="ignore"):
            weighted, by = experiment.weighted(self.values[None], FINAL)
        rows = np.nan_to_num(experiment.by_parameter(by, experiment.run[experiment.seen[0]])[0], posinf=0, neginf=0)
        late = [k for k, how in enumerate(experiment.how) if how.dead_time]
        rows = np.hstack([rows, np.nan_to_num(experiment.by_dead_time(self.values, late) * weighted.slopes.T)])
        rows = np.vstack([rows, np.zeros((max(rows.shape[1] - len(rows), 0), rows.shape[1]))])
        sizes = np.append(np.hypot(self.values, self.units), [experiment.how[k].dead_time for k in late])
        norms = np.maximum(np.linalg.norm(rows, axis=0), 1e-30 / sizes)
        left, singular, right = np.linalg.svd(rows / norms, full_matrices=False)
        directions = right.T / norms[:, None]
        reach = np.abs(directions / sizes[:, None]).max(axis=0, initial=0.0)
        noise = max(1.0, LEAST_NOISE / float(np.sqrt(weighted.variances.max())))
        flat = (singular < DEPENDENT) & (noise * reach > FAR * singular)
        root = directions[:, ~flat] / singular[~flat]
        own = root[:count], directions[:count, flat] / reach[flat], norms[:count], root[count:]
        return Linear(weighted, left[: by.shape[1], ~flat], *own)

    @property
    def deviance(self) -> float:
        return float(self.linear.weighted.deviance[0])

    @cached_property
    def freedoms(self) -> np.ndarray:
        """For each group of values that share a variance, their number less what the parameters have used up."""
        noise = self.experiment.noise
        return (~noise.censored - np.sum(self.linear.basis**2, axis=1)) @ noise.members

    @cached_property
    def corrections(self) -> np.ndarray:
        """For each group, the factor that turns the likeliest variance into the unbiased one."""
        noise = self.experiment.noise
        return np.where(noise.known, 1.0, np.maximum(~noise.censored @ noise.members, 1) / self.freedoms.clip(1e-3))

    @cached_property
    def levels(self) -> np.ndarray:
        """For each state, the standard deviation of its noise under its law: for relative noise, of the logarithm."""
        noise, columns, count = self.experiment.noise, self.experiment.seen[1], len(self.experiment.laws)
        variances = (self.linear.weighted.variances[0] * self.corrections)[noise.group] * noise.unit**2
        return np.sqrt(np.bincount(columns, variances, count) / np.bincount(columns, minlength=count).clip(1))

    @cached_property
    def _scatter(self) -> np.ndarray:
        basis = self.linear.basis * np.sqrt(self.inflation * self.corrections[self.experiment.noise.group])[:, None]
        return upper(basis).T

    @cached_property
    def spread(self) -> np.ndarray:
        """A square root S of the covariance S Sᵀ of the parameters, leaving out the flat directions."""
        return self.linear.root @ self._scatter

    @property
    def dead_time_errors(self) -> np.ndarray:
        return np.linalg.norm(self.linear.late @ self._scatter, axis=1)

    def freedom(self, gradients: np.ndarray) -> np.ndarray:
        """Return the degrees of freedom of quantities with these gradients, by Satterthwaite's approximation."""
        noise, linear = self.experiment.noise, self.linear
        roots = (upper(linear.basis[own > 0]) for own in noise.members.T)
        parts = np.column_stack([np.sum((gradients @ linear.root @ own.T) ** 2, axis=1) for own in roots])
        parts = parts * self.corrections + 1e-300
        shares = parts / parts.sum(axis=1, keepdims=True)
        freedoms = np.where(noise.known, np.inf, (self.freedoms / self.inflation).clip(1.0))
        return 1 / np.maximum(np.sum(shares**2 / freedoms, axis=1), 1e-9)

    def errors(self, gradients: np.ndarray) -> np.ndarray:
        """Return the standard errors of quantities with these gradients: infinite if a flat direction moves one."""
        sizes = np.abs(gradients * np.hypot(self.values, self.units)).max(axis=1, initial=0.0)
        moving = (np.abs(gradients @ self.linear.flat) > APART * sizes[:, None]).any(axis=1)
        exhausted = bool((self.freedoms < 0.5)[~self.experiment.noise.known].any())
        return np.where(moving | (exhausted & (sizes > 0)), np.inf, np.linalg.norm(gradients @ self.spread, axis=1))

    def measured(self, quantities: Sequence[Expression]) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of quantities and their standard errors, which are infinite where they are not determined.

        That includes a constant with a bound at zero that lies in a long and narrow valley, as two large rates do
        that nearly cancel, unless the bound is clearly ruled out. Only the noise then sets its order of magnitude.
        """
        values, gradients = evaluated(quantities, np.tile(self.values, (len(quantities), 1)))
        errors, linear, unit = self.errors(gradients), self.linear, np.eye(len(self.values))
        reach = scipy.special.stdtrit(self.freedom(unit), CLEARLY) * np.linalg.norm(self.spread, axis=1)
        narrow = np.linalg.norm(linear.root, axis=1) * linear.norms > NARROW
        for p in np.flatnonzero(narrow & (self.experiment.bounds[0] == 0) & (self.values < reach)):
            along = self.spread @ self.spread[p] / (self.spread[p] @ self.spread[p])
            moved = evaluated(quantities, np.tile(self.values - 0.999 * self.values[p] * along, (len(values), 1)))[0]
            errors[~(np.abs(moved - values) <= 0.9 * np.abs(values))] = np.inf
        return values, errors

    @cached_property
    def parameter_errors(self) -> np.ndarray:
        return self.measured([constant(p) for p in range(len(self.values))])[1]

    @cached_property
    def quantities(self) -> dict[str, Expression]:
        """The formula's unknowns and the quantities that it derives from them, by name."""
        experiment, formula = self.experiment, self.experiment.formula
        named = np.flatnonzero(experiment.constant_of < len(formula.unknowns)).tolist()
        found = {experiment.names[p]: constant(p) for p in named}
        for name, expression in formula.derived.items():
            each = any(formula.unknowns[k].each for k in expression.constants)
            for r, index in enumerate(experiment.index[: None if each else 1].tolist()):
                found[name + f"[{r + 1}]" * each] = expression.renumbered(index)
        return found

    def intervals(self, level: float) -> np.ndarray:
        """Return (quantities, 2): the ends of the range in which the profile likelihood stays above its threshold.

        For a single unknown variance the threshold is that of the F test (Bates and Watts), which is exact for a
        linear model however few the values are. An end is infinite where the likelihood never falls that far.
        """
        quantities = list(self.quantities.values()) * 2
        centres, gradients = evaluated(quantities, np.tile(self.values, (len(quantities), 1)))
        errors, freedom = self.errors(gradients), self.freedom(gradients)
        student = scipy.special.stdtrit(freedom, (1 + level) / 2)
        # The profile holds the dead times still, and the ratio of variances makes up for that and for the rest.
        naive = np.sum((gradients @ self.linear.root @ self.linear.timely) ** 2, axis=1) + 1e-300
        ratio = np.where(np.isfinite(errors), errors**2 / naive, self.inflation * self.corrections.max())
        values = freedom * self.inflation
        thresholds = np.sqrt(ratio * values * np.log1p(student**2 / values))
        sizes = np.abs(gradients * np.hypot(self.values, self.units)).max(axis=1, initial=0.0)
        sides = np.repeat([-1.0, 1.0], len(quantities) // 2)
        with np.errstate(all="ignore"):
            reach = self._profiled(quantities, centres, sides, np.fmin(student * errors, sizes), thresholds, sizes)
        return (centres + sides * reach).reshape(2, -1).T

    def _profiled(
        self,
        quantities: list[Expression],
        centres: np.ndarray,
        sides: np.ndarray,
        distances: np.ndarray,
        thresholds: np.ndarray,
        sizes: np.ndarray,
    ) -> np.ndarray:
        """Find how far each quantity can go to one side before the root of the gain in deviance reaches a threshold.

        A stiff spring holds the quantity at a trial distance while the rest is refitted, and the secant rule gives the
        next distance. `inner` and `outer` have the distance and the root on either side of the threshold.
        """
        count, precision = len(quantities), FINAL._replace(tolerance=100 * FINAL.tolerance, negligible=1e-3)
        least = self.experiment.weighted(self.values[None], precision, slopes=False)[0].deviance[0]
        starts, found = np.tile(self.values, (count, 1)), np.where(distances > 0, np.nan, 0.0)
        inner, outer = np.zeros((2, count)), np.full((2, count), np.inf)
        for _ in range(PROFILE_STEPS):
            if not len(which := np.flatnonzero(np.isnan(found))):
                break
            spring = _Spring(
                [quantities[k] for k in which], (centres + sides * distances)[which], 0.02 * distances[which]
            )
            trials = Trials(starts[which], np.tile(self.units, (len(which), 1)), np.zeros(len(which)))
            trials = descended(self.experiment, trials, precision, 60, penalty=spring)[0]
            stretch = spring(trials.values, np.arange(len(which)))[:, -1]
            reached = distances[which] - sides[which] * stretch * spring.widths
            roots = np.sqrt(np.maximum(trials.deviance - stretch**2 - least, 0.0))
            for k, distance, root, values in zip(which, reached, roots, trials.values, strict=True):
                pulled = distance > inner[0, k] + 0.5 * (distances[k] - inner[0, k]) or distance > 0.99 * distances[k]
                if abs(root / thresholds[k] - 1) < CLOSE:
                    found[k] = distance * thresholds[k] / root
                elif root < thresholds[k] and not pulled:  # a bound holds it, or the equations are not defined beyond
                    found[k] = max(distance, inner[0, k])
                elif root < thresholds[k]:
                    inner[:, k], starts[k] = (distance, root), values
                else:
                    outer[:, k] = (distance, root) if np.isfinite(root) else (distances[k], np.inf)
            share = np.clip((thresholds - inner[1]) / (outer[1] - inner[1]), 0.1, 0.9)
            between = inner[0] + share * (outer[0] - inner[0])
            distances = np.where(np.isinf(outer[0]), inner[0] * np.minimum(thresholds / inner[1] * 1.02, 4.0), between)
            found = np.where(np.isnan(found) & (inner[0] > OPEN * sizes), np.inf, found)
            found = np.where(np.isnan(found) & (inner[0] > (1 - CLOSE) * outer[0]), outer[0], found)
        return np.where(np.isnan(found), outer[0], found)


@dataclass(frozen=True, eq=False)
class _Spring:
    """The `Penalty` that holds each trial's quantity near its target."""

    quantities: list[Expression]
    targets: np.ndarray
    widths: np.ndarray

    def __call__(self, values: np.ndarray, which: np.ndarray) -> np.ndarray:
        found, gradients = evaluated([self.quantities[k] for k in which], values)
        return np.column_stack([gradients, self.targets[which] - found]) / self.widths[which, None]


def evaluated(quantities: Sequence[Expression], values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each quantity at its own row of parameters, and its gradient there."""
    found, gradients, nowhere = np.zeros(len(quantities)), np.zeros(values.shape), np.zeros((1, 0))
    for k, (quantity, row) in enumerate(zip(quantities, values, strict=True)):
        if quantity.kind == "constant":
            found[k], gradients[k, quantity.index] = row[quantity.index], 1.0
            continue
        found[k] = quantity(nowhere, row)[0]
        for p in quantity.constants:
            gradients[k, p] = derivative(quantity, constant(p))(nowhere, row)[0]
    return found, gradients
