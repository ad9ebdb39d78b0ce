"""Expressions: their values, and the compiled flow and sensitivities of terms that hold them."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from koopnet import Dictionary, Monomials
from koopnet.dictionary.expressions import FUNCTIONS, TIME, call, constant, number, power, product, total, variable
from koopnet.dictionary.terms import ATOM
from koopnet.dynamics.compiled.program import Compiler
from koopnet.dynamics.field import Field
from koopnet.dynamics.solvers.simulate import RightHandSide
from koopnet.statespace.data.observations import Observations
from koopnet.statespace.model.parameters import Constant, Parameters, Weight
from koopnet.statespace.steps.flow import Flow

X, Y = variable(0), variable(1)


def dictionary(*atoms):
    return Dictionary(Monomials(2), ["x", "y"]).with_atoms(atoms)


def steps_from(starts, duration, time=0.0):
    n = len(starts)
    data = Observations(
        starts, starts, np.full(n, duration), (), np.zeros((n, 0, 1)), np.ones_like(starts), times=np.full(n, time)
    )
    vars(data).update(scale=np.ones(2), box=(np.full(2, -1e3), np.full(2, 1e3)))
    return data


def central(function, at, step=1e-6):
    return np.stack([function(at + e) - function(at - e) for e in step * np.eye(len(at))], axis=-1) / (2 * step)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_has_numpy_s_value_and_its_slope(name):
    atom = call(name, total(product(number(0.7), X, Y), power(Y, number(1.5))))
    rhs = RightHandSide(Field.of(dictionary(atom), 2, {(0, ((0, 1), (ATOM, 0))): 2.0, (1, ((ATOM, 0),)): -1.0}))
    own = getattr(np, name.replace("atan", "arctan"))

    def truth(p):
        return own(0.7 * p[0] * p[1] + p[1] ** 1.5) * np.array([2 * p[0], -1])

    point = np.array([0.4, 0.9])
    assert rhs.value(point) == pytest.approx(truth(point))
    assert rhs.field(point[None])[0] == pytest.approx(truth(point))
    assert rhs.jacobian(point) == pytest.approx(central(truth, point), abs=1e-7)


def test_sensitivities_to_constants_and_time():
    hill = power(total(constant(0), power(X, constant(1))), number(-1))
    flow = Flow(Compiler(dictionary(hill, call("sin", product(constant(2), TIME)))))
    keys = [Weight(0, ((1, 1), (ATOM, 0))), Weight(1, ((ATOM, 1),)), *map(Constant, range(3))]
    values, starts = np.array([1.5, -0.8, 0.6, 2.3, 1.7]), np.array([[0.5, 1.0], [1.2, 0.3]])

    def truth(p, start=starts[0]):
        def rhs(t, x):
            return [p[0] * x[1] / (p[2] + x[0] ** p[3]), p[1] * np.sin(p[4] * t)]

        return solve_ivp(rhs, (3, 3.5), start, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]

    theta = Parameters.of(dict(zip(keys, values, strict=True)), {})
    found = flow.linearized(steps_from(starts, 0.5, 3.0), theta, starts, 1e-9)
    assert found.ends[0] == pytest.approx(truth(values), abs=1e-10)
    assert found.sensitivities[0] == pytest.approx(central(truth, values), abs=1e-6)
    assert found.transitions[0] == pytest.approx(central(lambda x: truth(values, x), starts[0]), abs=1e-6)


def test_a_jump_is_crossed_with_its_saltation_and_sticking_does_not_stall():
    flow = Flow(Compiler(dictionary(call("sign", total(X, constant(0))))))
    starts = np.array([[0.0, 0.0], [0.0, 0.0]])
    # x' = 1 and y' = sign(x + c), so that y(1) = 1 + 2 c.
    theta = Parameters.of({Weight(0, ()): 1.0, Weight(1, ((ATOM, 0),)): 1.0, Constant(0): -0.3}, {})
    found = flow.linearized(steps_from(starts, 1.0), theta, starts, 1e-4)
    assert found.ends[0] == pytest.approx([1, 0.4], abs=1e-4)
    assert found.sensitivities[0, 1, -1] == pytest.approx(2, rel=0.05)
    stuck = flow.linearized(
        steps_from(starts, 1.0), Parameters.of({Weight(0, ((ATOM, 0),)): -1.0, Constant(0): -0.3}, {}), starts, 1e-4
    )
    assert stuck.ends[0, 0] == pytest.approx(0.3, abs=0.1)  # it chatters by a forced step or two
