"""`fit`: from time series to sparse equations."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from koopnet.api.fields import linear_terms, of_field, rates_of_field
from koopnet.api.model import Model
from koopnet.api.records import model_of
from koopnet.checks import labels
from koopnet.data.fields import EQUATIONS_RANK, reduced
from koopnet.data.parts import parts_of
from koopnet.data.rates import with_rates
from koopnet.data.runs import Runs, averaged, normalize
from koopnet.data.signals import column_suggestion
from koopnet.data.steps import as_map, untimed
from koopnet.data.times import holds_dates
from koopnet.dictionary.bases import Monomials
from koopnet.dictionary.product import Dictionary, DictionaryLike
from koopnet.dictionary.terms import ATOM, Equations
from koopnet.dynamics.compiled.program import interruptible
from koopnet.dynamics.field import Field
from koopnet.errors import KoopnetError, warn
from koopnet.fitted.result import Result
from koopnet.identify.formulas.classical import fit_formula
from koopnet.identify.generator import generator_for
from koopnet.identify.pipeline import identify
from koopnet.identify.request.formula import is_map
from koopnet.identify.request.knowledge import TermLists
from koopnet.identify.request.specification import Specification, bound, check_pairs, says_nothing, specified
from koopnet.jumps.suggestion import jump_suggestion
from koopnet.koopman.estimation.framing import FrameOptions, protected_degree
from koopnet.linalg import one_thread
from koopnet.memory import exhaustion
from koopnet.progress import bar, steps_of, stopping
from koopnet.readers.frames import is_frame
from koopnet.statespace.budget import FEWER_TERMS, allowance
from koopnet.statespace.trace import Trace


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
    noise: Any = None,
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
        input_names: the inputs; by default u1, u2, … Without u, they name columns of a data frame.
        dictionary: one basis for every variable, or a list or dict of one each. Inputs that it leaves out get
            monomials. By default, polynomials whose degree is chosen from the data; other functions where those fail.
        equations: your own formula, such as "s' = -V*s/(K + s)". Its unknown names are fitted, and "+ ..." lets the
            search add terms. It may hold guesses and bounds, as in "0 < K ~ 2", first values, doses and observation
            equations.
        noise: of a formula's data: "constant" (a variance for each column), "relative" (log-normal), "counts", or
            known standard deviations, as a number, as arrays shaped like x, or as {name: any of these}. It asks for
            the classical fit: one solution for each run, with no process error, and no value left out.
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
    knowledge = {"fixed": fixed, "allow": allow, "forbid": forbid, "conserve": conserve, "graph": graph}
    plain = all(says_nothing(*option) for option in knowledge.items())
    plain = plain and all(option is None for option in (x_dot, dictionary, equations)) and not stochastic
    used = {"x_dot": x_dot is not None, "y": y is not None, "discrete": discrete, "stochastic": stochastic}
    check_pairs(used | {"hidden": hidden, "interpolation": interpolation not in (None, "held")})
    field = reduced(x, t, y, pod, most=EQUATIONS_RANK, plain=plain, u=u, names=names, seed=seed, progress=progress)
    naming: dict[str, Any] = {"names": names, "input_names": input_names}
    runs = normalize(field.x, field.t, y=field.y, u=u, **naming, missing=True, replicates=equations is not None)
    runs = as_map(runs) if discrete else runs
    if x_dot is not None:
        runs = with_rates(runs, x_dot if field.pod is None else rates_of_field(field.pod, x, x_dot), x, t)
    knowledge |= {"threshold": threshold, "max_terms": max_terms}
    if plain and not hidden:
        knowledge["allow"] = linear_terms(field, runs)
    spec = specified(
        runs, knowledge, dictionary, equations, hidden, interpolation, time_limit, noise, stochastic=stochastic
    )
    _check_table(x, t, runs, spec)
    if stochastic:
        from koopnet.identify.stochastic.fit import fit_stochastic

        result = fit_stochastic(averaged(runs), spec, options, progress)
    else:
        result = _fit_deterministic(runs, spec, options, progress)
    result = of_field(result, field, runs, automatic=plain and options.automatic and standardize)
    doubted = result.verdict if equations is None and result.verdict and result.verdict.word != "trusted" else None
    if result.warnings and (hint := jump_suggestion(runs) or (doubted and column_suggestion(runs, doubted.error))):
        result = replace(result, warnings=(f"{result.warnings[0]} Also, {hint}", *result.warnings[1:]))
    warn(*result.warnings)
    return model_of(result.timed_in(runs.time_unit))


def _check_table(x: Any, t: Any, runs: Runs, spec: Specification) -> None:
    """Guard a formula against what reading a data frame does: it drops constant columns, sorts, and counts dates."""
    if (formula := spec.formula) is None:
        return
    frames = [part for part in (x if isinstance(x, list | tuple) else [x]) if is_frame(part)]
    for name in (own.name for frame in frames[:1] for own in formula.unknowns if own.name in labels(frame)):
        raise KoopnetError(f"{name} would be fitted as an unknown, but is a column. Pass input_names=[{name!r}].")
    given = spec.noise.values() if isinstance(spec.noise, Mapping) else [spec.noise]
    by_row = any(np.size(part) > len(runs.names) for own in given for part in parts_of(own, "noise"))
    if frames and by_row and (first := runs.names[0]) in labels(frames[0]):
        before, after = (np.concatenate(own) for own in ([f[first] for f in frames], [r.x[:, 0] for r in runs.runs]))
        if not np.array_equal(before, after, equal_nan=True):
            raise KoopnetError(
                "the frame's rows are reordered or dropped on reading, so noise= would not line up with them. "
                "Sort it by run and time."
            )
    if (formula.initial or formula.doses) and (holds_dates(x) or holds_dates(t)):
        warn(
            f"the times are dates, so the formula's time 0 is each run's first row, and its unit is "
            f"{runs.time_unit}. If the experiment began earlier, pass the time since then."
        )


def _fit_deterministic(runs: Runs, spec: Specification, options: FrameOptions, progress: bool | None) -> Result:
    if not options.automatic:  # an impossible generator is refused before the search, not after it
        least = spec.dictionary if spec.own_dictionary else bound(Monomials(2), runs)
        protected_degree(least, options, sum(run.steps for run in runs.runs))
    memory = exhaustion("the search for equations", FEWER_TERMS)
    ending, ticking = stopping(spec.time_limit), bar(progress, "equations")
    with ticking as ticker, ending as stop, memory, one_thread(), np.errstate(all="ignore"), interruptible():
        trace = Trace(steps_of(ticker), stop, allowance(len(runs.names + runs.input_names), spec.time_limit))
        result, runs = identify(runs, spec, trace) if spec.formula is None else fit_formula(runs, spec, trace, identify)
    result = result if spec.own_dictionary else _in_least_basis(result)
    found = generator_for(runs, result.field, options, progress)
    return replace(result, absence=found) if isinstance(found, str) else replace(result, estimate=found)


def _in_least_basis(result: Result) -> Result:
    """Cut the default monomials to the degree that the equations use, which is then that of their generator."""
    field, parametric = result.field, result.parametric
    powers = [p for relation in result.relations.values() for term in relation for _, p in term]
    terms = [*field.terms, *(parametric.equations.terms if parametric else ())]
    powers += [p for term in terms for v, p in term if v != ATOM]
    least = Dictionary(Monomials(max([2, *map(field.dictionary.degree, field.terms), *powers])), field.dictionary.names)

    def cut(own: Field) -> Field:
        return replace(own, dictionary=least.with_atoms(own.dictionary.atoms))

    parametric = parametric and replace(parametric, equations=cut(parametric.equations))
    return replace(result, field=cut(field), parametric=parametric)
