"""`JumpProcess`: a Markov chain in continuous time, on spins, particles or molecules."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from koopnet.checks import by_name, whole_number
from koopnet.data.times import in_unit
from koopnet.errors import KoopnetError, listing
from koopnet.jumps.process import Label, Process
from koopnet.jumps.written import written
from koopnet.memory import count_text, reserve
from koopnet.terminal import printed

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductOperator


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
        return "\n".join(f"{jump} at {rate}" for jump, rate in self._process.rules)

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

    def rate(self, state: Any, change: Mapping[str, Any]) -> Any:
        """The rate of a change, {name: step} or {name: (from, to)}, in a state; 0 if there is no such jump.

        The state has a value for each of `names`, in that order or by name. Rows of states give an array of rates.
        """
        (states, single), (steps, origins) = self._levels(state, "state"), self._process.change(change)
        jump = next((jump for jump in self._process.jumps if jump.change == steps), None)
        rates = np.zeros(len(states)) if jump is None else jump.rates(states)
        rates = rates * (states[:, list(origins)] == list(origins.values())).all(axis=1)
        return float(rates[0]) if single else rates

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


def process_of(process: JumpProcess) -> Process:
    """The frozen record inside a `JumpProcess`, for the packages above `api`."""
    return process._process


def jump_process_of(record: Process) -> JumpProcess:
    process = JumpProcess.__new__(JumpProcess)
    process._process = record
    return process
