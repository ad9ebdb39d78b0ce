"""Equations that jump where a `sign` changes: each crossing is located, and where the motion sticks, it slides.

Between events every sign is held at a side, so the equations are smooth. On a surface that both sides push towards,
the sign takes the value in [−1, 1] that keeps the state there (Utkin's equivalent control). For equations that are
linear in the sign, as dry friction is, that is Filippov's solution.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.polynomial import chebyshev

from koopnet.dictionary.bases import Monomials
from koopnet.dictionary.expressions import TIME, Expression, variable
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import ATOM
from koopnet.dynamics.compiled.pointwise import RightHandSide
from koopnet.dynamics.field import Field
from koopnet.dynamics.solvers.stiffness import Solver

# Relative to the size of a sign's argument, a state within `NEAR` of a surface is on it, and `ROUNDING` is rounding.
NEAR, ROUNDING = 1e-10, 1e-14
# Where a surface is touched and not crossed, the rates are compared this share of the remaining time later.
LOOK_AHEAD = 1e-7
# The most rounds in which sides are chosen one at a time, and the most Newton steps for the sliding signs.
MOST_ROUNDS = 20
# A step is searched for events at Chebyshev points, and halved, up to a limit, until the series there has converged.
NODES, MOST_HALVINGS, CONVERGED = 13, 10, 1e-3
_SHARES = (1 + chebyshev.chebpts2(NODES)) / 2
_SERIES = np.linalg.inv(chebyshev.chebvander(2 * _SHARES - 1, NODES - 1))
_GRID = np.union1d(np.linspace(0, 1, 257), _SHARES)[1:]
_ON_GRID = chebyshev.chebvander(2 * _GRID - 1, NODES - 1) @ _SERIES


@dataclass(frozen=True, eq=False)
class Sided:
    """A field whose signs are further variables, after the states, the inputs and any time.

    The rows of `rhs` are the equations, zeros for what is given, and then each sign's argument, inner ones first.
    """

    rhs: RightHandSide
    states: int
    signs: int

    def heights(self, point: np.ndarray) -> np.ndarray:
        """Return half the size of each equation's jump at this point."""
        slopes = self.rhs.jacobian(np.concatenate([point, np.zeros(self.signs)]))
        return np.abs(np.nan_to_num(slopes[: self.states, -self.signs :])).sum(axis=1)


@functools.lru_cache(4)
def sided(field: Field) -> Sided:
    own, arguments = field.dictionary, dict[Expression, int]()
    width = len(own.names) + field.timed

    def opened(node: Expression) -> Expression:
        if node.kind == "sign":
            return variable(width + arguments.setdefault(node.parts[0], len(arguments)))
        return variable(width - 1) if node == TIME else node

    atoms = field.mapped(opened).dictionary.atoms
    size = width + len(arguments)
    bases = [*own.bases, *[Monomials(1)] * (size - len(own.bases))]
    dictionary = Dictionary(bases, [f"x{k}" for k in range(size)]).with_atoms([*atoms, *arguments])
    entries = field.entries() | {(width + j, ((ATOM, len(atoms) + j),)): 1.0 for j in range(len(arguments))}
    return Sided(RightHandSide(Field.of(dictionary, size, entries)), field.states, len(arguments))


