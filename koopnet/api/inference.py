"""The part of `Model` that a paper quotes: constants with their errors and intervals, likelihoods, and bands."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from koopnet.checks import finite_number
from koopnet.data.times import in_unit
from koopnet.errors import KoopnetError, listing, warn
from koopnet.fitted.bands import bands, student
from koopnet.fitted.result import Evidence, Result
from koopnet.fitted.running import Runner
from koopnet.linalg import one_thread
from koopnet.memory import reserve

if TYPE_CHECKING:
    from pandas import DataFrame


class Inference:
    """The statistical methods of `Model`."""

    _result: Result

    @cached_property
    def _runner(self) -> Runner:
        return Runner(self._result)

    def parameters(self) -> dict[str, float]:
        """{name: value} of the unknowns in your own formula, and of the constants that the search put inside terms."""
        return {each.name: each.value for each in self._result.parameters}

    def parameter_errors(self) -> dict[str, float]:
        """The standard error of each of `parameters`, given that the equations have the right form."""
        return {each.name: each.error for each in self._result.parameters}

    def covariance(self) -> "DataFrame":
        """The covariance of the fitted weights and constants, labelled as in "x*y in z'" and as in `parameters`.

        An estimate that the data do not determine has an infinite variance, and NaN in the rest of its row and column.
        """
        from pandas import DataFrame

        if (parametric := self._result.parametric) is None:
            raise KoopnetError("this model has no covariance: it was written down, or saved by an earlier version")
        fitted = np.flatnonzero((parametric.errors > 0) & np.not_equal(parametric.labels, ""))
        reserve(len(fitted) ** 2, "the covariance", "Use standard_errors() instead.")
        spread, unknown = parametric.spread[fitted], parametric.undetermined[fitted]
        matrix = np.where(unknown | unknown[:, None], np.nan, spread @ spread.T)
        matrix[unknown, unknown] = np.inf
        labels = np.array(parametric.labels, dtype=object)[fitted]
        return DataFrame(matrix, labels, labels)

    @property
    def _evidence(self) -> Evidence:
        if self._result.evidence is None:
            raise KoopnetError(
                "this model has no likelihood: it was written down, is a random process, has too many variables, "
                "or was saved by an earlier version"
            )
        return self._result.evidence

    @property
    def log_likelihood(self) -> float:
        """The natural logarithm of the density of the fitted data at the best values, with all its constants."""
        return self._evidence.log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 k − 2 `log_likelihood`. k counts the estimated first values and variances too."""
        return 2 * self._evidence.parameters - 2 * self.log_likelihood

    @cached_property
    def _profiles(self) -> dict[float, dict[str, tuple[float, float]]]:
        return {}

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """{name: (low, high)}: a confidence interval for each of `parameters`. An open end is infinite.

        For a formula that was fitted without process error they come from the profile likelihood. Any other fit has
        symmetric ones from the standard errors, for the weights too, which are labelled as in `covariance`.
        """
        result, level = self._result, _level(level)
        if level not in self._profiles and (estimates := result.estimates) is not None:
            with one_thread():
                ends = estimates.intervals(level).tolist()
            self._profiles[level] = dict(zip(estimates.quantities, map(tuple, ends), strict=True))
        if result.errors is None:
            raise KoopnetError("these equations were written down, not fitted to data, so they have no intervals")
        found = {each.name: (each.value, each.error) for each in result.parameters}
        if (parametric := result.parametric) is not None:
            weights = zip(parametric.labels, parametric.equations.entries().values(), parametric.errors, strict=False)
            found |= {label: (weight, float(error)) for label, weight, error in weights if error}
        reach = student(result, level)
        symmetric = {name: (value - reach * error, value + reach * error) for name, (value, error) in found.items()}
        return symmetric | self._profiles.get(level, {})

    def bands(
        self, past: ArrayLike | None, t: ArrayLike, u: Any = None, level: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray]:
        """(low, high): limits about `forecast`, which hold the noiseless course at each time with this probability.

        They allow for the errors of the constants, of the state that `past` implies, and for any process error.
        """
        times = in_unit(t, self._result.time_unit)
        if times.ndim != 1 or (np.diff(times) < 0).any():
            raise KoopnetError("t must be a 1-D array of rising times, for the rows of past and those to forecast")
        self._runner.check_clock(t)
        low, high = bands(self._runner, past, times, u, _level(level))
        return low[:, self._result.measured], high[:, self._result.measured]


def _level(level: float) -> float:
    if not 0 < finite_number(level, "level") < 1:
        raise KoopnetError(f"level is a probability between 0 and 1, such as 0.95, and not {level!r}")
    return float(level)


def compare(models: Mapping[str, Inference] | Sequence[Inference]) -> "DataFrame":
    """A table of several fits of the same data, with the best by Akaike's criterion first.

    `aicc` is that criterion corrected for a small sample, `delta` is its distance from the best, and `weight` is
    Akaike's weight. Pass a list, or a dict whose keys name the rows.
    """
    from pandas import DataFrame

    named = dict(enumerate(models)) if isinstance(models, Sequence) else models
    if not isinstance(named, Mapping) or not named or not all(isinstance(own, Inference) for own in named.values()):
        raise KoopnetError('compare takes fitted models, as in compare({"one pool": first, "two pools": second})')
    if len({(own._evidence.values, own._result.names) for own in named.values()}) > 1:
        counts = listing(f"{own._evidence.values} of {listing(own._result.names)}" for own in named.values())
        warn(f"likelihoods compare only on the same data, and these fits used different values: {counts}")
    rows = {}
    for name, model in named.items():
        (likelihood, k, n), verdict = model._evidence, model._result.verdict
        corrected = model.aic + 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else np.inf
        rows[name] = k, likelihood, model.aic, corrected, k * np.log(n) - 2 * likelihood, verdict and verdict.word
    table = DataFrame.from_dict(
        rows, "index", columns=["parameters", "log_likelihood", "aic", "aicc", "bic", "verdict"]
    )
    ranked = table["aicc"] if np.isfinite(table["aicc"]).any() else table["aic"]
    table.insert(5, "delta", ranked - ranked.min())
    table.insert(6, "weight", np.exp(-table["delta"] / 2) / np.exp(-table["delta"] / 2).sum())
    return table.sort_values("delta", kind="stable")
