"""Letting the methods of `Model` and `Generator` take snapshots of a field, and answer in its shape."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from koopnet.checks import real_array
from koopnet.data.fields import Reduction, projected
from koopnet.data.pairs import pairs_of
from koopnet.data.pod import Pod, combined, is_field
from koopnet.data.runs import Runs
from koopnet.errors import BlowUpError, KoopnetError
from koopnet.fitted.result import Result
from koopnet.koopman.refinement.optimised_dmd import linear_estimate

Method = TypeVar("Method", bound=Callable[..., Any])


def on_snapshots(*, rate: bool = False) -> Callable[[Method], Method]:
    """For a method from states to states, or to their `rate` of change."""

    def decorate(method: Method) -> Method:
        first = list(inspect.signature(method).parameters)[1]

        @functools.wraps(method)
        def wrapper(self: Any, *arguments: Any, **keywords: Any) -> Any:
            if (pod := self.pod) is None or not is_field(pod, x := arguments[0] if arguments else keywords.get(first)):
                return method(self, *arguments, **keywords)

            def lifted(states: np.ndarray) -> np.ndarray:
                return combined(pod, states[..., : pod.rank], 0.0 if rate else 1.0)

            keywords.pop(first, None)
            try:
                return lifted(method(self, pod.project(x), *arguments[1:], **keywords))
            except BlowUpError as error:
                error.states = None if error.states is None else lifted(error.states)
                raise

        return cast(Method, wrapper)

    return decorate


def on_runs(method: Method) -> Method:
    """For a method of `Model` that takes x, t and perhaps y as `fit` does. Any states that it gives become fields."""

    @functools.wraps(method)
    def wrapper(self: Any, x: Any, t: Any = None, *arguments: Any, **keywords: Any) -> Any:
        if (pod := self.pod) is None:
            return method(self, x, t, *arguments, **keywords)
        own, t, y, was_field = projected(pod, x, t, keywords.pop("y", None), self.names)
        found = method(self, own, t, *arguments, **keywords, **({} if y is None else {"y": y}))
        if not was_field or isinstance(found, float):
            return found
        if isinstance(found, list):
            return [pod.reconstruct(states[:, : pod.rank]) for states in found]
        return pod.reconstruct(found[:, : pod.rank])

    return cast(Method, wrapper)


def linear_terms(field: Reduction, runs: Runs) -> list[str] | None:
    """The linear terms, if they explain a field up to its noise. Harmonics would pass for products of coordinates."""
    if field.pod is None or runs.input_names:
        return None
    with contextlib.suppress(KoopnetError):  # uneven times have no pairs
        if linear_estimate(runs, pairs_of(runs), field.pod, sure=True) is not None:
            return ["1", *runs.names]
    return None


def rates_of_field(pod: Pod, x: Any, x_dot: Any) -> Any:
    """The rates of a field's coordinates, from the rates of the field."""

    def projected_rates(snapshots: Any, rates: Any) -> np.ndarray:
        snapshots, rates = real_array(snapshots, "x"), real_array(rates, "x_dot")
        if rates.shape != snapshots.shape:
            raise KoopnetError(f"x_dot has shape {rates.shape} and x has {snapshots.shape}; each value needs its rate")
        return pod.project(pod.mean + rates)

    if isinstance(x, list | tuple) and isinstance(x_dot, list | tuple) and len(x) == len(x_dot):
        return list(map(projected_rates, x, x_dot))
    return projected_rates(x, x_dot)


def of_field(result: Result, field: Reduction, runs: Runs, *, automatic: bool) -> Result:
    """The fit of a field's coordinates, with its modes. An `automatic` generator is that of `estimate_generator`."""
    if field.pod is None:
        return result
    estimate = result.estimate
    if automatic and estimate is not None and not result.hidden and not runs.input_names:
        estimate = linear_estimate(runs, pairs_of(runs), field.pod) or estimate
    estimate = None if estimate is None else replace(estimate, pod=field.pod)
    return replace(result, pod=field.pod, estimate=estimate, warnings=result.warnings + field.warnings)
