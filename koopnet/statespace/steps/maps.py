"""Steps that evaluate the equations once: that of a map, and Euler's along measured derivatives."""

from collections.abc import Callable

import numpy as np

from koopnet.dictionary.terms import Term
from koopnet.dynamics.compiled import maps
from koopnet.dynamics.compiled.program import Compiler, Program
from koopnet.memory import reserve
from koopnet.statespace.budget import CALL, FEWER_TERMS
from koopnet.statespace.data.observations import Observations
from koopnet.statespace.model.parameters import Parameters
from koopnet.statespace.steps.flow import Flow
from koopnet.statespace.steps.interface import Step, Successors


def step_for(data: Observations, compiler: Compiler, spend: Callable[[float], None] = lambda work: None) -> Step:
    """Return the kind of step that leads from one row of these data to the next."""
    return (Map if data.discrete else Euler if data.kind == "rates" else Flow)(compiler, spend)


class Map:
    """x[k+1] = F(x[k], u[k]). Sensors read the states as they are. `spend` is told of the work done."""

    def __init__(self, compiler: Compiler, spend: Callable[[float], None] = lambda work: None) -> None:
        self.compiler, self.spend = compiler, spend

    def _program(self, theta: Parameters) -> Program:
        return self.compiler.program(theta.weights, theta.constants)

    def _images(
        self, data: Observations, theta: Parameters, terms: tuple[Term, ...], points: np.ndarray, directions: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the ends, their derivatives in the first `directions`, and what a unit weight on each term adds."""
        laid_out = self.compiler.terms(terms).at(theta.constants)
        self.spend(2 * CALL + len(points) * (300 + 20 * len(terms) + 14 * len(theta.entries)))
        return maps.images(self._program(theta), laid_out, np.ascontiguousarray(points), data.states, directions)

    def _failed(self, data: Observations, ends: np.ndarray) -> np.ndarray:
        low, high = (bound[: data.states] for bound in data.box)
        return ~((low <= ends) & (ends <= high) & np.isfinite(ends)).all(axis=1)

    def linearized(self, data: Observations, theta: Parameters, states: np.ndarray, error: float) -> Successors:
        d, slots, count = data.states, dict[Term, int](), len(theta.free_weights)
        columns = [slots.setdefault(term, len(slots)) for _, term in theta.free_weights]
        constants = [d + key.index for key in theta.free_constants]
        reserve(3 * states.size * (d + len(theta)), f"the derivatives by {len(theta):,} weights", FEWER_TERMS)
        directions = max(constants, default=d - 1) + 1
        ends, slopes, values = self._images(data, theta, tuple(slots), data.at(states), directions)
        failed = self._failed(data, ends) | (data.durations == 0)
        failed |= ~(np.isfinite(slopes).all(axis=(1, 2)) & np.isfinite(values).all(axis=1))
        ends[failed], slopes[failed], values[failed] = np.nan, 0.0, 0.0
        sensitivities = np.zeros((len(states), d, len(theta)))
        sensitivities[:, theta.equations, np.arange(count)] = values[:, columns]
        sensitivities[:, :, count:] = slopes[:, :, constants]
        self.spend(5 * sensitivities.size)
        return Successors(ends, np.ascontiguousarray(slopes[:, :, :d]), sensitivities)

    def free_run(
        self, data: Observations, theta: Parameters, start: np.ndarray, rows: slice, error: float
    ) -> np.ndarray:
        points = data.at(np.full_like(data.values, np.nan))[rows].copy()
        points[0, : data.states] = start
        unknown = np.isnan(points[:, : data.states])
        self.spend(2 * CALL + 4000 * len(points))
        return maps.iterate(self._program(theta), points, unknown, *data.box)[:, : data.states]

    def integrals(
        self, data: Observations, theta: Parameters, terms: tuple[Term, ...], error: float
    ) -> tuple[np.ndarray, np.ndarray]:
        points = data.at(data.points[:, : data.states])[data.regressed_steps]
        ends, _, values = self._images(data, theta, terms, points, 0)
        ends[self._failed(data, ends)] = np.nan
        return ends, values

    def filled(self, data: Observations, theta: Parameters) -> np.ndarray:
        """Fill each missing value with the image of the row before, since a map's rows cannot be interpolated."""
        unknown, points = np.isnan(data.values) & (data.position > 0)[:, None], data.at(data.points[:, : data.states])
        near = data.points.min(axis=0), data.points.max(axis=0)
        margin = np.pad(data.scale, (0, data.inputs.shape[1])) + np.where(near[0] == near[1], np.inf, 0.0)
        program = self._program(theta)
        return maps.iterate(program, np.ascontiguousarray(points), unknown, near[0] - margin, near[1] + margin)[
            :, : data.states
        ]


class Euler(Map):
    """x + h F(x, u), for lone pairs whose second rows were made as x + h ẋ. It is exact for those, whatever h is."""

    def _images(
        self, data: Observations, theta: Parameters, terms: tuple[Term, ...], points: np.ndarray, directions: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (rates, slopes, values), h = super()._images(data, theta, terms, points, directions), data.usual_step
        return points[:, : data.states] + h * rates, np.eye(data.states, directions) + h * slopes, h * values

    def free_run(
        self, data: Observations, theta: Parameters, start: np.ndarray, rows: slice, error: float
    ) -> np.ndarray:
        point = np.concatenate([start, data.at(data.values)[rows.start, data.states :]])
        return np.vstack([start, self._images(data, theta, (), point[None], 0)[0]])

    def filled(self, data: Observations, theta: Parameters) -> np.ndarray:
        return data.points[:, : data.states]
