"""A model's linearisation about an operating point, as control engineers use it."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopnet.checks import finite_array, whole_number
from koopnet.dictionary.expressions import derivative, variable
from koopnet.dynamics import polynomials
from koopnet.dynamics.field import Field
from koopnet.dynamics.polynomials import Polynomial
from koopnet.dynamics.solvers.equilibria import Equilibrium, equilibria
from koopnet.dynamics.solvers.simulate import RightHandSide
from koopnet.errors import KoopnetError, listing, require, warn
from koopnet.fitted.result import Result


@dataclass(frozen=True, eq=False)
class Linearization:
    """Small deviations from an operating point: dx/dt = A x + B u(t − dead_times) and y = C x + D u(t − dead_times).

    For a map, the left side is the next state. The states are those behind the sensors, so they do not jump when an
    input does.

    Attributes:
        A, B, C, D: the matrices, whose rows and columns follow `state_names`, `input_names` and `output_names`.
        dead_times: one for each input.
        x, u: the operating point: the model's full state, and its inputs.
        step: the time that one step of a map takes, or 0 for differential equations.
        time_unit: the model's unit of time, if it is known.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    dead_times: np.ndarray
    x: np.ndarray
    u: np.ndarray
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    step: float = 0.0
    time_unit: str | None = None

    @property
    def poles(self) -> np.ndarray:
        """The eigenvalues of A."""
        return np.linalg.eigvals(self.A).astype(complex)

    def frequency_response(self, omega: ArrayLike) -> np.ndarray:
        """The complex gains, (len(omega), outputs, inputs), at angular frequencies in radians per unit of time.

        They include the feedthrough and the dead times. At a pole, such as an integrator's at 0, they are NaN.
        """
        frequencies = np.atleast_1d(finite_array(omega, "omega"))
        if frequencies.ndim != 1:
            raise KoopnetError(f"omega must be a number or a 1-D array, and has shape {frequencies.shape}")
        if not self.input_names:
            raise KoopnetError("this model has no inputs, so it has no frequency response. `poles` has its modes.")
        points = np.exp(1j * frequencies * self.step) if self.step else 1j * frequencies
        matrices = points[:, None, None] * np.eye(len(self.A)) - self.A
        regular = np.linalg.slogdet(matrices)[0] != 0
        gains = np.full((len(points), *self.D.shape), np.nan, dtype=complex)
        gains[regular] = self.C @ np.linalg.solve(matrices[regular], self.B[None]) + self.D
        return gains * np.exp(-1j * frequencies[:, None, None] * self.dead_times)

    def to_control(self, *, pade: int | None = None) -> Any:
        """A `StateSpace` of python-control, with the names of the signals. Needs the `control` extra.

        That library has no dead times. If there are any, `pade` must give the order of their Padé approximation.
        """
        control = require("control", "control")
        inputs, outputs = ([re.sub(r"\.", "_", name) for name in own] for own in (self.input_names, self.output_names))
        system = control.ss(self.A, self.B, self.C, self.D, self.step, inputs=inputs, outputs=outputs)
        if not self.dead_times.any():
            return system
        if pade is None:
            raise KoopnetError(
                "this model has dead times, and python-control has none. Pass pade=3 or another order to approximate "
                "them. `frequency_response` has them exactly."
            )
        delays = (control.pade(lag, whole_number(pade, "pade", 1)) for lag in self.dead_times)
        return control.ss(
            system * control.append(*(control.tf2ss(*each) for each in delays)), inputs=inputs, outputs=outputs
        )


def _free(result: Result) -> list[int]:
    """The states that are no functions of the others."""
    return [i for i in range(result.field.states) if i not in {*result.relations, *result.outputs}]


