"""The compiled steps of a map, x[k+1] = F(x[k], u[k]). A point is a state, then the inputs, then any time."""

import numpy as np

from koopnet.dynamics.compiled.kernels import compiled
from koopnet.dynamics.compiled.program import Program, Terms, field_jacobian, field_value, term_values, workspace


@compiled
def iterate(program: Program, points: np.ndarray, unknown: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the points, with each state that is `unknown`, (n, d), replaced by the image of the row before.

    An image outside [low, high] replaces nothing.
    """
    out, work, image = points.copy(), workspace(program.terms), np.empty(unknown.shape[1])
    for n in range(1, len(out)):
        field_value(program, out[n - 1], work, image)
        inside = True
        for i in range(len(image)):
            inside = inside and low[i] <= image[i] <= high[i]
        for i in range(len(image) if inside else 0):
            if unknown[n, i]:
                out[n, i] = image[i]
    return out


@compiled
def images(
    program: Program, terms: Terms, points: np.ndarray, states: int, directions: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return F at each point, its derivatives by the states and then the constants, and the terms' values."""
    count = len(points)
    ends, slopes = np.empty((count, states)), np.empty((count, states, directions))
    values = np.empty((count, len(terms.factors)))
    own, work = workspace(program.terms, directions), workspace(terms)
    for n in range(count):
        field_value(program, points[n], own, ends[n])
        if directions:
            field_jacobian(program, points[n], own, slopes[n])
        term_values(terms, points[n], work, values[n])
    return ends, slopes, values
