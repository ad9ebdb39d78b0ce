"""Contracting one amplitude, a chain of matrices with a vector at each end, along opt_einsum's path."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import opt_einsum

from koopnet.errors import KoopnetError

# Dynamic programming finds the best order, but beyond this many tensors it takes seconds.
MOST_FOR_DP = 41


@dataclass(frozen=True, eq=False)
class Plan:
    """A contraction order. `info` is opt_einsum's PathInfo, which prints the order and its cost."""

    info: Any
    steps: tuple[tuple[int, int], ...] | None  # (left, right) neighbours to multiply; None if not neighbours

    def contract(self, chain: list[np.ndarray]) -> float:
        """Contract the chain, which is used up."""
        if self.steps is None:
            return float(opt_einsum.contract(self.info.eq, *chain, optimize=self.info.path))
        for left, right in self.steps:
            chain[left] = chain[left].dot(chain[right])
        return float(chain[0])


def plan(bonds: Sequence[int], optimize: Any = None) -> Plan:
    """The plan for a chain with these bond sizes. Named optimisers and explicit paths are cached."""
    if isinstance(optimize, list):
        optimize = tuple(map(tuple, optimize))
    cacheable = optimize is None or isinstance(optimize, str | tuple)
    return (_cached_plan if cacheable else _plan)(tuple(bonds), optimize)


class _SmallestResult(opt_einsum.paths.PathOptimizer):
    """Greedy. opt_einsum's own greedy cost would multiply the largest matrices first, at 240 times the work."""

    def __call__(self, inputs: Any, output: Any, size_dict: Any, memory_limit: Any = None) -> Any:
        return opt_einsum.paths.greedy(inputs, output, size_dict, cost_fn=lambda size, *_: size)


def _plan(bonds: tuple[int, ...], optimize: Any) -> Plan:
    if optimize is None:
        optimize = "dp" if len(bonds) < MOST_FOR_DP else _SmallestResult()
    elif isinstance(optimize, str):
        optimize = optimize.removeprefix("opt_einsum:")
    symbols = "".join(opt_einsum.get_symbol(i) for i in range(len(bonds)))
    spans = [slice(max(i - 1, 0), i + 1) for i in range(len(bonds) + 1)]
    equation = ",".join(symbols[span] for span in spans) + "->"
    try:
        path, info = opt_einsum.contract_path(
            equation, *(bonds[span] for span in spans), shapes=True, optimize=optimize
        )
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise KoopnetError(
            f"opt_einsum cannot use optimize={optimize!r} ({error}). Pass a name such as 'dp', "
            "a PathOptimizer, or a path."
        ) from None
    pieces, steps = [(i, i) for i in range(len(spans))], []
    for positions in path:
        taken = sorted(pieces.pop(position) for position in sorted(positions, reverse=True))
        if len(taken) != 2 or taken[0][1] + 1 != taken[1][0]:
            return Plan(info, None)
        steps.append((taken[0][0], taken[1][0]))
        pieces.append((taken[0][0], taken[1][1]))
    return Plan(info, tuple(steps) if len(pieces) == 1 else None)


_cached_plan = functools.lru_cache(maxsize=64)(_plan)
