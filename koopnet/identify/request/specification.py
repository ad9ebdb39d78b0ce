"""The options of a fit, checked against each other and against the data, and parsed once."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopnet.checks import finite_number, whole_number
from koopnet.data.runs import Runs
from koopnet.dictionary.bases import Basis, Monomials
from koopnet.dictionary.design import Formula
from koopnet.dictionary.product import Dictionary, DictionaryLike
from koopnet.dynamics.inputs import KINDS
from koopnet.dynamics.polynomials import is_monomial
from koopnet.errors import KoopnetError, listing
from koopnet.identify.request.formula import classical_only, read_formula
from koopnet.identify.request.knowledge import Knowledge, read_knowledge
from koopnet.identify.request.sums import conserving

# Without a dictionary, polynomials are tried up to this total degree. So are those of a hidden state.
DEFAULT_DEGREE = 5
# The pairs of options that have no meaning together, and why. Every other pair works.
_EACH_ROW = "x_dot= fits each row's derivative alone, so it cannot go with {}="
_BETWEEN_STEPS = "{}= speaks of the time between the steps, which a map lacks. Leave it out."
CONFLICTS = {
    **{("x_dot", other): _EACH_ROW for other in ("y", "discrete", "stochastic", "hidden", "interpolation")},
    ("y", "hidden"): "y= gives lone pairs, which cannot show a hidden state, so {}= must be 0. Pass whole runs.",
    ("discrete", "stochastic"): _BETWEEN_STEPS,
    ("discrete", "interpolation"): _BETWEEN_STEPS,
    ("stochastic", "hidden"): "stochastic=True reads the generator of the measured variables, so {}= must be 0",
    ("stochastic", "interpolation"): "stochastic=True holds each input over a step, so leave {}= out",
}


def check_pairs(used: Mapping[str, object]) -> None:
    """Refuse the first pair of the `used` options that has no meaning."""
    for (first, second), message in CONFLICTS.items():
        if used[first] and used[second]:
            raise KoopnetError(message.format(second))


def says_nothing(option: str, value: Any) -> bool:
    """Say whether an option of prior knowledge rules nothing out. An empty list to allow, or an empty graph, does."""
    empty = isinstance(value, Sized) and not len(value)
    return value is None or (empty and option != "graph" and (option != "allow" or isinstance(value, Mapping)))


@dataclass(frozen=True, eq=False)
class Specification:
    """What the user asked of a fit.

    Attributes:
        dictionary: the bases of the data's columns, then of any further states of the formula, then of the inputs.
        own_dictionary: whether the user chose those bases. If not, terms beyond them may be added.
        hidden: the number of hidden states, or None to choose it.
        interpolation: how every input runs between its samples, or None to choose that.
        noise: the option of that name, as it was given.
    """

    dictionary: Dictionary
    own_dictionary: bool
    knowledge: Knowledge
    formula: Formula | None = None
    hidden: int | None = None
    interpolation: str | None = None
    time_limit: float | None = None
    noise: Any = None

    @property
    def top_degree(self) -> int:
        return self.dictionary.top_degree if self.own_dictionary else DEFAULT_DEGREE

    @property
    def hidden_basis(self) -> Basis:
        return Monomials(min(self.top_degree, DEFAULT_DEGREE))


def specified(
    runs: Runs,
    knowledge: Mapping[str, Any],
    dictionary: DictionaryLike | None = None,
    equations: str | None = None,
    hidden: int | None = None,
    interpolation: str | None = None,
    time_limit: float | None = None,
    noise: Any = None,
    *,
    stochastic: bool = False,
) -> Specification:
    """Parse the options of `fit`. `knowledge` holds those that `read_knowledge` takes."""
    time_limit = None if time_limit is None else finite_number(time_limit, "time_limit", 0.0)
    hidden = None if hidden is None else whole_number(hidden, "hidden")
    if interpolation is not None and interpolation not in KINDS:
        raise KoopnetError(f"interpolation must be None or one of {listing(map(repr, KINDS))}, not {interpolation!r}")
    if interpolation is not None and not runs.input_names:
        raise KoopnetError("interpolation= says how the inputs run between samples, and there are none. Pass u too.")
    formula = None if equations is None else read_formula(equations, runs)
    _check_classical(formula, runs, noise, hidden, stochastic)
    bases, d = bound(dictionary, runs), len(runs.names)
    hidden_basis = Monomials(DEFAULT_DEGREE if dictionary is None else min(bases.top_degree, DEFAULT_DEGREE))
    if formula is not None:
        further = [hidden_basis] * (len(formula.states) - d)
        bases = Dictionary([*bases.bases[:d], *further, *bases.bases[d:]], formula.states + formula.inputs)
    states = len(bases.names) - len(runs.input_names)
    known = read_knowledge(bases, states, None if runs.step else hidden_basis, **knowledge)
    if formula is not None:
        _check_beside(formula, known, dictionary is not None)
        formula = conserving(formula, known.sums)
    elif (needed := sum(known.required.values())) > (needed if hidden is None else hidden):
        raise KoopnetError(f"hidden={hidden}, but the fixed terms need {needed}: {listing(known.implied)}")
    listed = (atom for terms in known.allowed.values() for term in terms for atom in known.symbols.split(term)[1])
    if any(atom.constants for atom in listed) and not is_monomial(bases):
        raise KoopnetError("a term with unknown constants in allow= needs monomial bases. Leave dictionary= out.")
    return Specification(bases, dictionary is not None, known, formula, hidden, interpolation, time_limit, noise)


def bound(dictionary: DictionaryLike | None, runs: Runs) -> Dictionary:
    """Give each state and input its basis: the user's, or else monomials."""
    default = Monomials(DEFAULT_DEGREE)
    if isinstance(dictionary, dict):
        dictionary = dict.fromkeys(runs.input_names, default) | dictionary
    elif isinstance(dictionary, Sequence) and len(dictionary) == len(runs.names):
        dictionary = [*dictionary, *[default] * len(runs.input_names)]
    return Dictionary(default if dictionary is None else dictionary, runs.names + runs.input_names)


