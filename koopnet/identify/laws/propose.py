"""Laws for the open equations of a fit, from its weak form."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from koopnet.dictionary.terms import Term
from koopnet.identify.laws.equation import Equation
from koopnet.identify.laws.explore import Explorer
from koopnet.identify.laws.grid import Grid
from koopnet.identify.laws.law import Evaluator, Law
from koopnet.identify.laws.posing import Laws, field_of
from koopnet.identify.laws.prices import Prices
from koopnet.identify.laws.shapes import shapes
from koopnet.identify.laws.weak import Rotated, believed, noise_of, weak_form
from koopnet.identify.prior import Prior
from koopnet.identify.refined import Refined

# The polynomials beside the other terms, and those that multiply them, go to the highest degree that has so many.
POLYNOMIALS, MULTIPLIERS = 56, 15


def offered(prior: Prior, equation: int, most: int, top: int) -> list[Term]:
    dictionary, drivers = prior.dictionary, None if prior.drivers is None else prior.drivers[equation]
    degree = max(k for k in range(1, top + 1) if k == 1 or dictionary.count(k, drivers) <= most)
    return [term for term in dictionary.up_to(degree, drivers) if prior.permits(equation, term) or not term]


def proposals(found: Refined, laws: Laws, equations: Sequence[int], *, thorough: bool) -> dict[int, list[Law]]:
    """The best laws for each of these equations, best first.

    Unless it is `thorough`, the search only looks for a function of which the present `laws` may be the series.
    """
    problem, fit = found.problem, found.fit
    data, prior, trace = problem.data, problem.prior, problem.trace
    noise = noise_of(data, np.sqrt(fit.variances[0]))
    noise *= 1.0 if found.complete or data.lag > 1 else 0.1  # on coarse steps, a poor fit takes its misfit for noise
    states = believed(data, fit.states, noise)
    flow = problem.step.linearized(
        data, replace(fit.theta, keys=(), values=np.zeros(0), fixed=fit.theta.entries), states, fit.errors.min()
    )
    form = weak_form(
        data, states, noise, flow, field_of(found, fit.theta.entries) if found.complete or prior.price else None
    )
    dictionary = prior.dictionary.with_atoms(())
    evaluator, given = Evaluator(dictionary, form.points), field_of(found, fit.theta.fixed)(form.points)
    grids: dict[tuple[int, ...], Grid] = {}
    explorers: dict[int, Explorer] = {}
    for left, i in zip(range(len(equations), 0, -1), equations, strict=True):
        own = {v for monomial, _ in laws[i].terms for v, _ in monomial}
        variables = tuple(
            v
            for v in range(len(dictionary.names))
            if np.ptp(form.points[:, v])
            and (v, 2) not in prior.redundant
            and (thorough or v in own)
            and (prior.drivers is None or v in prior.drivers[i])
        )
        if not variables:
            continue
        if variables not in grids:
            grids[variables] = Grid(
                list(
                    shapes(
                        form.points,
                        variables,
                        prior.angles,
                        data.usual_step if thorough and data.times is not None and data.kind != "rates" else None,
                    )
                ),
                form,
                1 + max((k for law in laws.values() for k in law.constants), default=0),
            )
        polynomials = [term for term in offered(prior, i, POLYNOMIALS, problem.top_degree) if prior.permits(i, term)]
        equation = Equation(
            Rotated(form, i, given[:, i]),
            evaluator,
            Prices(prior, int(prior.limits[i])),
            polynomials,
            offered(prior, i, MULTIPLIERS, 2),
            trace,
        )
        explorers[i] = Explorer(equation, grids[variables], dictionary)
        with trace.stage(f"other terms for {dictionary.names[i]}", share=1 / (left + 0.3)):
            explorers[i].run(laws[i], thorough=thorough)
    for i, explorer in explorers.items():
        if (
            thorough
            and explorer.pool
            and not explorer.done
            and not trace.exhausted
            and prior.drivers is None
            and len(explorers) > 1
        ):
            explorer.offer(
                [other.pool[0] for j, other in explorers.items() if j != i and other.pool and other.pool[0].atoms]
            )
    return {i: explorer.pool for i, explorer in explorers.items()}
