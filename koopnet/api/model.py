"""`Model`: sparse equations that can be read, run and saved."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from koopnet.api import linearization, validation
from koopnet.api.complexes import on_complex
from koopnet.api.fields import on_runs, on_snapshots
from koopnet.api.generator import Generator
from koopnet.api.inference import Inference
from koopnet.api.linearization import Linearization
from koopnet.api.validation import Validation
from koopnet.checks import by_name, finite_array, finite_number, points, real_array, whole_number
from koopnet.complexes import is_complex, joined
from koopnet.data.pod import Pod
from koopnet.data.times import in_unit
from koopnet.dictionary.notation import PRINTED_DIGITS
from koopnet.dictionary.product import Dictionary, DictionaryLike
from koopnet.dictionary.terms import Equations
from koopnet.dynamics import diffusion as noise
from koopnet.dynamics import text
from koopnet.dynamics.field import Field
from koopnet.dynamics.solvers import simulate
from koopnet.dynamics.solvers.equilibria import Equilibrium
from koopnet.dynamics.solvers.random_paths import random_paths
from koopnet.dynamics.written import printed_diffusion, written
from koopnet.errors import KoopnetError, warn
from koopnet.fitted import forecasting, scoring
from koopnet.fitted.outputs import with_outputs
from koopnet.fitted.result import Result
from koopnet.readers.frames import is_frame
from koopnet.readers.table import Table
from koopnet.terminal import printed
from koopnet.view.equations import latex, lines, parameter_lines, remarks

if TYPE_CHECKING:
    from networkx import DiGraph
    from quimb.tensor import MatrixProductOperator


class Model(Inference):
    """dx/dt = F(x, u), or a map. `fit` finds one from data; the constructor takes equations that you write down.

    Args:
        equations: text such as "x'' = -9.81*sin(x)", as a model prints it; or {name: {term: weight}}, as in `terms`.
        dictionary: the bases of the terms. Powers, sines and cosines need none.
        input_names: variables that stand in terms but have no equation.
        diffusion: σσᵀ of dx = F dt + σ dW: a number (times the identity), a matrix, or as `diffusion` returns it.
        discrete: the equations are a map, x[k+1] = F(x[k], u[k]), whose steps take a time of 1. Text says so itself.
    """

    def __init__(
        self,
        equations: Equations | str,
        *,
        dictionary: DictionaryLike | None = None,
        input_names: Sequence[str] = (),
        diffusion: Any = None,
        discrete: bool = False,
    ) -> None:
        given = written(equations, dictionary, input_names, noise.terms_in(diffusion))
        if diffusion is None and isinstance(equations, str):
            diffusion = printed_diffusion(equations, given.equations.dictionary.names, dictionary)
            given = written(equations, dictionary, input_names, noise.terms_in(diffusion)) if diffusion else given
        step = given.equations.step or float(bool(discrete))
        if discrete and isinstance(equations, str) and not given.equations.step:
            raise KoopnetError("these are differential equations. Write the steps of a map as in x[k+1] = 0.5*x[k].")
        if step and diffusion is not None:
            raise KoopnetError("diffusion= is the noise of a flow, and a map has none. Leave one of the two out.")
        result = Result(
            replace(given.equations, step=step),
            diffusion=None if diffusion is None else noise.written(diffusion, given.equations),
            interpolation=given.interpolation,
            sensors=given.sensors,
            relations=given.relations,
            time_unit=given.time_unit,
        )
        self._result = with_outputs(result, given.outputs)

    def __getstate__(self) -> dict[str, Any]:
        return {"_result": self._result}

    @property
    def _field(self) -> Field:
        return self._result.field

    __str__ = printed

    def __repr__(self) -> str:
        result, warnings = self._result, (f"warning: {message}" for message in self.warnings)
        return "\n".join(
            [
                *lines(result),
                *parameter_lines(result),
                *noise.lines(result.diffusion, result.field),
                *remarks(result),
                *warnings,
            ]
        )

    def _repr_html_(self) -> str:
        from koopnet.view.html import model_html

        return model_html(self._result)

    @property
    def dictionary(self) -> Dictionary:
        """The bases of the states and then of the inputs."""
        return self._field.dictionary

    @property
    def names(self) -> tuple[str, ...]:
        """The measured variables."""
        return self._result.names

    @property
    def hidden_names(self) -> tuple[str, ...]:
        """The states that were not measured. A full state has all states, in the order of `terms`."""
        return self._result.hidden_names

    @property
    def input_names(self) -> tuple[str, ...]:
        """The variables that drive the equations and have none of their own."""
        return self._field.input_names

    @property
    def discrete(self) -> bool:
        """Whether the equations are a map, which gives the next state and not a rate."""
        return bool(self._field.step)

    def _flow_only(self, call: str, instead: str = "`predict` gives the next state") -> None:
        if self.discrete:
            raise KoopnetError(f"{call} belongs to a differential equation, and this model is a map: {instead}")

    @property
    def time_unit(self) -> str | None:
        """The unit of time in the equations, if the data told it. Plain numbers given as times are in this unit."""
        return self._result.time_unit

    @property
    def pod(self) -> Pod | None:
        """The mean and modes of the field whose coordinates are the variables; None if the data were no field."""
        return self._result.pod

    @property
    def verdict(self) -> str | None:
        """One of "trusted", "approximate" and "failed", by forecasts of held-out stretches; None if written down."""
        return None if self._result.verdict is None else self._result.verdict.word

    @property
    def warnings(self) -> list[str]:
        """Why the equations may be wrong; empty if no reason is known. The generator has its own list."""
        return list(self._result.warnings)

    @property
    def diagnostics(self) -> dict[str, str]:
        """{code: warning}, for programs that act on a particular doubt."""
        return dict(zip(self._result.codes, self._result.warnings, strict=False))

    @property
    def trace(self) -> str:
        """What the search tried, with which score, and which method gave the result. Print it."""
        return "\n".join(self._result.trace)

    @cached_property
    def generator(self) -> Generator:
        """The Koopman generator of the data. Where there is none, this raises an error that says why."""
        if self._result.estimate is None:
            raise KoopnetError(f"this model has no generator: {self._result.absence}")
        return Generator(self._result.estimate)

    # The equations.

    def terms(self) -> dict[str, dict[str, float]]:
        """{name: {term: weight}}."""
        return self._field.spelled(self._field.weights)

    def standard_errors(self) -> dict[str, dict[str, float]]:
        """The standard error of each of `terms`, given that these are the right terms. A fixed weight has 0."""
        if self._result.errors is None:
            raise KoopnetError("these equations were written down, not fitted to data, so they have no standard errors")
        return self._field.spelled(self._result.errors)

    def noise(self) -> dict[str, float]:
        """The estimated standard deviation of each variable's measurement noise, as a root mean square if it varies."""
        if self._result.noise is None:
            raise KoopnetError("measurement noise is only estimated by a deterministic fit")
        return dict(zip(self.names, self._result.noise[self._result.measured].tolist(), strict=True))

    def diffusion(self) -> dict[str, dict[str, dict[str, float]]]:
        """{name: {name: {term: weight}}}: the symmetric matrix σσᵀ of dx = F dt + σ dW."""
        if self._result.diffusion is None:
            raise KoopnetError("this model is deterministic. Fit with stochastic=True, or write it with diffusion=.")
        return noise.spelled(self._result.diffusion, self._field)

    def to_sympy(self, *, identifiers: bool = False) -> dict[str, Any]:
        """{name: SymPy expression}, in plain symbols of the same names. Needs the `sympy` extra.

        With `identifiers`, the symbols and the keys are names that C and Fortran accept, such as x_dot for x'.
        """
        spelled = text.identifiers(self.dictionary.names) if identifiers else {}
        sides = text.right_sides(self._field, text.Symbolic(spelled))
        return {spelled.get(name, name): side for name, side in sides.items()}

    def to_latex(self, *, digits: int = PRINTED_DIGITS) -> str:
        """The equations as an `aligned` environment."""
        return latex(self._result, whole_number(digits, "digits", 1))

    def interaction_graph(self) -> "DiGraph":
        """An edge a → b wherever a stands in b's equation, with those `terms` as its attribute."""
        from koopnet.dynamics.graph import interaction_graph

        return interaction_graph(self._field)

    def equilibria(self, *, u: ArrayLike | None = None, time: float | None = None) -> list[Equilibrium]:
        """The equilibria within the range of the fitted data, with the inputs held at u or else at their means.

        If the given u has none there, those outside are listed, with a warning. Equations that depend on time need the
        `time` at which their clock is stopped.
        """
        if self._result.record is None or self._result.scale is None:
            raise KoopnetError(
                "equilibria are looked for among the data of a deterministic fit, and this model has none"
            )
        field = self._stopped(time, "equilibria")
        if field.has("sign") and not self.discrete:
            warn("states of rest on a jump, as where friction sticks, have no Jacobian and are not listed")
        return linearization.rests(self._result, field, self._held(u), anywhere=u is not None)

    def _held(self, u: ArrayLike | None) -> np.ndarray:
        """One row of inputs. By default they are at their means in the fitted data, or at 0 in written equations."""
        if u is not None:
            return simulate.input_rows(self._field, u, 1)[0]
        record = self._result.record
        return np.zeros(self._field.inputs) if record is None else record.inputs.mean(axis=0)

    def linearize(
        self, x: ArrayLike | None = None, u: ArrayLike | None = None, *, time: float | None = None
    ) -> Linearization:
        """The matrices A, B, C and D, the dead times and the frequency response about an operating point.

        Args:
            x: the full state. By default the equilibrium under u: of several, the stable one nearest to the data.
            u: the inputs. By default their means in the fitted data, or 0 for written equations.
            time: at which equations that depend on it are taken.
        """
        field, inputs = self._stopped(time, "linearize"), self._held(u)
        if field.has("sign"):
            warn("these equations jump, as dry friction does, and their linearisation leaves the jump out")
        if x is None:
            state = linearization.operating_point(self._result, field, inputs, time or 0.0)
        else:
            state = self._point(time or 0.0, x, inputs if inputs.size else None)[0][: field.states]
        return linearization.linearized(self._result, state, inputs, time or 0.0)

    # Running them. A state is the full one or the measured variables, and the answer is as wide.

    def _time(self, time: Any, call: str) -> Any:
        """The keyword `time`, which only equations that depend on it need."""
        if time is None and self._field.timed:
            raise KoopnetError(
                f"these equations depend on the time {self.dictionary.time_name}, so {call} needs time=, by the "
                "clock of the fitted data"
            )
        return 0.0 if time is None else time

    def _stopped(self, time: float | None, call: str) -> Field:
        field = self._field.at(finite_number(self._time(time, call), "time"))
        if not all(np.isfinite(node.value) for atom in field.dictionary.atoms for node in atom.nodes()):
            raise KoopnetError(f"the equations overflow or are not defined at time={time}")
        return field

    def _point(self, t: float, x: ArrayLike, u: Any) -> tuple[np.ndarray, int]:
        """The full state with the inputs and any time, and the width of x."""
        names = self._runner.names_for(x)
        point = np.array(x if type(x) is np.ndarray else real_array(by_name(x, names, "x"), "x"), float, ndmin=1)
        if point.shape != (len(names),):
            raise KoopnetError(f"x must have shape ({len(names)},), not {point.shape}; `derivative` takes many")
        point = forecasting.completed(self._runner, point[None])[0] if self._result.hidden else point
        if u is not None or self._field.inputs:
            point = np.concatenate([point, simulate.input_rows(self._field, u(t) if callable(u) else u, 1)[0]])
        return np.append(point, finite_number(t, "t")) if self._field.timed else point, len(names)

    @on_complex("x")
    def rhs(self, t: float, x: ArrayLike, u: Any = None) -> np.ndarray:
        """F(x, u), in the form that `solve_ivp` calls. u is a row of inputs, or a function of t."""
        self._flow_only("rhs")
        point, width = self._point(t, x, u)
        return self._runner.narrowed(self._runner.rhs.value(point), width)

    def jacobian(self, t: float, x: ArrayLike, u: Any = None) -> np.ndarray:
        """∂F/∂x, in the form that `solve_ivp` takes as `jac`."""
        (point, width), narrowed = self._point(t, x, u), self._runner.narrowed
        return narrowed(narrowed(self._runner.rhs.jacobian(point), width).T, width).T

    def _points(self, x: ArrayLike, u: Any, time: Any) -> tuple[np.ndarray, bool, int]:
        states, single = points(x, self._runner.names_for(x))
        inputs = simulate.input_rows(self._field, u, len(states))
        if (clock := finite_array(time, "time")).shape not in ((), (1,), (len(states),)):
            raise KoopnetError(f"time must be a number, or one for each of the {len(states)} rows of x")
        clock = np.broadcast_to(clock, len(states))
        full = forecasting.completed(self._runner, states, inputs, clock if self._field.timed else None)
        return self._field.clocked(np.hstack([full, inputs]), clock), single, states.shape[1]

    @on_snapshots(rate=True)
    @on_complex("x")
    def derivative(self, x: ArrayLike, *, u: ArrayLike | None = None, time: ArrayLike | None = None) -> np.ndarray:
        """F(x, u) at one point (d,) or many (m, d). Equations that depend on time need the `time`, or each row's."""
        self._flow_only("derivative")
        at, single, width = self._points(x, u, self._time(time, "derivative"))
        values = self._runner.narrowed(self._field(at), width)
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values).all(axis=1)))
            raise KoopnetError(f"the equations overflow or are not defined at row {row} of x, {at[row].tolist()}")
        return values[0] if single else values

    @on_snapshots()
    @on_complex("x")
    def predict(
        self, x: ArrayLike, t: ArrayLike, *, u: ArrayLike | None = None, time: ArrayLike | None = None
    ) -> np.ndarray:
        """The state a time t after x, for one point or many, with u held. An array of times adds a first axis.

        Equations that depend on time need the `time` at which the system is at x, or one for each row.
        """
        at, single, width = self._points(x, u, self._time(time, "predict"))
        times = in_unit(t, self.time_unit, dates=False)
        if times.ndim > 1 or not times.size or not len(at):
            raise KoopnetError(f"predict needs points, and a time or a 1-D array of times; t has shape {times.shape}")
        starts, durations = np.tile(at, (times.size, 1)), np.repeat(times, len(at))
        ends = self._runner.narrowed(self._runner.advanced(starts, durations), width)
        return ends.reshape(times.shape + (() if single else (len(at),)) + (-1,))

    @on_snapshots()
    @on_complex("x0")
    def simulate(
        self, x0: ArrayLike, t: ArrayLike, *, u: Any = None, paths: int | None = None, seed: int | None = None
    ) -> np.ndarray:
        """The states at the times t, from x0 at t[0]; shape (len(t), d). A random process follows its drift.

        Args:
            u: a row of parameters, a function of time, or one row for each time. Rows are interpolated as in the
                fit; for written equations they are held.
            paths: draw this many random paths instead, shape (paths, len(t), d). x0 may then have a row for each.
            seed: of the random paths; by default they differ at each call.

        Raises:
            BlowUpError: with the `time` at which the solution blew up, and the `states` before it.
        """
        start, times = points(x0, self._runner.names_for(x0), "x0")[0], in_unit(t, self.time_unit)
        if times.ndim != 1 or not times.size or not ((np.diff(times) > 0).all() or (np.diff(times) < 0).all()):
            raise KoopnetError("t must be a 1-D array of times that all rise, or all fall")
        self._runner.check_clock(t)
        if paths is not None or seed is not None:
            self._flow_only("drawing random paths", "leave paths= and seed= out")
            return random_paths(self._runner.rhs, self._result.diffusion, start, times, u, paths, seed)
        if len(start) != 1:
            raise KoopnetError(f"x0 must be one state, not {len(start)}; `predict` takes many")
        states = self._runner.simulate(forecasting.completed(self._runner, start)[0], times, u)
        return self._runner.narrowed(states, start.shape[1])

    def forecast(self, past: ArrayLike | Table | None, t: ArrayLike | None = None, u: Any = None) -> Any:
        """The measured variables at the times t, (len(t), len(names)): estimated over `past`, and then running free.

        Args:
            past: the first rows, with NaN for a missing value. About one turn of the motion settles the state.
                None stands for no rows, where a formula's first values say how the run starts.
            t, u: the times and inputs of all rows, past and future; u as for `simulate`.

        Without t, `past` is a table from `read`, or a data frame, with the times and inputs of all rows. If its last
        rows lack the variables, those rows are forecast. Otherwise only its first rows are used, as in `validate`.
        Several runs give a list.
        """
        if t is None and not isinstance(past, Table) and not is_frame(past):
            raise KoopnetError("t is missing. Pass the times of all rows, past and future, or a table that has them.")
        if t is None or isinstance(past, Table):
            found = validation.table_forecasts(self._result, past, t, u, self._forecast)
            return found[0] if len(found) == 1 else found
        return self._forecast(past, t, u)

    @on_snapshots()
    @on_complex("past")
    def _forecast(self, past: ArrayLike | None, t: ArrayLike, u: Any) -> np.ndarray:
        times = in_unit(t, self.time_unit)
        if times.ndim != 1 or (np.diff(times) < 0).any():
            raise KoopnetError("t must be a 1-D array of rising times, for the rows of past and those to forecast")
        self._runner.check_clock(t)
        return forecasting.forecast(self._runner, past, times, u)

    @on_runs
    def smooth(self, x: Any, t: Any = None, u: Any = None) -> np.ndarray | list[np.ndarray]:
        """The likeliest full state at each row of a run, in any form that `fit` takes. Several runs give a list."""
        runs = forecasting.smooth(self._runner, self._runner.runs(x, t, u=u))
        if not self.hidden_names and any(map(is_complex, x if isinstance(x, list | tuple) else [x])):
            runs = list(map(joined, runs))
        return runs[0] if len(runs) == 1 and not (isinstance(x, list | tuple) and len(x) == 1) else runs

    @on_runs
    def score(self, x: Any, t: Any = None, *, y: Any = None, u: Any = None) -> float:
        """R² of the predicted change over each step, averaged over the measured variables. 1 is perfect.

        It looks only one step ahead, and can be near 1 for a model whose free run is far off: see `validate`.
        """
        return scoring.score(self._runner, self._runner.runs(x, t, y=y, u=u))

    def validate(self, x: Any, t: Any = None, *, u: Any = None, restart: float | None = None) -> Validation:
        """Compare free runs with other data, in any form that `fit` takes. Print the result, or `draw` it.

        Each run starts from the state that its first rows imply, and then sees only the inputs. With `restart`, it
        starts again from the data after each such time, as a chaotic or unstable system needs.
        """
        return validation.validated(self._result, x, t, u, restart)

    # Networks and files.

    def liouvillian(
        self,
        dictionary: DictionaryLike | None = None,
        *,
        order: Sequence[str] | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        time: float | None = None,
    ) -> "MatrixProductOperator":
        """F·∇ on a dictionary, as an MPO that carries its `dictionary` and the equations' `projection_error`.

        Args:
            dictionary: by default the model's own, joined by the functions of one variable in its terms.
            order: of the sites, which are the variables.
            bounds: {name: (low, high)}, over which a term that the dictionary does not hold is projected. By default
                the range of the fitted data.
            time: at which equations that depend on it are taken.
        """
        from koopnet.koopman.exact.liouvillian import liouvillian

        self._flow_only("the Liouvillian", "a fitted map's `generator` has its Koopman spectrum")
        field, record = self._stopped(time, "liouvillian"), self._result.record
        points = None if record is None else np.hstack([record.states, record.inputs])
        return liouvillian(field, self._result.diffusion, dictionary, order, points, bounds)

    def site_order(self) -> list[str]:
        """An order of the variables that keeps the Liouvillian's bonds small."""
        from koopnet.koopman.exact.liouvillian import site_order

        return site_order(self._field.at(1.0), self._result.diffusion)

    def draw(self, *, ax: Any = None) -> Any:
        """Draw the interaction graph, and return the matplotlib Axes."""
        from koopnet.view.graph import draw_interactions

        return draw_interactions(self._field, ax=ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model file that `koopnet.load` reads."""
        from koopnet.storage.write import save_model

        save_model(self._result, path)
