"""`JumpProcess`: a Markov chain in continuous time, on spins, particles or molecules."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from koopnet.checks import by_name, whole_number
from koopnet.data.times import in_unit
from koopnet.errors import KoopnetError, listing, warn
from koopnet.jumps.process import Fit, Jump, Label, Process, Term, product_at
from koopnet.jumps.rules import rule_lines
from koopnet.jumps.written import written
from koopnet.linalg import one_thread
from koopnet.memory import count_text, reserve
from koopnet.progress import bar, steps_of
from koopnet.terminal import printed

if TYPE_CHECKING:
    from networkx import DiGraph
    from quimb.tensor import MatrixProductOperator

    from koopnet.jumps.snapshots import Snapshots


class JumpProcess:
    """Variables with whole-number or labelled states, which change in random jumps. `fit_jumps` learns one from data.

    Args:
        jumps: pairs of a change and its rate. A change is {name: step}, {name: (from, to)}, or a reaction such as
            "A + B -> C". A rate is a number, or a formula of the variables in which [x=label] is 1 in that state and
            otherwise 0. For a reaction, a number is the constant of mass action, and "<->" takes a pair of rates.
        levels: {name: n} for the states 0 to n − 1, or {name: its list of states}. A jump that would leave them does
            not happen.
    """

    def __init__(self, jumps: Sequence[tuple[Any, Any]] | Mapping[str, Any], levels: Mapping[str, Any]) -> None:
        self._process = written(jumps, levels)

    __str__ = printed

    def __repr__(self) -> str:
        return "\n".join([*rule_lines(self._process), *(f"warning: {message}" for message in self.warnings)])

    def _repr_html_(self) -> str:
        from koopnet.view.html import process_html

        return process_html(self._process)

    @property
    def names(self) -> tuple[str, ...]:
        """The variables, in the order of a state's entries."""
        return self._process.names

    @property
    def levels(self) -> dict[str, int]:
        """{name: the number of its states}."""
        return dict(zip(self.names, self._process.levels, strict=True))

    @property
    def states(self) -> dict[str, tuple[Label, ...]]:
        """{name: its states}, in the order in which they index the `liouvillian`."""
        return dict(zip(self.names, self._process.labels, strict=True))

    @property
    def time_unit(self) -> str | None:
        """The unit of time of the rates, if the data told it."""
        return self._process.time_unit

    @property
    def verdict(self) -> str | None:
        """One of "trusted", "approximate" and "failed", by a check on held-out snapshots; None if written down."""
        return self._process.fit.verdict if self._process.fit else None

    @property
    def diagnostics(self) -> dict[str, str]:
        """{code: warning}, for programs that act on a particular doubt."""
        return dict(self._process.fit.diagnostics) if self._process.fit else {}

    @property
    def warnings(self) -> list[str]:
        """Why the rates may be wrong; empty if no reason is known."""
        return list(self.diagnostics.values())

    @property
    def log_likelihood(self) -> float:
        """Of each snapshot given the one before. It is NaN if the states are too many for the exact likelihood."""
        return self._fit("a likelihood").log_likelihood

    def _fit(self, what: str) -> Fit:
        if self._process.fit is None:
            raise KoopnetError(f"this process was written down, not fitted to data, so it does not have {what}")
        return self._process.fit

    def rules(self) -> list[tuple[str, str]]:
        """Each jump and its rate, as text. The rates of rules with the same jump add up."""
        return list(self._process.rules)

    def parameters(self) -> dict[str, float]:
        """{rule: its fitted constant}."""
        fit = self._fit("fitted constants")
        return dict(zip(fit.names, fit.values.tolist(), strict=True))

    def parameter_errors(self) -> dict[str, float]:
        """The standard error of each of `parameters`, given these rules but not a Hill function's constants."""
        fit = self._fit("standard errors")
        return dict(zip(fit.names, fit.errors.tolist(), strict=True))

    def rate(self, state: Any, change: Mapping[str, Any]) -> Any:
        """The rate of a change, {name: step} or {name: (from, to)}, in a state; 0 if there is no such jump.

        The state has a value for each of `names`, in that order or by name. Rows of states give an array of rates.
        """
        terms, values, single = self._terms(state, change)
        rates = np.maximum(values @ [term.weight for term in terms], 0.0)
        return float(rates[0]) if single else rates

    def rate_error(self, state: Any, change: Mapping[str, Any]) -> Any:
        """The standard error of `rate`, which is 0 for a jump that was not found.

        It allows for any table over the sites in the jump's rules, and for other constants of a Hill function.
        """
        covariance = (fit := self._fit("standard errors")).covariance
        terms, values, single = self._terms(state, change, fit.wider)
        own = [term.parameter for term in terms]
        errors = np.sqrt(np.maximum(np.sum(values @ covariance[np.ix_(own, own)] * values, axis=1), 0.0))
        return float(errors[0]) if single else errors

    def _terms(
        self, state: Any, change: Mapping[str, Any], jumps: Sequence[Jump] = ()
    ) -> tuple[tuple[Term, ...], np.ndarray, bool]:
        """The terms of a jump, their (m, terms) values without their weights, and whether one state was given."""
        (states, single), (steps, origins) = self._levels(state, "state"), self._process.change(change)
        terms = next((jump.terms for jump in jumps or self._process.jumps if jump.change == steps), ())
        values = np.reshape([product_at(term.factors, states) for term in terms], (len(terms), len(states))).T
        return terms, values * (states[:, list(origins)] == list(origins.values())).all(axis=1)[:, None], single

    def liouvillian(self, *, order: Sequence[str] | None = None) -> "MatrixProductOperator":
        """The generator as an exact MPO: L[x, y] is the rate from x to y, and each row sums to zero.

        Args:
            order: of the sites, by default `names`. `site_order` gives one that keeps the bonds small.
        """
        from koopnet.jumps.generator import generator_cores
        from koopnet.train.chains import as_mpo

        sites = [self._process.site(name) for name in (self.names if order is None else order)]
        if sorted(sites) != list(range(len(self.names))):
            raise KoopnetError(f"order must list each of {listing(self.names)} once")
        return as_mpo(generator_cores(self._process, sites))

    def site_order(self) -> list[str]:
        """An order of the variables that keeps the Liouvillian's bonds small."""
        from koopnet.jumps.generator import site_order

        return [self.names[site] for site in site_order(self._process)]

    def simulate(self, x0: Any, t: ArrayLike, *, paths: int | None = None, seed: int | None = None) -> np.ndarray:
        """The states of an exact random path at the times t, from x0 at t[0]; shape (len(t), d).

        Args:
            paths: draw this many paths, shape (paths, len(t), d). x0 may then have a row for each.
            seed: by default the paths differ at each call.
        """
        from koopnet.jumps.paths import random_paths

        (starts, _), times = self._levels(x0, "x0"), in_unit(t, self._process.time_unit)
        if times.ndim != 1 or not times.size or not (np.diff(times) > 0).all():
            raise KoopnetError("t must be a 1-D array of rising times")
        count, d = 1 if paths is None else whole_number(paths, "paths", 1), len(self.names)
        if len(starts) not in (1, count):
            raise KoopnetError(f"x0 has {len(starts)} rows. Give one state, or one for each of paths=.")
        reserve(2 * count * len(times) * (d + 1), f"{count_text(count)} paths", "Ask for fewer paths or fewer times.")
        rng = np.random.default_rng(None if seed is None else whole_number(seed, "seed"))
        levels, _ = random_paths(self._process, np.broadcast_to(starts, (count, d)), times, rng)
        states = levels.astype(object if any(isinstance(own[0], str) for own in self._process.labels) else np.int64)
        for site, labels in enumerate(self._process.labels):
            states[..., site] = np.array(labels, dtype=states.dtype)[levels[..., site]]
        return states[0] if paths is None else states

    def interaction_graph(self) -> "DiGraph":
        """A networkx graph with an edge from each variable to the others whose jumps it takes part in or sways."""
        import networkx as nx

        names, graph = self.names, nx.empty_graph(self.names, nx.DiGraph)
        for jump in self._process.jumps:
            graph.add_edges_from((names[a], names[b]) for a in jump.sites for b, _ in jump.change if a != b)
        return graph

    def draw(self, *, ax: Any = None) -> Any:
        """Draw the generator's MPO, with its sites in `site_order`, and return the matplotlib Axes."""
        from koopnet.drawing.chain import drawing_width
        from koopnet.drawing.showing import show
        from koopnet.view.jumps import operator_scene

        return show(operator_scene(self._process, drawing_width(ax)), ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model file, which `koopnet.load` reads back. An earlier file is only replaced by a complete one."""
        from koopnet.storage.write import save_process

        save_process(self._process, path)

    def _levels(self, state: Any, what: str) -> tuple[np.ndarray, bool]:
        """(m, d) levels, and whether a single state was given."""
        d = len(self.names)
        if isinstance(state, Mapping):
            if absent := [name for name in self.names if name not in state]:
                raise KoopnetError(f"{what} has no value for {listing(absent)}")
            state = [state[name] for name in self.names]
        given = np.asarray(by_name(state, self.names, what), dtype=object)
        single = given.ndim <= 1 and given.size == d
        if not (single or given.shape[1:] == (d,) or given.ndim == d == 1):
            raise KoopnetError(
                f"{what} must have a value for each of {listing(self.names)}, but has shape {given.shape}"
            )
        rows = [[self._process.level(site, value) for site, value in enumerate(row)] for row in given.reshape(-1, d)]
        return np.array(rows, dtype=np.int64).reshape(-1, d), single


def fit_jumps(
    x: Any,
    t: Any = None,
    names: Sequence[str] | None = None,
    *,
    levels: Mapping[str, Any] | None = None,
    columns: str | Sequence[str] | None = None,
    run: str | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> JumpProcess:
    """Learn a jump process from snapshots: its jumps, what their rates depend on, and which sites share them.

    The snapshots may be so far apart that many jumps lie between two. Doubts are issued as warnings.

    Args:
        x: whole numbers or labels, with a row for each snapshot and NaN or None where a value is missing. It may be an
            array, a data frame, a file's path, a `Table`, or a list of those as separate runs.
        t: the interval, or the time of each row; for a frame or a file also the name of its time column.
        names: of the variables.
        levels: {name: n} for a count from 0 to n − 1, or {name: its list of states}. By default the data tell.
        columns, run: in a frame or a file, the variables, and the column that tells runs or subjects apart.
        seed: of the simulations that correct and check the fit.
        progress: whether to show a bar; by default on a terminal, if the fit is slow.
    """
    from koopnet.jumps.snapshots import Coder

    coder = Coder()
    return fit_snapshots(coder.snapshots(coder.runs(x, t, names, columns, run), levels), seed, progress)


def fit_snapshots(snapshots: "Snapshots", seed: int, progress: bool | None) -> JumpProcess:
    from koopnet.jumps.fitting.pipeline import fitted

    rng = np.random.default_rng(whole_number(seed, "seed"))
    with bar(progress, "fitting jumps") as ticker, one_thread():
        process = jump_process_of(fitted(snapshots, rng, steps_of(ticker)))
    warn(*process.warnings)
    return process


def process_of(process: JumpProcess) -> Process:
    """The frozen record inside a `JumpProcess`, for the packages above `api`."""
    return process._process


def jump_process_of(record: Process) -> JumpProcess:
    process = JumpProcess.__new__(JumpProcess)
    process._process = record
    return process
