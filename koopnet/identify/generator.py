"""The generator's two parts in a fit: a start for the search, and `model.generator`."""

import numpy as np

from koopnet.data.pairs import pairs_of
from koopnet.data.runs import Runs, normalize
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import ATOM
from koopnet.dynamics.field import Field
from koopnet.errors import KoopnetError
from koopnet.identify.budget import WORK
from koopnet.identify.observations import Observations
from koopnet.identify.parameters import Entries
from koopnet.koopman import queries
from koopnet.koopman.amuset import Estimate, estimate
from koopnet.koopman.framing import DENSE_COPIES, FEW_VARIABLES, FrameOptions
from koopnet.koopman.screen import frame_terms, room
from koopnet.memory import exhaustion, size_text

# A fit builds no generator above this rank (1 GB) unasked, unless a few terms for each variable need it.
UNASKED_RANK, RANK_PER_VARIABLE = 2000, 5


def logarithm_start(data: Observations, dictionary: Dictionary, degree: int) -> Entries | None:
    """The state's rows of the generator on all terms up to `degree`, or None if there is no such generator."""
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
    return {(int(i), terms[k]): float(weights[i, k]) for i, k in np.argwhere(weights)}


def generator_for(runs: Runs, field: Field, options: FrameOptions, progress: bool | None) -> Estimate | str:
    """The generator of all the data, or why they give none.

    In many variables, where the quadratic terms are too many, the frame protects those of the equations instead.
    """
    dictionary = field.dictionary.with_atoms(())
    if runs.rates:
        return "it was fitted to derivatives, not to successors. If the rows are a run, use estimate_generator(x, t)."
    try:
        pairs = pairs_of(runs)
    except KoopnetError as error:
        return str(error)
    many = options.automatic and dictionary.count(2) > room(pairs) and len(dictionary.names) > FEW_VARIABLES
    if many and len(pairs) * len(field.terms) ** 2 > 100 * WORK:
        return f"the equations have {len(field.terms):,} distinct terms, too many for a generator that holds them all"
    own = [[field.terms[k] for k in np.flatnonzero(row) if ATOM not in dict(field.terms[k])] for row in field.weights]
    rank = len(dictionary.closure([*dictionary.up_to(1), *(term for terms in own for term in terms)])) if many else 0
    if rank > max(UNASKED_RANK, RANK_PER_VARIABLE * len(dictionary.names)):
        return (
            f"the terms of the equations and their divisors need a rank of {rank:,}, which takes "
            f"{size_text(8 * DENSE_COPIES * rank**2)}. Pass keep_degree= for a smaller one, or use estimate_generator."
        )
    try:
        terms = frame_terms(dictionary, own, room(pairs)) if many else None
        with exhaustion("its estimate", "Lower keep_degree or max_bond."):
            return estimate(pairs, dictionary, options, terms=terms, progress=progress)
    except KoopnetError as error:
        return str(error)
