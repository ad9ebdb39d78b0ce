"""`fit` as a scikit-learn estimator."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from koopnet.api.fit import fit
from koopnet.dictionary.product import DictionaryLike
from koopnet.dictionary.terms import Equations
from koopnet.errors import require
from koopnet.identify.prior import TermLists

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator
else:
    BaseEstimator = require("sklearn.base", "sklearn").BaseEstimator


class Estimator(BaseEstimator):
    """Sparse equations for scikit-learn's `clone` and searches. Needs the `sklearn` extra.

    `dt` is the sampling interval, and the other parameters are those of `koopnet.fit`. Pass the snapshots as X and
    their successors as y, so that any split of the rows is valid. Without y, X is one run or a list of runs,
    as hidden states need. After `fit`, the `Model` is `model_`.
    """

    def __init__(
        self,
        dt: float = 1.0,
        *,
        dictionary: DictionaryLike | None = None,
        names: Sequence[str] | None = None,
        fixed: Equations | None = None,
        allow: TermLists | None = None,
        forbid: TermLists | None = None,
        threshold: float | None = None,
        max_terms: int | None = None,
        hidden: int | None = None,
        interpolation: str | None = None,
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
        self.interpolation = interpolation

    def fit(self, X: Any, y: Any = None) -> "Estimator":
        keywords = self.get_params(deep=False)
        self.model_ = fit(X, keywords.pop("dt"), y=y, **keywords)
        self.n_features_in_ = len(self.model_.names)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The successor of each row of X."""
        self._check_fitted()
        return self.model_.predict(X, self.dt)

    def score(self, X: Any, y: Any = None) -> float:
        """R² of the predicted change over a step."""
        self._check_fitted()
        return self.model_.score(X, self.dt, y=y)

    def _check_fitted(self) -> None:
        require("sklearn.utils.validation", "sklearn").check_is_fitted(self, "model_")
