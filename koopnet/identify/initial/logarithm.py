"""An initial estimate from the operator logarithm, which needs no path between the snapshots."""

import numpy as np

from koopnet.data.pairs import pairs_of
from koopnet.data.runs import normalize
from koopnet.dictionary.product import Dictionary
from koopnet.errors import KoopnetError
from koopnet.koopman.estimation.amuset import estimate
from koopnet.koopman.estimation.framing import FrameOptions
from koopnet.koopman.reading import queries
from koopnet.statespace.data.observations import Observations
from koopnet.statespace.model.parameters import Entries, Weight


def logarithm_start(data: Observations, dictionary: Dictionary, degree: int) -> Entries | None:
    """Estimate the weights from the generator on all terms up to `degree`. Return None if there is no generator."""
    steps, d = data.regressed_steps, data.states
    starts, ends = data.points[steps], data.points[steps + 1]
    ends[:, d:] = starts[:, d:]
    try:
        pairs = pairs_of(normalize(starts, data.durations[steps], y=ends, names=dictionary.names))
        found = estimate(pairs, dictionary, FrameOptions(keep_degree=degree), progress=False)
        rows = queries.row_vectors(found, queries.state_rows(found)[:d])[0]
    except KoopnetError:
        return None
    terms = found.frame.terms
    weights = rows @ found.log.center @ queries.column_vectors(found, terms)
    return {Weight(int(i), terms[k]): float(weights[i, k]) for i, k in np.argwhere(weights)}
