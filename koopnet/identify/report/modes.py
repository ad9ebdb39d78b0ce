"""What an engineer reads off a linear part: the frequency and damping of each mode, time constants and gains."""

from itertools import repeat

import numpy as np

from koopnet.dictionary.expressions import derivative, variable
from koopnet.fitted.parametric import Parametric
from koopnet.fitted.result import Parameter

# Gains are listed for at most so many pairs of a column and an input.
MOST_GAINS = 6


def characteristics(parametric: Parametric, measured: list[int], flat: np.ndarray) -> tuple[Parameter, ...]:
    """List the modes, slowest first, and the static gains if the model is linear. Nonlinear feedback has neither."""
    field, outputs = parametric.field(), parametric.observed()
    dictionary, d = field.dictionary, field.states
    states = [i for i in range(d) if i not in outputs]
    linear = {(), *(((v, 1),) for v in range(len(dictionary.names)))}
    reach = np.eye(len(dictionary.names))
    for i, term in field.entries():
        reach[i, list(dictionary.variables(term))] = 1
    reach = np.linalg.matrix_power(reach, d)
    curved = [(i, v) for i, term in field.entries() if term not in linear for v in dictionary.variables(term)]
    if any(reach[v, i] for i, v in curved):
        return ()
    variables = range(len(dictionary.names))
    plain = not curved and not any(derivative(h, variable(v)).variables for h in outputs.values() for v in h.variables)

    def matrices(change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rates, readings = np.zeros((d, len(variables))), np.eye(d, len(variables))
        for (i, term), weight in parametric.weights(change).items():
            if term and term in linear:
                rates[i, term[0][0]] = weight
        for i, output in parametric.observed(change).items() if plain else ():
            readings[i] = [derivative(output, variable(v)).value for v in variables]
        return rates[states], readings[measured]

    def read(change: np.ndarray) -> dict[str, float]:
        (rates, readings), found = matrices(change), {}
        poles = np.array(sorted(np.linalg.eigvals(rates[:, states]).astype(complex), key=abs))
        for k, pole in enumerate(poles[poles.imag > 0], 1):
            found[f"frequency of mode {k}"] = pole.imag / (2 * np.pi)
            found[f"damping ratio of mode {k}"] = -pole.real / abs(pole) if abs(pole.real) > 1e-12 * abs(pole) else 0.0
        found |= {
            f"time constant {k}": -1 / pole.real for k, pole in enumerate(poles[(poles.imag == 0) & (poles < 0)], 1)
        }
        if plain and len(measured) * field.inputs <= MOST_GAINS and (poles.real < 0).all():
            gains = readings[:, d:] - readings[:, states] @ np.linalg.solve(rates[:, states], rates[:, d:])
            for (i, j), gain in np.ndenumerate(gains):
                found[f"gain from {field.input_names[j]} to {field.names[measured[i]]}"] = gain
        return found

    names = list(read(np.zeros(len(parametric.spread))))
    values, errors = parametric.propagated(lambda change: list(map(read(change).get, names, repeat(np.nan))), flat)
    return tuple(map(Parameter, names, values.tolist(), np.nan_to_num(errors, nan=np.inf, posinf=np.inf).tolist()))
