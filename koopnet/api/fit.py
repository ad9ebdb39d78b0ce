"""`fit`: from time series to sparse equations."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from koopnet.api.fields import linear_terms, of_field
from koopnet.api.model import Model
from koopnet.api.records import model_of
from koopnet.checks import finite_number, whole_number
from koopnet.data.fields import EQUATIONS_RANK, reduced
from koopnet.data.rates import with_rates
from koopnet.data.runs import Runs, normalize
from koopnet.data.steps import as_map, untimed
from koopnet.dictionary.bases import Monomials
from koopnet.dictionary.product import Dictionary, DictionaryLike
from koopnet.dictionary.reading import Formula
from koopnet.dictionary.terms import Equations
from koopnet.dynamics.compiled.program import interruptible
from koopnet.dynamics.inputs import KINDS
from koopnet.errors import KoopnetError, listing, warn
from koopnet.fitted.result import Result
from koopnet.identify.formulas.to_problem import formula_for, is_map
from koopnet.identify.generator import generator_for
from koopnet.identify.pipeline import identify
from koopnet.koopman.estimation.framing import FrameOptions, protected_degree
from koopnet.linalg import one_thread
from koopnet.memory import exhaustion
from koopnet.progress import bar, steps_of, stopping
from koopnet.statespace.budget import FEWER_TERMS, allowance
from koopnet.statespace.model.constraints import parsed
from koopnet.statespace.model.prior import TermLists
from koopnet.statespace.trace import Trace

# Without a dictionary, polynomials are tried up to this total degree.
DEFAULT_DEGREE = 5


def fit(
    x: Any,
    t: Any = None,
    *,
    y: Any = None,
    x_dot: Any = None,
    u: Any = None,
    names: Sequence[str] | None = None,
    input_names: Sequence[str] | None = None,
    dictionary: DictionaryLike | None = None,
    equations: str | None = None,
    fixed: Equations | None = None,
    allow: TermLists | None = None,
    forbid: TermLists | None = None,
    conserve: Sequence[str] | str | None = None,
    graph: Any = None,
    threshold: float | None = None,
    max_terms: int | None = None,
    hidden: int | None = None,
    interpolation: str | None = None,
    stochastic: bool = False,
    pod: bool | int | None = None,
    discrete: bool = False,
    max_bond: int | None = None,
    cutoff: float | None = None,
    keep_degree: int | None = None,
    standardize: bool = True,
    seed: int = 0,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Model:
    """Find sparse equations dx/dt = F(x, u), and the Koopman generator, from sampled time series.

    The equations start from integral regression and are refined by maximum likelihood; the generator is computed
    afterwards. A fit that finds nothing still returns a `Model`, and warns: read `model.verdict`.

    Args:
        x: an (m, d) array, a 1-D array, a data frame, a table from `read`, or a list of runs. NaN is a missing value,
            and a column of NaN is a hidden state with your name for it.
        t: the sampling interval, the time of each row, or a list of those. It may be uneven.
        y: the successors of lone snapshots; t is then the interval from x to y.
        x_dot: the measured derivative at each row, which is then fitted in place of the successors. t may be left out.
        u: inputs, one row for each snapshot; a single row gives a run's parameters.
        names: the variables; by default x1 … xd, or the frame's columns.
        input_names: the inputs; by default u1, u2, …
        dictionary: one basis for every variable, or a list or dict of one each. Inputs that it leaves out get
            monomials. By default, polynomials whose degree is chosen from the data; other functions where those fail.
        equations: your own formula, such as "s' = -V*s/(K + s)". Its unknown names are fitted, and "+ ..." lets the
            search add terms. It may hold guesses and bounds, as in "0 < K ~ 2".
        fixed: weights known in advance, {name: {term: weight}}.
        allow: the only candidate terms: a list for every equation, or {name: list} for some.
        forbid: terms that may not appear, in the same forms.
        conserve: sums that the equations must keep exactly, such as ["S + I + R"]. Each run may have its own total.
        graph: which variable may drive which, as a networkx graph or (driver, driven) pairs.
        threshold: drop weights smaller than this, in the user's units.
        max_terms: the most terms in each equation.
        hidden: the number of states that were not measured. By default they are added if the data need them.
        interpolation: how the inputs run between samples: "held", "linear" or "cubic". By default the likeliest.
        stochastic: read drift and diffusion from the generator, and do not match a flow.
        pod: reduce a field to this many POD coordinates, and fit those; see `estimate_generator`.
        discrete: find a map, x[k+1] = F(x[k], u[k]). t may then be left out, and each row is one step.
        max_bond, cutoff, keep_degree, standardize, seed: shape `model.generator`; see `estimate_generator`.
        progress: show a bar always (True), never (False), or on slow fits (None).
        time_limit: seconds after which the search ends with the best equations so far, and warns that it did. By
            default it ends after a fixed amount of work, about half a minute's; a longer limit allows more.
    """
    options = FrameOptions(max_bond, cutoff, keep_degree, standardize, seed)
    discrete = discrete or is_map(equations)
    t = untimed(x, t) if discrete or x_dot is not None else t
    limits = x_dot, dictionary, equations, fixed, allow, forbid, conserve, graph
    plain = all(value is None for value in limits) and not stochastic
    field = reduced(x, t, y, pod, most=EQUATIONS_RANK, plain=plain, u=u, names=names, seed=seed, progress=progress)
    runs = normalize(field.x, field.t, y=field.y, u=u, names=names, input_names=input_names, missing=True)
    if discrete and (stochastic or interpolation not in (None, "held")):
        keyword = "stochastic" if stochastic else "interpolation"
        raise KoopnetError(f"{keyword}= speaks of the time between the steps, which a map lacks. Leave it out.")
    runs = as_map(runs) if discrete else runs
    if x_dot is not None:
        rivals = {"y": y is not None, "discrete": discrete, "stochastic": stochastic, "pod": field.pod is not None}
        rivals |= {"hidden": bool(hidden), "interpolation": interpolation is not None}
        if clash := [keyword for keyword, used in rivals.items() if used]:
            raise KoopnetError(f"x_dot= fits each row's derivative alone, so it cannot go with {clash[0]}=")
        runs = with_rates(runs, x_dot, x, t)
    knowledge: dict[str, Any] = {
        "fixed": fixed,
        "allow": linear_terms(field, runs) if plain and not hidden else allow,
        "forbid": forbid,
        "conserve": None if conserve is None else parsed(conserve, runs.names),
        "graph": graph,
        "threshold": threshold,
        "max_terms": max_terms,
    }
    if time_limit is not None:
        time_limit = finite_number(time_limit, "time_limit", 0.0)
    if hidden is not None:
        whole_number(hidden, "hidden")
    if interpolation is not None and interpolation not in KINDS:
        raise KoopnetError(f"interpolation must be None or one of {listing(map(repr, KINDS))}, not {interpolation!r}")
    if interpolation is not None and not runs.input_names:
        raise KoopnetError("interpolation= says how the inputs run between samples, and there are none. Pass u too.")
    others = knowledge | {"dictionary": dictionary, "hidden": hidden, "stochastic": stochastic or None}
    formula = None if equations is None else formula_for(equations, runs, others)
    if stochastic:
        from koopnet.identify.stochastic.fit import fit_stochastic

        shaping = knowledge | {"hidden": hidden or None, "interpolation": interpolation, "time_limit": time_limit}
        if given := [keyword for keyword, value in shaping.items() if value is not None]:
            raise KoopnetError(f"{given[0]}= shapes the search on the flow, which stochastic=True does not make")
        result = fit_stochastic(runs, None if dictionary is None else _bound(dictionary, runs), options, progress)
    else:
        result = _fit_flow(runs, dictionary, knowledge, hidden, interpolation, options, progress, time_limit, formula)
    result = of_field(result, field, runs, automatic=plain and options.automatic and standardize)
    warn(*result.warnings)
    return model_of(result.timed_in(runs.time_unit))


def _bound(dictionary: DictionaryLike, runs: Runs) -> Dictionary:
    """The user's bases on the states and inputs."""
    default = Monomials(DEFAULT_DEGREE)
    if isinstance(dictionary, dict):
        dictionary = dict.fromkeys(runs.input_names, default) | dictionary
    elif isinstance(dictionary, Sequence) and len(dictionary) == len(runs.names):
        dictionary = [*dictionary, *[default] * len(runs.input_names)]
    return Dictionary(dictionary, runs.names + runs.input_names)


