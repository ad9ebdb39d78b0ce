"""Letting the methods of `Model` and `Generator` take complex states, and answer in kind."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from koopnet import complexes
from koopnet.errors import BlowUpError

Method = TypeVar("Method", bound=Callable[..., Any])


def on_complex(keyword: str, *, states: bool = True) -> Callable[[Method], Method]:
    """For a method whose argument `keyword` holds states. `states` says that its answer does too."""

    def decorate(method: Method) -> Method:
        place = list(inspect.signature(method).parameters).index(keyword) - 1

        @functools.wraps(method)
        def wrapper(self: Any, *arguments: Any, **keywords: Any) -> Any:
            z = arguments[place] if len(arguments) > place else keywords.get(keyword)
            if not complexes.is_complex(z) or not complexes.are_parts(self.names):
                return method(self, *arguments, **keywords)
            x = complexes.split_points(z, self.names)
            if len(arguments) > place:
                arguments = (*arguments[:place], x, *arguments[place + 1 :])
            else:
                keywords[keyword] = x
            try:
                found = method(self, *arguments, **keywords)
            except BlowUpError as error:
                if error.states is not None and error.states.shape[-1] == x.shape[-1]:
                    error.states = complexes.joined(error.states)
                raise
            return complexes.joined(found) if states else found

        return cast(Method, wrapper)

    return decorate
