"""What a fitted formula adds to the result: its unknowns by name, and its own doubts."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from koopnet.fitted.diagnostics import Diagnostic
from koopnet.fitted.result import Parameter, Result
from koopnet.identify.compare import Choice
from koopnet.identify.report.assembly import Assembly
from koopnet.statespace.model.parameters import Parameters, constant_index

_REMEDY = 'end an equation in "+ ..." to search for what it lacks, or give guesses, as in "K ~ 2"'


@dataclass(frozen=True, eq=False)
class Estimated(Choice):
    """A fitted formula. Its model holds one unknown still for each of the `null` directions of the `free` ones."""

    doubts: tuple[Diagnostic, ...] = ()
    free: Parameters = field(default_factory=lambda: Parameters.of({}, {}))
    null: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def doubted(self, others: Sequence[Diagnostic]) -> list[Diagnostic]:
        """Its own doubts, and those others that they do not explain. The user's terms stand in for nothing."""
        void = {"uncertain_weights"} if len(self.null) else set()
        void |= set() if any(~self.model.found.theta.inner) else {"series", "surrogate"}
        return [*self.doubts, *(reworded(doubt) for doubt in others if doubt.code not in void)]

    def reported(self, result: Result, assembly: Assembly) -> Result:
        """With the unknowns by name, and with an infinite error for whatever the data do not determine."""
        theta, named = assembly.theta, self.model.found.problem.prior.named
        errors = {constant_index(key): float(error) for key, error in zip(theta.keys, assembly.own.errors, strict=True)}
        assert result.errors is not None
        free = copy.copy(assembly)
        free.theta = self.free
        spread, before = result.errors.copy(), free.entries(self.free.values, {}) if len(self.null) else {}
        for direction in self.null:
            errors |= {constant_index(key): np.inf for key in compress(self.free.keys, direction)}
            moved = free.entries(self.free.values + 1e-6 * direction, {})
            for (i, term), weight in before.items():
                if abs(moved.get((i, term), 0.0) - weight) > 1e-9 * abs(weight) and term in result.field.terms:
                    spread[i, result.field.terms.index(term)] = np.inf
        own = [Parameter(name, float(theta.constants[k]), errors.get(k, np.inf)) for k, name in named.items()]
        return replace(
            result, errors=spread, parameters=(*own, *(p for p in result.parameters if p.name not in named.values()))
        )


def reworded(doubt: Diagnostic) -> Diagnostic:
    """With the remedies that a formula has."""
    doubt = doubt.advising(remedy=_REMEDY, knowledge="known values", narrowing="give guesses and bounds")
    if doubt.facts.get("cause") != Diagnostic.of("ruled_out").message:
        return doubt
    cause = f"the formula does not describe these data, or its best values were not found. Check it; {_REMEDY}."
    return Diagnostic(doubt.code, {**doubt.facts, "cause": cause})
