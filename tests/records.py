"""Models with hidden states, built as a fit would hand them back, which would take far longer."""

from dataclasses import replace

import numpy as np

from koopnet import Model, Monomials
from koopnet.api.records import model_of, result_of
from koopnet.dynamics.inputs import Interpolation
from koopnet.fitted.result import Parameter, Record, Result, Verdict
from koopnet.statespace.model.measurement import Growth

# The angular frequency of `swing`.
OMEGA = 3.99**0.5


def swinging(t, phase=0.0):
    """A solution of x'' = −4 x − 0.2 x'."""
    return np.exp(-0.1 * t) * np.cos(OMEGA * t + phase)


def _fitted(field, states, **found):
    d, inputs = field.states, np.zeros((len(states), field.inputs))
    record = Record(states, inputs, 0.1, np.full(d, 0.2), np.array([[1e-6] * d, [1e-10] * d]), (Growth(),) * d)
    noise = np.array([1e-3] * (d - 1) + [0.0])
    errors = np.where(np.abs(field.weights) == 1, 0.0, np.abs(field.weights) / 128)
    return Result(field, errors, noise, np.ones(d), hidden=(d - 1,), record=record, **found)


def swing(name="x", **changes):
    """x'' = −4 x − 0.2 x', of which x was measured."""
    rate = f"{name}'"
    field = result_of(Model({name: {rate: 1.0}, rate: {name: -4.0, rate: -0.2}})).field
    states = np.array([[1.0, 0.0], [0.0, -2.0], [-1.0, 0.0], [0.0, 2.0]])
    result = _fitted(field, states, verdict=Verdict("trusted", 0.002, 4.0, 0.003, 1.0), trace=("order 2: kept",))
    return model_of(replace(result, **changes))


def rig():
    """A sensor reads x = s + 3 + u / 2, where s' = h1 and h1' = −4 s − h1 / 4 + u; and y = x². A file keeps it."""
    equations = {
        "x": {"h1": 1.0},
        "y": {"x*h1": 2.0},
        "h1": {"1": 12.0, "x": -4.0, "h1": -0.25, "u": 3.0},
    }
    result = _fitted(
        result_of(Model(equations, dictionary=Monomials(2), input_names=["u"])).field,
        np.array([[4.0, 16.0, 0.0], [3.0, 9.0, -2.0], [2.0, 4.0, 0.0], [3.0, 9.0, 2.0]]),
        warnings=("the equations are approximate",),
        codes=("misfit",),
        trace=("order 1: rejected", "order 2: kept"),
        interpolation=(Interpolation("linear", 0.2),),
        sensors={0: {(): 3.0, ((3, 1),): 0.5}},
        relations={1: {((0, 2),): 1.0}},
        verdict=Verdict("approximate", 0.05, 3.0, 0.25, 1.0),
    )
    record = replace(result.record, growth=(Growth(2, 0.5, 4.0), Growth(), Growth()), stretch=1.5)
    return model_of(replace(result, record=record))


def forced():
    """A fit whose terms hold constants, a jump and the time. A file keeps it."""
    field = result_of(Model("s' = -1.5*s/(s + 2.25) + 0.5*sin(1.4*t + 0.3); v' = s**2 - 0.25*sign(v - s)")).field
    states = np.array([[0.5, 0.0], [1.0, 2.0], [3.0, 1.0]])
    parameters = (Parameter("K in 1/(s + K)", 2.25, 0.0125), Parameter("<w>", 1.4, np.nan))
    return model_of(replace(_fitted(field, states, parameters=parameters), hidden=(), noise=np.full(2, 1e-3)))
