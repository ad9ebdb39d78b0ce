"""The reasons why a stage of the search may not apply to a candidate. Each is worded to follow "skipped, since"."""

from collections.abc import Callable

import numpy as np

from koopnet.dynamics.polynomials import is_monomial
from koopnet.identify.candidates.candidate import Candidate
from koopnet.identify.candidates.compare import fails, leans_on_the_clock, leaves_only_noise
from koopnet.identify.terms.refinement import noise_dominates

# Returns the reason why a stage should not run on a candidate, or None.
Obstacle = Callable[[Candidate], str | None]

# The stages that others ask about in a candidate's history, and the mark of a first fit that was given up.
EXACT_RELATIONS, EARLY_RELATIONS, RELATIONS = "exact relations", "early relations", "relations"
EARLY_LAWS, GIVEN_UP = "early laws", "given up"


def when(holds: Callable[[Candidate], object], reason: str) -> Obstacle:
    return lambda candidate: reason if holds(candidate) else None


def first_of(*obstacles: Obstacle) -> Obstacle:
    return lambda candidate: next(filter(None, (obstacle(candidate) for obstacle in obstacles)), None)


# The user's options.
FORMULA = when(lambda c: c.task.spec.formula, "the formula settles that")
CLOSED_FORMULA = when(lambda c: c.task.spec.formula and not c.library, "the formula settles that")
NO_FORMULA = when(lambda c: not c.task.spec.formula, "there is no formula")
NO_LIMITS = when(lambda c: not c.prior.threshold and not c.prior.max_terms, "none were given")
INTERPOLATION_GIVEN = when(lambda c: c.task.spec.interpolation, "interpolation= gives it")
AS_GIVEN = when(lambda c: c.task.as_given, "the options rule out the terms that this brings")
STATES_GIVEN = first_of(
    FORMULA,
    when(lambda c: c.task.spec.hidden is not None, "hidden= gives the states"),
    when(lambda c: not c.task.data.measured.all(), "the columns of NaN give the states"),
)

# The data.
TOO_MANY = when(lambda c: c.matched, "there are too many variables for the likelihood")
STEADY_INPUTS = when(lambda c: not c.data.varying_inputs, "no input varies between the snapshots")
NO_FLOW = when(lambda c: c.data.kind != "flow", "the data are no flow")
A_MAP = when(lambda c: c.data.discrete, "the data are a map")
NO_MAP = when(lambda c: not c.data.discrete, "the data are no map")
INDEPENDENT = when(lambda c: not c.task.whole.dependent, "no column is a function of the others")
NOT_EXACTLY_DEPENDENT = when(lambda c: not c.task.whole.exactly_dependent, "no column is exactly linear in the others")

# The fit so far.
NO_WORK = when(lambda c: c.task.trace.exhausted, "no work is left")
UNDEFINED = when(lambda c: not np.isfinite(c.fit.score), "the equations cannot be integrated")
EXACT = when(lambda c: c.fit.exact, "the fit is exact")
EXPLAINED = when(lambda c: c.explains, "the equations explain the data")
NOT_NOISE = when(lambda c: not noise_dominates(c), "the misfit is not mainly noise")
NOT_POWERS = when(lambda c: not is_monomial(c.prior.dictionary), "some terms are not powers")
NO_SENSORS = first_of(
    when(lambda c: c.problem.feedthrough, "the first fit has it already"),
    when(lambda c: not c.prior.feedthrough(c.data.measured), "some bases are not powers"),
)
KEPT_BY_SUMS = when(lambda c: c.prior.sums is not None and not fails(c), "the conserved sums account for them")
USEFUL = when(lambda c: c.useful, "the equations deserve refining first")
ADEQUATE = first_of(
    when(leaves_only_noise, "the equations explain the data"),
    when(lambda c: c.task.data.usual_run < 10, "the runs are too short"),
    when(lambda c: c.task.data.feedback.any(), "an input is feedback"),
    when(lambda c: not fails(c), "the forecasts are good enough"),
)

# What earlier stages did.
HAS_LAWS = when(lambda c: c.polynomial, "terms beyond polynomials have been fitted")
NO_LAWS = when(lambda c: not c.polynomial, "no law was found")
SOUND_LAWS = when(lambda c: leaves_only_noise(c) and not leans_on_the_clock(c), "the laws explain the data")
LAWS_TRIED = when(lambda c: c.history.get(EARLY_LAWS) and not (c.complete or c.shelved), "they did not help earlier")
NOT_GIVEN_UP = when(lambda c: GIVEN_UP not in c.history, "the first fit was not given up")
STATES_TRIED = when(
    lambda c: (
        leans_on_the_clock(c) or c.history.get(EXACT_RELATIONS) or (c.task.relations and not c.history.get(RELATIONS))
    ),
    "an earlier stage has tried other states",
)
RELATIONS_TRIED = when(lambda c: c.history.get(EARLY_RELATIONS), "they were tried early")

# No column may be left out, and no derivative added, if any of these holds.
FIXED_STATES = first_of(STATES_GIVEN, A_MAP, STATES_TRIED)
FIXED_COLUMNS = first_of(
    FIXED_STATES, AS_GIVEN, when(lambda c: c.task.spec.knowledge.required, "the fixed terms need their derivatives")
)
NOT_HOPELESS_BESIDE_RELATIONS = first_of(FIXED_COLUMNS, ADEQUATE, INDEPENDENT, USEFUL)
# Laws come early only where the polynomials are so poor that refining them, or leaving out columns, would waste work.
NO_HURRY = when(
    lambda c: NOT_GIVEN_UP(c) and NOT_HOPELESS_BESIDE_RELATIONS(c), "the polynomials deserve refining first"
)