def _fit_flow(
    runs: Runs,
    dictionary: DictionaryLike | None,
    knowledge: dict[str, Any],
    hidden: int | None,
    interpolation: str | None,
    options: FrameOptions,
    progress: bool | None,
    time_limit: float | None,
    formula: Formula | None,
) -> Result:
    bound = _bound(Monomials(DEFAULT_DEGREE) if dictionary is None else dictionary, runs)
    if not options.automatic:  # an impossible generator is refused before the search, not after it
        least = _bound(Monomials(2), runs) if dictionary is None else bound
        protected_degree(least, options, sum(run.steps for run in runs.runs))
    top = DEFAULT_DEGREE if dictionary is None else bound.top_degree
    memory = exhaustion("the search for equations", FEWER_TERMS)
    ending, ticking = stopping(time_limit), bar(progress, "equations")
    with ticking as ticker, ending as stop, memory, one_thread(), np.errstate(all="ignore"), interruptible():
        trace = Trace(steps_of(ticker), stop, allowance(len(bound.names), time_limit))
        result, runs = identify(
            runs, bound, top, knowledge, hidden, interpolation, trace, formula, widening=dictionary is None
        )
    if dictionary is None:
        degree = max(map(result.field.dictionary.degree, result.field.terms), default=0)
        degree = max([degree, *(p for own in result.relations.values() for term in own for _, p in term)])
        least = Dictionary(Monomials(max(degree, 2)), result.field.dictionary.names)
        least = least.with_atoms(result.field.dictionary.atoms)
        result = replace(result, field=replace(result.field, dictionary=least))
    found = generator_for(runs, result.field, options, progress)
    return replace(result, absence=found) if isinstance(found, str) else replace(result, estimate=found)