def _sample(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """States from the fitted data, and their scale. Written equations get a few points about the origin."""
    if result.record is None or result.scale is None:
        return np.outer([0.0, 1.0, -1.0], np.ones(result.field.states)), np.ones(result.field.states)
    return result.record.states, result.scale


def rests(result: Result, field: Field, u: np.ndarray, *, anywhere: bool) -> list[Equilibrium]:
    """The equilibria of the result's `field` under u: those among the data, or failing that `anywhere`."""
    (states, scale), rhs = _sample(result), RightHandSide(field)
    found = equilibria(rhs, states, u, scale, _free(result), 1.0 if result.record else np.inf)
    if not found and anywhere and (found := equilibria(rhs, states, u, scale, _free(result), np.inf)):
        warn("this equilibrium lies well outside the range of the fitted data, so it is an extrapolation")
    return found


def operating_point(result: Result, field: Field, u: np.ndarray, time: float) -> np.ndarray:
    """The full state at the equilibrium that is stable, if any is, and nearest to the middle of the data."""
    (states, scale), free = _sample(result), _free(result)
    x = states.mean(axis=0)
    if found := rests(result, field, u, anywhere=True):
        points = [(not each.stable, np.array(list(each.state.values()))) for each in found]
        x[free] = min(points, key=lambda pair: (pair[0], np.linalg.norm((pair[1] - x[free]) / scale[free])))[1]
    elif any(field.dictionary.degree(term) > 1 for term in field.terms) or not polynomials.is_monomial(
        field.dictionary
    ):
        place = listing(f"{field.names[i]} = {x[i]:.4g}" for i in free)
        warn(f"no isolated equilibrium was found, so the operating point is {place}. Pass x to choose another.")
    for i, relation in result.relations.items():
        x[i] = polynomials.evaluate(relation, x[None])[0]
    return result.observed(x[None], u[None], np.array([time]))[0]


def _slopes(field: Field, point: np.ndarray) -> np.ndarray:
    """The derivatives of the field's rows by the states and the inputs, (states, states + inputs)."""
    padded = replace(field, weights=np.pad(field.weights, ((0, field.inputs), (0, 0))))
    return RightHandSide(padded).jacobian(point)[: field.states]


def _gradient(polynomial: Polynomial, point: np.ndarray) -> np.ndarray:
    partials = (polynomials.lie_derivative(polynomial, {k: {(): 1.0}}) for k in range(len(point)))
    return np.array([polynomials.evaluate(partial, point[None])[0] for partial in partials])


def linearized(result: Result, x: np.ndarray, u: np.ndarray, time: float) -> Linearization:
    """Linearise about the full state x, as the sensors read it, and the inputs u."""
    field, point = result.field, np.concatenate([x, u])
    inner, readings = point.copy(), np.eye(len(point))  # the derivatives of what is read by what is behind the sensors
    for i, added in result.sensors.items():
        inner[i] -= polynomials.evaluate(added, point[None])[0]
        readings[i] += _gradient(added, point)
    for i, relation in result.relations.items():
        readings[i] = _gradient(relation, point) @ readings
    for i, output in result.outputs.items():
        slopes = (derivative(output, variable(k))(np.append(point, time)[None]) for k in range(len(point)))
        readings[i] = np.array([np.ravel(slope)[0] for slope in slopes]) @ readings
    rates = _slopes(result.behind_sensors().at(time), inner)
    if not (np.isfinite(rates).all() and np.isfinite(readings).all()):
        raise KoopnetError(f"the equations have no finite derivative at x = {x.tolist()} and u = {u.tolist()}")
    free, dependent, inputs = _free(result), [*result.relations, *result.outputs], slice(field.states, None)
    rates = rates[free] + rates[np.ix_(free, dependent)] @ readings[dependent]
    readings = readings[result.measured]
    return Linearization(
        rates[:, free],
        rates[:, inputs],
        readings[:, free],
        readings[:, inputs],
        np.array([how.dead_time for how in result.interpolation] or np.zeros(field.inputs)),
        x,
        u,
        tuple(field.names[i] for i in free),
        field.input_names,
        result.names,
        field.step,
        result.time_unit,
    )
