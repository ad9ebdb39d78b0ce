"""Fitting under conserved sums: the linearised problem in fluxes, and the step onto the constraints."""

from dataclasses import replace

import numpy as np

from koopnet.errors import KoopnetError
from koopnet.statespace.inference.likelihood import Fit, Likelihood
from koopnet.statespace.inference.subsets import Regression
from koopnet.statespace.model.constraints import Fluxes
from koopnet.statespace.model.parameters import Parameters, Weight
from koopnet.statespace.model.prior import Prior


def completed(prior: Prior, theta: Parameters, *, partners: bool = True) -> Parameters:
    """Add a zero weight wherever it could balance a term. Without `partners`, add only those that are needed."""
    sums = prior.sums
    assert sums is not None
    imbalance, keys = sums.imbalance(prior.parameters({}).weights), []
    for term in sums.imbalance(theta.weights):
        rows = [i for i in sums.members if prior.permits(i, term) or (i, term) in theta.keys]
        if term in imbalance and not sums.can_balance(rows, imbalance[term]):
            label = prior.dictionary.label(term, [prior.named.get(k, "c") for k in range(len(theta.constants))])
            raise KoopnetError(
                f"the sums cannot be conserved: no equation may hold the term {label} so as to "
                "balance it. Change conserve=, or the terms that are fixed, allowed or forbidden."
            )
        present = [i for i in rows if (i, term) in theta.keys]
        keys += [
            Weight(i, term)
            for i in rows
            if partners or (term in imbalance and not sums.can_balance(present, imbalance[term]))
        ]
    return theta.including(keys)


def can_balance(prior: Prior) -> bool:
    """Say whether the permitted terms can balance the fixed ones in every conserved sum."""
    try:
        return prior.sums is None or completed(prior, prior.parameters({})) is not None
    except KoopnetError:
        return False


def balanced(likelihood: Likelihood, fit: Fit, *, partners: bool = True) -> Fit:
    """Return the fit if it conserves the sums, and otherwise the likeliest that does in the linearised problem."""
    prior = likelihood.problem.prior
    if prior.sums is None or not prior.sums.imbalance(fit.theta.weights):
        return fit
    theta = completed(prior, fit.theta, partners=partners)
    fluxes, around = prior.sums.fluxes(theta), likelihood.linearized(fit, theta)
    rows = np.nan_to_num(likelihood.rows(around, likelihood.filtered(around.linear, fit.variances)), posinf=0, neginf=0)
    near, design = fluxes.weights(fluxes.values), rows[:, :-1] @ fluxes.mixing
    sizes = np.linalg.norm(design, axis=0) + np.finfo(float).tiny
    change = np.linalg.lstsq(design / sizes, rows[:, -1] - rows[:, :-1] @ (near - theta.values), rcond=1e-9)[0] / sizes
    weights = fluxes.weights(fluxes.values + change)
    return replace(likelihood.stepped(fit, around, weights - theta.values), theta=theta.at(weights).pruned())


def projected(prior: Prior, theta: Parameters) -> Parameters:
    """Return the nearest weights that conserve the sums, for a fit that has no likelihood."""
    assert prior.sums is not None
    fluxes = prior.sums.fluxes(theta := completed(prior, theta, partners=False))
    change = np.linalg.lstsq(fluxes.mixing, theta.values - fluxes.offset)[0]
    return theta.at(fluxes.weights(change)).pruned()


def in_fluxes(regression: Regression, fluxes: Fluxes) -> Regression:
    """Restate a regression for weights in the fluxes z. A flux's penalty is the sum of those of its weights."""
    design, rules = regression.matrix[:, :-1] * regression.sizes, regression.rules
    factor = np.column_stack([design @ fluxes.mixing, regression.matrix[:, -1] - design @ fluxes.offset])
    rules = rules._replace(penalties=rules.penalties @ (fluxes.mixing != 0), groups=rules.groups[fluxes.leads])
    return Regression.of(factor, rules, regression.trace)