class Piecewise:
    """A `Solver` for a field that jumps. A step ends at the first event in it.

    Args:
        given: the inputs, and the clock if the field is timed, at a time.
        rates: their derivatives.
        size: of each state.
        smooth: starts the solver of one piece, from its slope, its Jacobian, t and y.
        longest: of a step. It is infinite if, and only if, what is given stays the same.
    """

    def __init__(
        self,
        sided: Sided,
        given: Callable[[float], np.ndarray],
        t: float,
        y: np.ndarray,
        end: float,
        *,
        rates: Callable[[float], np.ndarray],
        size: np.ndarray,
        smooth: Callable[..., Solver],
        longest: float,
    ) -> None:
        self.rhs, self.d, self.first = sided.rhs, sided.states, sided.rhs.states - sided.signs
        self.given, self.rates, self.t, self.y, self.end, self.size = given, rates, t, y, end, size
        self.smooth, self.longest, self.way = smooth, longest, 1.0 if end >= t else -1.0
        self.sides, self.sliding = np.zeros(sided.signs), np.zeros(sided.signs, dtype=bool)
        self.scales, self.slack = np.ones(sided.signs), np.zeros(sided.signs)
        self._solver: Solver | None = None
        self._at_event = True

    def step(self) -> None:
        if self._at_event or self._solver is None:
            self._choose()
            resting = not self._slope(self.t, self.y).any()
            if resting and self.longest == np.inf:
                self.t, self._solver = self.end, None
                return
            # At rest the solver cannot estimate a first step, and only the search for events must resolve a pulse.
            first, longest = (abs(self.end - self.t), NODES / 2 * self.longest) if resting else (None, self.longest)
            self._solver = self.smooth(self._slope, self._jacobian, self.t, self.y, first=first, longest=longest)
        before = self.t
        self._solver.step()
        event = self._first_event(before, self._solver.t) if self._solver.t != before else None
        self._at_event = event is not None
        self.t, self.y = (self._solver.t, self._solver.y) if event is None else (event, self._state(event))

    def between(self, times: np.ndarray) -> np.ndarray:
        return np.tile(self.y, (len(times), 1)) if self._solver is None else self._solver.between(times)

    def _state(self, t: float) -> np.ndarray:
        return self.between(np.array([t]))[0]

    def _point(self, t: float, y: np.ndarray) -> np.ndarray:
        return np.concatenate([y, self.given(t), self.sides])

    def _slopes(self, point: np.ndarray) -> np.ndarray:
        slopes = self.rhs.jacobian(point)
        slopes[~np.isfinite(slopes)] = 0.0
        return slopes

    def _drifts(self, t: float, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The rate of change of each sign's argument."""
        return slopes[self.first :, : self.first] @ np.concatenate([values[: self.d], self.rates(t)])

    # Between events.

    def _solved(self, t: float, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the point with its sliding signs at their equivalent controls, and the values there."""
        point, d = self._point(t, y), self.d
        values, rows = self.rhs.value(point), self.first + self.sliding.nonzero()[0]
        for _ in range(MOST_ROUNDS if len(rows) else 0):
            pushes = (slopes := self._slopes(point))[:d, rows]
            gains, drifts = slopes[rows, :d] @ pushes, self._drifts(t, values, slopes)[self.sliding]
            if not np.isfinite(drifts).all():
                break
            change = drifts / (gains[0, 0] or np.inf) if len(rows) == 1 else np.linalg.lstsq(gains, drifts)[0]
            point[rows] -= change
            expected, values = values[:d] - pushes @ change, self.rhs.value(point)
            rounding = np.abs(pushes) @ (ROUNDING * (1 + np.abs(point[rows])))
            if (np.abs(values[:d] - expected) <= rounding + ROUNDING * np.abs(expected)).all():
                values[:d][np.abs(values[:d]) <= rounding] = 0.0  # what sticks is at rest exactly
                break
        return point, values

    def _slope(self, t: float, y: np.ndarray) -> np.ndarray:
        return self._solved(t, y)[1][: self.d]

    def _jacobian(self, t: float, y: np.ndarray) -> np.ndarray:
        """Return the Jacobian, ignoring the curvature of the surfaces, which Newton's iteration does not need."""
        slopes, d, rows = self._slopes(self._solved(t, y)[0]), self.d, self.first + np.flatnonzero(self.sliding)
        normals, pushes = slopes[rows, :d], slopes[:d, rows]
        return slopes[:d, :d] - pushes @ np.linalg.pinv(normals @ pushes) @ normals @ slopes[:d, :d]

    def _margins(self, t: float, y: np.ndarray) -> np.ndarray:
        """Return margins that are positive while each sign keeps its side, or slides within [−1, 1] on its surface."""
        point, values = self._solved(t, y)
        signs, levels, sliding = point[self.first :], values[self.first :] / self.scales, self.sliding
        held = (signs * levels + self.slack)[~sliding]
        return np.concatenate([held, 1 + NEAR - signs[sliding] ** 2, 1 - (levels[sliding] / (2 * NEAR)) ** 2])

    def _first_event(self, start: float, stop: float, halvings: int = 0) -> float | None:
        """Find the first time at which a margin is negative. The margins may be far less smooth than the state."""
        times = start + (stop - start) * _SHARES
        margins = np.array([self._margins(t, y) for t, y in zip(times, self.between(times), strict=True)])
        tails, clearance = np.abs(_SERIES[-3:] @ margins).max(axis=0), margins.min(axis=0) / 10
        rough = tails > np.maximum(CONVERGED * np.abs(margins).max(axis=0), np.where(clearance > 0, clearance, NEAR))
        if halvings < MOST_HALVINGS and rough.any():
            middle = (start + stop) / 2
            early = self._first_event(start, middle, halvings + 1)
            return self._first_event(middle, stop, halvings + 1) if early is None else early

        def least(t: float) -> float:
            return float(self._margins(t, self._state(t)).min())

        suspects = start + (stop - start) * _GRID[(_ON_GRID @ margins < 0).any(axis=1)]
        if (beyond := next((t for t in suspects if least(t) < 0), None)) is None:
            return None
        resolution = np.spacing(max(abs(start), abs(beyond)))
        event = scipy.optimize.brentq(least, start, beyond, xtol=resolution, disp=False) if least(start) > 0 else start
        while event == start or not least(event) < 0:  # on the far side, so that the new sides are chosen there
            event, resolution = event + self.way * resolution, 2 * resolution
            if self.way * (event - beyond) >= 0:
                return float(beyond)
        return float(event)

    # At an event.

    def _choose(self) -> None:
        """Give each sign its side, or let it slide. Signs on their surfaces are updated in turn until none changes."""
        if (corner := np.abs(self._levels()) <= NEAR).sum() > 1:  # chattering may converge to such a corner
            self._project(corner)
        for _ in range(MOST_ROUNDS):
            before = self.sides.copy()
            for j in range(len(self.sides)):
                level = self._levels()[j]
                self.sides[j] = self._side(j) if abs(level) <= NEAR else np.sign(level)
            if len(self.sides) == 1 or np.abs(self.sides - before).max() < NEAR:
                break
        self.sliding = np.abs(self.sides) < 1
        if self.sliding.any():
            self._project(self.sliding)
        self.slack = ROUNDING + np.maximum(-self.sides * self._levels(), 0.0)

    def _levels(self) -> np.ndarray:
        """Return the signs' present arguments in units of their `scales`, which this also sets."""
        point = self._point(self.t, self.y)
        sizes = np.abs(point[: self.first])
        sizes[: self.d] = np.maximum(sizes[: self.d], self.size)
        levels = self.rhs.value(point)[self.first :]
        scales = np.abs(self._slopes(point)[self.first :, : self.first]) @ sizes + np.abs(levels)
        self.scales = np.where(scales > 0, scales, 1.0)
        return levels / self.scales

    def _project(self, surfaces: np.ndarray) -> None:
        """Put the state on these surfaces, which it is near."""
        point, rows = self._point(self.t, self.y), self.first + np.flatnonzero(surfaces)
        across = self._slopes(point)[rows, : self.d] * self.size / self.scales[surfaces, None]
        shares = np.linalg.lstsq(across, self.rhs.value(point)[rows] / self.scales[surfaces], rcond=1e-3)[0]
        if np.abs(shares).max() < 1e3 * NEAR:  # else the inputs or the clock put it there, and not the state
            moved = self.y - self.size * shares
            self.y = np.where(np.abs(moved) <= ROUNDING * np.abs(self.y), 0.0, moved)

    def _side(self, j: int) -> float:
        """Return ±1 if the state leaves surface j to that side, and otherwise the value that keeps it there."""
        for ahead in (0.0, LOOK_AHEAD * (self.end - self.t)):
            down, up = (self.way * self._drift(j, side, ahead) for side in (-1.0, 1.0))
            if up < 0 < down:
                return (down + up) / (down - up)
            if up + down:
                return float(np.sign(up + down))
        return 0.0

    def _drift(self, j: int, side: float, ahead: float) -> float:
        self.sides[j] = side
        point = self._point(self.t, self.y)
        if ahead:
            point = self._point(self.t + ahead, self.y + ahead * self.rhs.value(point)[: self.d])
        return float(self._drifts(self.t + ahead, self.rhs.value(point), self._slopes(point))[j])
