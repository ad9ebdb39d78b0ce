"""`fit` as a scikit-learn estimator."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from koopnet.api.fit import fit
from koopnet.checks import labels
from koopnet.data.runs import normalize
from koopnet.dictionary.product import DictionaryLike
from koopnet.dictionary.terms import Equations
from koopnet.errors import require
from koopnet.identify.request.knowledge import TermLists
from koopnet.naming import bare_names, says_time
from koopnet.readers.frames import is_frame
from koopnet.readers.table import Table

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator
else:
    BaseEstimator = require("sklearn.base", "sklearn").BaseEstimator


class _Default(float):
    """What pickles of earlier versions hold for a `dt` that was not passed."""


# The rare type marks a `dt` that was not passed. It survives `clone` and pickling, and scikit-learn accepts it.
UNIT_STEP: Any = np.longdouble(1)


class Estimator(BaseEstimator):
    """Sparse equations for scikit-learn's `clone` and searches. Needs the `sklearn` extra.

    `dt` is the sampling interval. Left out, it is taken from a data frame's column or index of times, and is
    otherwise 1. The other parameters are those of `koopnet.fit`. Pass the snapshots as X and their successors as y,
    so that any split of the rows is valid. Without y, X is one run or a list of runs, as hidden states need.
    After `fit`, the `Model` is `model_`, and `dt_` is the step of `predict`, in the model's unit of time.
    """

    def __init__(
        self,
        dt: float = UNIT_STEP,
        *,
        dictionary: DictionaryLike | None = None,
        names: Sequence[str] | None = None,
        fixed: Equations | None = None,
        allow: TermLists | None = None,
        forbid: TermLists | None = None,
        threshold: float | None = None,
        max_terms: int | None = None,
        hidden: int | None = None,
        equations: str | None = None,
    ) -> None:
        self.dt = dt
        self.dictionary = dictionary
        self.names = names
        self.fixed = fixed
        self.allow = allow
        self.forbid = forbid
        self.threshold = threshold
        self.max_terms = max_terms
        self.hidden = hidden
        self.equations = equations

    def fit(self, X: Any, y: Any = None) -> "Estimator":
        keywords = self.get_params(deep=False)
        del keywords["dt"]
        t = self._times(X, y, None)
        X, y = (X, y) if y is None and t is None else (_untimed(X), _untimed(y))
        self.model_ = fit(X, t, y=y, **keywords)
        self.n_features_in_ = len(self.model_.names)
        self.dt_ = self.dt
        if self._step is None:
            runs = normalize(X, t, y=y, missing=True).runs
            self.dt_ = float(_commonest(np.concatenate([run.intervals() for run in runs])))
        return self

    def predict(self, X: Any, *, time: Any = None) -> np.ndarray:
        """The successor of each row of X. Equations that depend on time need each row's `time`."""
        self._check_fitted()
        return self.model_.predict(_untimed(X), self.dt_ if self._step is None else self._step, time=time)

    def score(self, X: Any, y: Any = None) -> float:
        """R² of the predicted change over a step."""
        self._check_fitted()
        unknown = self._step is None and self.model_.time_unit is None and _time_column(X) is None
        t = self.dt_ if unknown else self._times(X, y, self.dt_)
        return self.model_.score(X, None) if t is None else self.model_.score(_untimed(X), t, y=_untimed(y))

    @property
    def _step(self) -> float | None:
        return None if isinstance(self.dt, _Default | np.longdouble) and self.dt == 1 else self.dt

    def _times(self, X: Any, y: Any, fitted: float | None) -> Any:
        """What to pass as t. None leaves it to the data; `fitted` is the step of an earlier fit."""
        if self._step is not None:
            return self._step
        if y is None and (isinstance(X, Table) or _clock(X[0] if isinstance(X, list) and X else X) is not None):
            return None
        if (starts := _clock(X)) is None:
            return fitted or 1.0
        ends = _clock(y)
        if ends is not None and len(ends) == len(starts) and (ends > starts).all():
            return ends - starts
        # y is a shifted copy or an array, and a split may have left out any of the rows.
        return fitted or (_commonest(steps) if len(steps := np.diff(np.unique(starts))) else 1.0)

    def _check_fitted(self) -> None:
        require("sklearn.utils.validation", "sklearn").check_is_fitted(self, "model_")


def _time_column(frame: Any) -> Any:
    """The label of a pandas frame's numeric column of times, if it has one beside its variables."""
    given = labels(frame) if is_frame(frame) and hasattr(frame, "iloc") and len(frame.shape) == 2 else []
    timed = (own for own in given if says_time(bare_names([own])[0][0]) and frame[own].dtype.kind in "iuf")
    return next(timed, None) if len(given) > 1 else None


def _untimed(frame: Any) -> Any:
    return frame if (column := _time_column(frame)) is None else frame.drop(columns=column)


def _clock(frame: Any) -> np.ndarray | None:
    """A pandas frame's column of times, or its index if that holds dates or durations."""
    if (column := _time_column(frame)) is not None:
        return frame[column].to_numpy()
    index: Any = frame.index if is_frame(frame) and hasattr(frame, "iloc") else None
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    return index.values if index is not None and index.dtype.kind in "mM" else None


def _commonest(steps: np.ndarray) -> Any:
    """The value that most steps have; their median if none repeats."""
    steps = np.array([float(f"{step:.12g}") for step in steps]) if steps.dtype.kind == "f" else steps
    values, counts = np.unique(steps, return_counts=True)
    return values[counts.argmax() if counts.max() > 1 else len(values) // 2]