def _check_classical(formula: Formula | None, runs: Runs, noise: Any, hidden: int | None, stochastic: bool) -> None:
    """Refuse what only the classical fit takes, if it stands beside something that the classical fit cannot do."""
    if formula is None:
        if noise is not None:
            raise KoopnetError("noise= asks for the classical fit of a formula, so it needs equations= too")
        return
    lacking = [formula.states[i] for i in sorted(formula.open - formula.stated)]
    against = {
        f"the column {listing(lacking)}, which has no equation. Give it one, or make it an input": lacking,
        'an equation that ends in "+ ..."': formula.open,
        "stochastic=True": stochastic,
        "x_dot=": runs.rates,
        "lone pairs": any(run.y is not None for run in runs.runs),
    }
    if (other := next((what for what, used in against.items() if used), "")) and (
        own := classical_only(formula, runs, noise)
    ):
        raise KoopnetError(
            f"{own} asks for one solution of a complete formula in each run, so it cannot go with {other}"
        )
    if hidden is not None and not stochastic:
        seen = np.any([np.isfinite(np.asarray(run.x[:100_000], dtype=float)).any(axis=0) for run in runs.runs], axis=0)
        if hidden != (unseen := len(formula.states) - int(seen.sum())):
            raise KoopnetError(
                f"hidden={hidden}, but the equations have {unseen}: each state that has an equation and no column"
            )


def _check_beside(formula: Formula, known: Knowledge, own_dictionary: bool) -> None:
    """An equation that does not end in "+ ..." is complete, so no option can speak of its terms."""
    shaping = ["dictionary"] * own_dictionary + [option for option in known.given if option != "conserve"]
    if shaping and not formula.open:
        raise KoopnetError(f'{shaping[0]}= shapes the terms that are searched for, and no equation ends in "+ ..."')
    if known.implied:
        raise KoopnetError(f"{listing(known.implied)} is no state of the equations. Give it an equation there.")
    closed = [name for i, name in enumerate(formula.states) if i not in formula.open]
    named = {"fixed": {name for name, _ in known.fixed}, "allow": known.allowed, "forbid": known.forbidden}
    for option, name in ((option, name) for option, names in named.items() for name in closed if name in names):
        raise KoopnetError(
            f'{option}= speaks of the equation of {name}, which does not end in "+ ...". Write it there.'
        )
