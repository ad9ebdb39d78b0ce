"""Proposals of non-polynomial laws for a model's equations, found by regression in the weak form."""

import functools
from collections.abc import Sequence

import numpy as np

from koopnet.dictionary.terms import ATOM, Term
from koopnet.identify.candidates.candidate import Candidate
from koopnet.identify.nonlinear.exploration import Explorer
from koopnet.identify.nonlinear.law import Evaluator, Law
from koopnet.identify.nonlinear.penalties import Penalties
from koopnet.identify.nonlinear.pursuit import Grid
from koopnet.identify.nonlinear.regression import WeakRegression
from koopnet.identify.nonlinear.shapes import listed, shapes
from koopnet.identify.nonlinear.to_problem import Laws, field_of
from koopnet.identify.nonlinear.weak_form import Rotated, WeakForm, clipped_to_data, noise_of, weak_form
from koopnet.statespace.model.parameters import Parameters
from koopnet.statespace.model.prior import Prior

# Monomials are offered up to the highest degree that gives at most this many: as terms, and as multipliers of atoms.
POLYNOMIALS, MULTIPLIERS = 56, 15


def offered(prior: Prior, equation: int, most: int, top: int) -> list[Term]:
    """List the constant and the permitted terms, to the highest degree (at most `top`) that has `most` or fewer."""
    dictionary, drivers = prior.dictionary, None if prior.drivers is None else prior.drivers[equation]
    degree = max(k for k in range(1, top + 1) if k == 1 or dictionary.count(k, drivers) <= most)
    return [term for term in dictionary.up_to(degree, drivers) if prior.permits(equation, term) or not term]


def _weak_form(found: Candidate) -> WeakForm:
    """Build the weak form at the fitted states. Ill-fitting polynomials are too erratic for defect correction."""
    fit, data = found.fit, found.data.without_sensor_terms(found.theta.sensors)
    noise = noise_of(data, np.sqrt(fit.variances[0]))
    noise *= 1.0 if found.complete or data.lag > 1 else 0.1  # a poor fit to coarse data overstates the noise
    states = clipped_to_data(data, fit.states - data.added_by(found.theta.sensors), noise)
    theta = Parameters.of({}, {key: w for key, w in fit.theta.entries.items() if key not in fit.theta.sensors})
    flow = found.problem.step.linearized(data, theta, states, fit.errors.min())
    sound = found.complete or found.problem.prior.form_penalty
    return weak_form(data, states, noise, flow, field_of(found) if sound else None)


def _variables(form: WeakForm, prior: Prior, equation: int) -> set[int]:
    """Return the variables that an atom may contain: those that vary, are not binary and are allowed by the graph."""
    every = range(len(prior.dictionary.names)) if prior.drivers is None else prior.drivers[equation]
    return {v for v in every if np.ptp(form.points[:, v]) and (v, 2) not in prior.redundant}


def proposals(found: Candidate, laws: Laws, equations: Sequence[int], *, thorough: bool) -> dict[int, list[Law]]:
    """Return the best laws for each of these equations, best first.

    Unless it is `thorough`, the search only looks for functions of which the present `laws` may be a Taylor series.
    """
    data, prior, trace = found.problem.data, found.problem.prior, found.problem.trace
    form, dictionary = _weak_form(found), prior.dictionary.with_atoms(())
    evaluator, given = (
        Evaluator(dictionary, form.points),
        field_of(found, Parameters.of({}, found.theta.fixed))(form.points),
    )
    step = data.usual_step if thorough and data.times is not None and data.kind != "rates" else None

    @functools.cache
    def grid(variables: tuple[int, ...]) -> Grid:
        return Grid(list(shapes(form.points, variables, prior.angles, step)), form, len(found.theta.constants))

    explorers: dict[int, Explorer] = {}
    for left, i in zip(range(len(equations), 0, -1), equations, strict=True):
        variables = _variables(form, prior, i)
        variables &= variables if thorough else {v for monomial, _ in laws[i].terms for v, _ in monomial}
        if not variables or (explorers and trace.exhausted):
            continue
        plain = [term for term in offered(prior, i, POLYNOMIALS, found.problem.top_degree) if prior.permits(i, term)]
        rows, penalties = Rotated(form, i, given[:, i]), Penalties(prior, i)
        equation = WeakRegression(rows, evaluator, penalties, plain, offered(prior, i, MULTIPLIERS, 2), trace)
        if i in prior.allowed:  # only the terms that the user has listed are then tried
            equation.polynomials = [
                term for term in prior.allowed[i] if ATOM not in dict(term) and prior.permits(i, term)
            ]
            equation.multipliers = [()]
            own = Grid(
                [listed(each, form.points, step) for each in prior.patterns[i]], form, len(found.theta.constants)
            )
        else:
            own = grid(tuple(sorted(variables)))
        explorer = Explorer(equation, own, dictionary)
        with trace.stage(f"other terms for {dictionary.names[i]}", share=1 / (left + 0.3)):
            explorer.run(laws[i], thorough=thorough, measured=bool(data.measured[i]))
        explorers |= {i: explorer} if explorer.shortlist else {}
    for explorer in explorers.values() if thorough and prior.drivers is None else ():
        if not explorer.done and not trace.exhausted:
            explorer.offer(
                [own.shortlist[0] for own in explorers.values() if own is not explorer and own.shortlist[0].atoms]
            )
    return {i: explorer.shortlist for i, explorer in explorers.items()}
