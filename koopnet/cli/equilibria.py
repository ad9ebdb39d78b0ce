"""The equilibria that the data visit, with their frequencies and damping, as text and as JSON."""

from typing import Any

import numpy as np

from koopnet.api.model import Model
from koopnet.api.records import result_of
from koopnet.dictionary.notation import PLAIN
from koopnet.dynamics.solvers.cycles import cycle_period
from koopnet.dynamics.solvers.equilibria import UNDAMPED, Equilibrium
from koopnet.dynamics.solvers.iteration import delays
from koopnet.dynamics.solvers.simulate import RightHandSide
from koopnet.errors import listing
from koopnet.view.equations import derivatives

# With more states, Newton's method is neither quick nor likely to find them all.
MOST_STATES = 20
# What fits on a screen beside the equations; the JSON has all.
MOST_EQUILIBRIA, MOST_MODES = 4, 4


def visited(model: Model) -> list[Equilibrium] | None:
    """None if they are not looked for. A model file holds no code, so the user's own functions cannot be called.

    Those of equations that depend on time move, and those that rest on a jump would be missing.
    """
    result = result_of(model)
    own = any(function.kind == "user" for basis in model.dictionary.bases for function in basis.functions)
    if result.record is None or model.verdict == "failed" or result.field.states > MOST_STATES or own:
        return None
    if result.field.has("time", "sign"):
        return None
    return model.equilibria()


def cycle(model: Model) -> dict[str, float] | None:
    """The frequency and the period of the steady oscillation that the equations reach from the data, if they do."""
    result = result_of(model)
    record, field = result.record, result.field
    if record is None or result.scale is None or model.verdict == "failed" or field.states > MOST_STATES:
        return None
    if field.inputs or field.timed or field.step or not (move := record.moves[result.measured].max()) > 0:
        return None
    period = cycle_period(RightHandSide(field), record.states[-1], 2 * np.pi * record.dt / move, result.scale)
    return {"frequency": 1 / period, "period": period} if period else None


def as_json(model: Model) -> list[dict[str, Any]] | None:
    if (found := visited(model)) is None:
        return None
    return [
        {
            "state": each.state,
            "eigenvalues": [[z.real, z.imag] for z in each.eigenvalues.tolist()],
            "frequencies": each.frequencies.tolist(),
            "damping": each.damping.tolist(),
        }
        for each in found
    ]


def as_text(model: Model, time_unit: str | None) -> list[str]:
    found, at_rest, lines = visited(model) or [], {*derivatives(result_of(model))}, []
    if steady := cycle(model):
        lines.append(f"Steady oscillation: {_frequency(steady['period'], time_unit)}")
    at_rest |= {model.dictionary.names[i] for i in delays(result_of(model).field)}
    for each in found[:MOST_EQUILIBRIA]:
        place = listing(f"{name} = {value:.5g}" for name, value in each.state.items() if name not in at_rest)
        least = each.damping.min()
        kind = "stable" if least > UNDAMPED else "unstable" if least < -UNDAMPED else "undamped"
        what = "Fixed point" if each.step else "Equilibrium"
        lines.append(f"{what} at {place}{', with the inputs at their means' * bool(model.input_names)} ({kind}):")
        modes = [
            _multiplier(value) if each.step else _mode(value, damping, time_unit)
            for value, damping in zip(each.eigenvalues, each.damping, strict=True)
        ]
        lines += [f"  {mode}" for mode in _first(modes[:MOST_MODES], len(modes), "modes")]
    return lines + _first([], len(found) - MOST_EQUILIBRIA, "equilibria")


def _first(lines: list[str], total: int, what: str) -> list[str]:
    return lines + [f"and {total - len(lines)} more of the {what} in --json"] * (total > len(lines))


def _multiplier(eigenvalue: complex) -> str:
    if not eigenvalue.imag:
        return f"is multiplied by {eigenvalue.real:.5g} in each step"
    return (
        f"is multiplied by {abs(eigenvalue):.5g} in each step, and turns once in "
        f"{2 * np.pi / np.angle(eigenvalue):.5g} steps (eigenvalue {eigenvalue.real:.5g} ± {eigenvalue.imag:.5g}i)"
    )


def _mode(eigenvalue: complex, damping: float, time_unit: str | None) -> str:
    rate, unit = eigenvalue.real * (abs(damping) > UNDAMPED) + 0.0, f" {time_unit}" if time_unit else ""
    if not eigenvalue.imag:
        change = "grows" if rate > 0 else "decays"
        return f"{change} with time constant {PLAIN.number(1 / abs(rate))}{unit} (eigenvalue {rate:.5g})"
    return (
        f"{_frequency(2 * np.pi / eigenvalue.imag, time_unit)}, "
        f"damping ratio {damping if rate else 0:.3g} (eigenvalue {rate:.5g} ± {eigenvalue.imag:.5g}i)"
    )


def _frequency(period: float, time_unit: str | None) -> str:
    unit = f" {time_unit}" if time_unit else ""
    one = unit.removesuffix("s") if time_unit in ("days", "weeks", "months", "years") else unit
    cycles = {"s": " Hz", "ms": " kHz", None: ""}.get(time_unit, f" per{one}")
    return f"frequency {PLAIN.number(1 / period)}{cycles}, period {PLAIN.number(period)}{unit}"
