"""The search for equations: a start, and then one ordered list of stages, which formulas and the free search share.

Each stage takes the best candidate so far, and returns it or a better one. A stage is skipped at its first obstacle,
and the trace then says why. A stage that changes the states takes its new candidates through the same list.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from koopnet.errors import KoopnetError
from koopnet.identify import obstacles as o
from koopnet.identify.candidates.candidate import IN_GIVEN_STATES, Candidate, Phase
from koopnet.identify.candidates.compare import best_of, better, leans_on_the_clock
from koopnet.identify.candidates.coordinates import Coordinates
from koopnet.identify.formulas import identifiability
from koopnet.identify.formulas.fit import first_formula_fit
from koopnet.identify.initial.starts import Starts
from koopnet.identify.linear import stage as linear_stage
from koopnet.identify.linear.search import LinearSearch
from koopnet.identify.nonlinear import search as laws
from koopnet.identify.request.task import Task
from koopnet.identify.states import delays, dependent, derivatives, unmeasured
from koopnet.identify.terms import inputs, noise, offsets, refinement, rows, shooting
from koopnet.statespace import budget


@dataclass(frozen=True)
class Stage:
    """One step of the search. It may take this `share` of the work that is left."""

    phase: Phase
    name: str
    propose: Callable[[Candidate], Candidate]
    obstacles: tuple[o.Obstacle, ...]
    share: float = 1.0


def advance(candidate: Candidate, *phases: Phase) -> Candidate:
    """Take a candidate through those stages of these phases that it has not yet been through."""
    trace = candidate.task.trace
    for stage in STAGES:
        if stage.phase not in phases or stage.name in candidate.history:
            continue
        proposal = candidate
        if reason := o.first_of(o.TOO_MANY, *stage.obstacles)(candidate):
            trace.skip(stage.name, reason)
        else:
            with trace.stage(stage.name, share=stage.share):
                proposal = stage.propose(candidate)
        if not proposal.history:  # a fresh fit in the same states goes on where the candidate stood
            proposal = replace(proposal, history=candidate.history, shelved=proposal.shelved or candidate.shelved)
        candidate = replace(proposal, history={**proposal.history, stage.name: not reason})
    return candidate


def search(task: Task, linear: LinearSearch | None = None) -> Candidate:
    """Find the best model, with the linear one among the candidates wherever the data and the options allow."""
    if linear is None or linear_stage.obstacle(task):
        return _by_stages(task, budget.SEARCH_WORK)
    return linear_stage.with_linear_start(advance, partial(_by_stages, task), linear)


def _by_stages(task: Task, work: float) -> Candidate:
    """Run the stages. If their model breaks the user's options once it is in their coordinates, search in those."""
    for attempt in (task, replace(task, as_given=True)):
        with task.trace.stage("", work):
            best = advance(_start(attempt), *Phase)
        if not Coordinates(best).breaks_knowledge():
            break
        task.trace.note("searching again", "offsets, feedthrough or relations brought terms that the options rule out")
    return best


def _start(task: Task) -> Candidate:
    """Make the first candidate, in the states that the user has asked for or else in the measured ones."""
    data, count = task.data, task.spec.hidden or sum(task.spec.knowledge.required.values())
    if task.spec.formula is not None:
        return first_formula_fit(task)
    if not data.measured.all():
        firsts = (refinement.first_estimate(task, Starts(problem)) for problem in unmeasured.problems(task))
        return best_of(advance(first, Phase.INPUTS, *IN_GIVEN_STATES) for first in firsts)
    if count and not derivatives.has_room(data, data.states + count):
        asked = f"hidden={count}" + ", which the fixed terms need," * (not task.spec.hidden)
        raise KoopnetError(
            f"{asked} is more than these data allow: it takes runs of at least {3 * (data.states + count)} "
            "rows, and at most about 15 states in all"
        )
    if count:
        return delays.exactly(task, count) if data.discrete else derivatives.exactly(advance, task, count)
    if (summed := dependent.for_a_loose_solver(advance, task)) is not None:
        return summed
    starts = Starts(task.problem())
    if task.spec.own_dictionary or data.inputs.size or data.discrete or not starts.libraries:
        return refinement.first_estimate(task, starts)
    if not refinement.affords_likelihood(starts):
        return refinement.first_estimate(task, starts)
    # Polynomials that take long to fit are stiff and wrong as a rule, so they are given up until laws have been tried.
    with task.trace.attempt(budget.first_fit(data.count)) as cuts:
        first = refinement.first_fit(task, starts)
    return replace(first, history={o.GIVEN_UP: True}) if cuts and not first.explains else first


def _in_full(candidate: Candidate) -> Candidate:
    assert candidate.starts is not None
    return refinement.first_fit(candidate.task, candidate.starts)


