"""From runs to equations: the steps of a deterministic fit, in order."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from koopnet.data.runs import Runs
from koopnet.dictionary.product import Dictionary
from koopnet.dynamics.field import Field
from koopnet.dynamics.program import Compiler
from koopnet.identify.diagnose import diagnose
from koopnet.identify.prior import prior
from koopnet.identify.problem import Problem, Trace
from koopnet.identify.result import Result
from koopnet.identify.sampling import observe
from koopnet.identify.search import search
from koopnet.identify.step import Flow


def identify(
    runs: Runs, dictionary: Dictionary, top_degree: int, knowledge: Mapping[str, Any], tick: Callable[[], object]
) -> Result:
    """The equations of total degree up to `top_degree`. `knowledge` holds the keywords of `prior`."""
    data = observe(runs, dictionary)
    dictionary = dictionary.placed(data.points)
    dictionary.factors(data.points)  # refuses a basis that is not defined on these data
    known = prior(dictionary, data.states, data.wrapped, **knowledge)
    problem = Problem(data, Flow(Compiler(dictionary, data.points)), known, top_degree, Trace(tick))
    found = search(problem)
    problem.trace.note("result", found.method)
    own = diagnose(found)
    field = Field.of(dictionary, data.states, own.theta.entries)
    errors = np.zeros_like(field.weights)
    for (equation, term), error in zip(own.theta.keys, own.errors, strict=True):
        errors[equation, field.terms.index(term)] = error
    warnings, codes = tuple(d.message for d in own.diagnostics), tuple(d.code for d in own.diagnostics)
    return Result(field, errors, own.noise, data.scale, warnings, codes=codes, trace=tuple(problem.trace.lines))
