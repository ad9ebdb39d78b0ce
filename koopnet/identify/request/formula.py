"""Reading the user's formula, and checking it against the data."""

import re
from typing import Any

from koopnet.data.runs import Runs
from koopnet.dictionary.expansion import expanded
from koopnet.dictionary.parsing import Source
from koopnet.dictionary.reading import Formula, Reader
from koopnet.dictionary.statements import STEP, blanked
from koopnet.errors import KoopnetError, listing

# The search for initial estimates differentiates by each unknown in turn.
MOST_UNKNOWNS = 100


def is_map(text: Any) -> bool:
    """Whether a formula gives next values, which settles how its data are read."""
    return isinstance(text, str) and bool(re.search(rf"{STEP}\+\s*1\s*\]\s*=", blanked(Source(text))))


def read_formula(text: Any, runs: Runs) -> Formula:
    """Read a formula, and refuse one that cannot be fitted to these runs."""
    if not isinstance(text, str):
        raise KoopnetError(f"""equations must be text, such as "s' = -V*s/(K + s)", not {type(text).__name__}""")
    formula = Reader(text, runs.names, runs.input_names).formula()
    if runs.step and not formula.discrete:
        raise KoopnetError(f"discrete=True asks for a map, so write next values, as in {runs.names[0]}[k+1] =")
    for name, (_, at) in formula.unused.items():
        raise formula.source.error(at, f"no equation uses {name}. If this is its rate, write {name}' =")
    if len(formula.unknowns) > MOST_UNKNOWNS:
        raise KoopnetError(f"the equations have {len(formula.unknowns)} unknowns, and the limit is {MOST_UNKNOWNS}")
    present = {k for side in formula.sides for _, own in expanded(side) for factor, _ in own for k in factor.constants}
    for unknown in (unknown for k, unknown in enumerate(formula.unknowns) if k not in present):
        raise formula.source.error(unknown.at, f"{unknown.name} cancels out, so it cannot be fitted")
    columns = set(range(len(runs.names)))
    idle = sorted(set(range(len(formula.states))) - drivers(formula, columns))
    if idle and (lacking := sorted(columns - formula.stated)):
        raise KoopnetError(
            f"{listing(formula.states[i] for i in idle)} has an equation but no column, while the column "
            f"{listing(formula.states[i] for i in lacking)} has no equation. Use the names of the data: "
            f"{listing(runs.names, 12)}."
        )
    return formula


def drivers(formula: Formula, states: set[int]) -> set[int]:
    """These states, and those whose written terms reach them."""
    while more := {v for i in states for v in formula.sides[i].variables if v < len(formula.states)} - states:
        states = states | more
    return states