def _or_polynomials(candidate: Candidate) -> Candidate:
    """Finish the polynomials that laws replaced, with hidden states if the laws need explicit time, and compare."""
    assert candidate.polynomial is not None
    # A search in other states has taken its own polynomials as far as they deserved, but a map's has not.
    phases = [Phase.FREE_RUNS] * (candidate.data.discrete or not (candidate.hidden or candidate.task.relations))
    phases += [Phase.STATES] * (leans_on_the_clock(candidate) and not (candidate.hidden or candidate.task.parent))
    plain = advance(candidate.polynomial, *phases)
    return candidate if better(candidate, plain) else plain


# fmt: off
STAGES = (
    Stage(Phase.INPUTS, "the interpolation of inputs", inputs.with_interpolation,
          (o.STEADY_INPUTS, o.INTERPOLATION_GIVEN, o.EXACT, o.NO_WORK), share=0.3),
    Stage(Phase.INPUTS, "feedthrough", inputs.with_feedthrough,
          (o.STEADY_INPUTS, o.FORMULA, o.AS_GIVEN, o.NO_SENSORS, o.EXPLAINED, o.NO_WORK), share=0.3),

    Stage(Phase.EARLY_LAWS, o.EARLY_LAWS, laws.with_sound_laws, (o.NO_HURRY, laws.obstacle)),
    Stage(Phase.COLUMNS, "the first fit in full", _in_full, (o.NOT_GIVEN_UP, o.HAS_LAWS)),
    Stage(Phase.COLUMNS, "exact sums", partial(dependent.with_exact_sums, advance),
          (o.FORMULA, dependent.sums_obstacle, o.NO_WORK)),
    Stage(Phase.COLUMNS, o.EXACT_RELATIONS, partial(dependent.without_exact_columns, advance),
          (o.FIXED_COLUMNS, o.EXACT, o.NOT_EXACTLY_DEPENDENT, o.KEPT_BY_SUMS, o.NO_WORK)),
    Stage(Phase.COLUMNS, o.EARLY_RELATIONS, partial(dependent.without_columns, advance, early=True),
          (o.NOT_HOPELESS_BESIDE_RELATIONS, o.NO_WORK)),

    Stage(Phase.TERMS, "dead times", inputs.with_dead_times,
          (o.STEADY_INPUTS, o.EXPLAINED, o.HAS_LAWS, o.NO_WORK), share=0.3),
    Stage(Phase.TERMS, "other subsets of terms", refinement.with_other_subsets,
          (o.CLOSED_FORMULA, o.HAS_LAWS, o.NOT_NOISE), share=0.3),
    Stage(Phase.TERMS, "other initial estimates", refinement.from_other_starts,
          (o.EXPLAINED, o.FORMULA, o.HAS_LAWS, o.NO_WORK), share=0.3),
    Stage(Phase.TERMS, "noise that grows with the signal", noise.with_noise_growth,
          (o.EXACT, o.HAS_LAWS, noise.growth_obstacle, o.NO_WORK), share=0.3),
    Stage(Phase.TERMS, "correlated noise", noise.on_thinned_data,
          (o.EXPLAINED, o.HAS_LAWS, noise.thinning_obstacle, o.NO_WORK), share=0.3),
    Stage(Phase.TERMS, "a higher penalty", refinement.with_higher_penalty,
          (o.EXACT, o.CLOSED_FORMULA, o.HAS_LAWS, o.UNDEFINED, o.NO_WORK), share=0.5),
    Stage(Phase.TERMS, "the limits on terms", refinement.within_limits, (o.NO_LIMITS,)),

    Stage(Phase.LAWS, "laws", laws.with_laws, (o.HAS_LAWS, o.LAWS_TRIED, laws.obstacle)),
    Stage(Phase.STATES, "delays", partial(delays.with_delays, advance),
          (o.NO_MAP, o.STATES_GIVEN, delays.obstacle, o.NO_WORK)),

    Stage(Phase.FREE_RUNS, "identifiability", identifiability.with_flat_directions, (o.NO_FORMULA, o.UNDEFINED)),
    Stage(Phase.FREE_RUNS, "multiple shooting", shooting.with_multiple_shooting, (shooting.obstacle,), share=0.5),
    Stage(Phase.FREE_RUNS, "offsets", offsets.with_offsets,
          (o.NO_FLOW, o.FORMULA, o.AS_GIVEN, o.NOT_POWERS, o.UNDEFINED)),
    Stage(Phase.RECONSIDER, "polynomials in place of the laws", _or_polynomials, (o.NO_LAWS, o.SOUND_LAWS)),

    Stage(Phase.STATES, o.RELATIONS, partial(dependent.without_columns, advance),
          (o.FIXED_COLUMNS, o.ADEQUATE, o.RELATIONS_TRIED, o.INDEPENDENT, o.NO_WORK)),
    Stage(Phase.STATES, "hidden states", partial(derivatives.with_hidden_states, advance),
          (o.FIXED_STATES, o.ADEQUATE, o.NO_WORK, derivatives.obstacle)),
    Stage(Phase.ROWS, "more rows", partial(rows.on_more_rows, advance, _start), (rows.obstacle, o.NO_WORK)),
)
# fmt: on
