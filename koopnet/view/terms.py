"""The few terms of a generator that are worth showing."""

from collections.abc import Sequence

import numpy as np

from koopnet.dictionary.terms import Term
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.koopman.reading import queries

# This many columns of L take a fraction of a second at any rank; a search of all n^d may take minutes.
MOST_COLUMNS = 3000


def low_terms(estimate: Estimate) -> list[Term]:
    """The terms that the frame protects or, if those are too few or too many, all of low degree beside them.

    Those of a local generator are the terms of its cones.
    """
    dictionary, degree = estimate.standard.dictionary, 1
    if estimate.local is not None:
        return dictionary.ordered(estimate.local.terms)
    if estimate.keep_degree and len(estimate.frame.terms) == estimate.frame.rank <= MOST_COLUMNS:
        return list(estimate.frame.terms)
    while degree < dictionary.top_degree and dictionary.count(degree + 1) <= MOST_COLUMNS:
        degree += 1
    return dictionary.ordered([*dictionary.up_to(degree), *estimate.frame.terms[:MOST_COLUMNS]])


def weights_and_shares(
    estimate: Estimate, rows: Sequence[Term], terms: Sequence[Term]
) -> tuple[np.ndarray, np.ndarray]:
    """A block of L, and how much each entry adds to its row on typical data, as a share of the row's largest.

    Bare weights would rank the terms by the user's units.
    """
    standard = estimate.standard
    weights = queries.entries(estimate, rows, terms)
    with np.errstate(all="ignore"):
        sizes = []
        for basis, shift, scale in zip(standard.dictionary.bases, standard.shift, standard.scale, strict=True):
            size = np.fmax.reduce(np.abs(basis(shift + scale * np.linspace(-1, 1, 9))), axis=1)
            sizes.append(np.where(np.isfinite(size) & (size > 0), size, 1.0))
        effects = np.nan_to_num(np.abs(weights) * [np.prod([sizes[v][i] for v, i in term]) for term in terms])
        return weights, np.nan_to_num(effects / effects.max(axis=1, keepdims=True))
