"""The error in data that were interpolated between longer steps, as the output of an adaptive solver is.

Such rows lie on pieces of polynomials. Within a piece of degree p the differences of order p + 1 vanish, where those
of smooth motion would go on falling geometrically. Across the joints they show what the pieces could not follow.
"""

import numpy as np

# The degrees of the interpolants of common solvers. Pieces of lower degree can be the true motion, as of a thrown ball.
DEGREES = range(3, 8)
# A difference counts as zero if it is below this fraction of the size extrapolated from the two lower orders.
VANISHED = 1e-3
# That must hold at this fraction of the rows. Smooth or noisy data reach a hundredth of it.
WITHIN_PIECES = 0.1


def interpolation_error(values: np.ndarray, run: np.ndarray) -> float:
    """Return the root mean square error of a step in these standardised rows, or 0 unless they are interpolated.

    It is read from the coarsest stride that still shows the pieces. For scipy's solvers it is right to a factor of 5.
    """
    error, stride = 0.0, 1
    while len(values) > 40 * stride:
        error = _at_one_stride(values[::stride], run[::stride]) / stride or error
        stride *= 2
    return error


def _at_one_stride(values: np.ndarray, run: np.ndarray) -> float:
    span = DEGREES[-1] + 3
    rows = np.flatnonzero((run[span:] == run[:-span]) & np.isfinite(values[:-span]).all(axis=1))
    if len(rows) < 30:
        return 0.0
    rounding = np.finfo(float).eps * np.linalg.norm(np.nanmax(np.abs(values), axis=0))
    sizes, largest, differences = {}, {}, np.diff(values, axis=0)
    for order in range(2, DEGREES[-1] + 2):
        differences = np.diff(differences, axis=0)
        lengths = np.linalg.norm(differences, axis=1)
        # Three in a row, since one alone passes through zero now and then.
        sizes[order], largest[order] = lengths[rows], np.max([lengths[rows + k] for k in range(3)], axis=0)
    for p in DEGREES:
        if np.mean((largest[p + 1] + 2**p * rounding) * largest[p - 1] < VANISHED * sizes[p] ** 2) > WITHIN_PIECES:
            return float(2 * np.sqrt(np.nanmean(sizes[p + 1] ** 2)) / 2 ** (p - 3))
    return 0.0
