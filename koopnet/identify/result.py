"""What a fit hands back: the frozen record that `Model` wraps, views show and model files store."""

from dataclasses import dataclass

import numpy as np

from koopnet.dynamics.field import Diffusion, Field
from koopnet.koopman.amuset import Estimate


@dataclass(frozen=True, eq=False)
class Result:
    """Equations, and what the data said about them. Written equations have only the field.

    Attributes:
        field: the equations, or the drift of a random process.
        errors: the standard error of each weight, shaped like `Field.weights`.
        noise: (d,), the standard deviation of each variable's measurement noise.
        scale: (d,), the standard deviation of each variable.
        estimate: the generator; where it is None, `absence` says why.
        diffusion: of a random process, {(i, j, term): weight} for i ≤ j in the matrix σσᵀ.
        codes: the diagnostic that each of `warnings` was worded from, where that is known.
        trace: what the search tried, a line each.
    """

    field: Field
    errors: np.ndarray | None = None
    noise: np.ndarray | None = None
    scale: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    estimate: Estimate | None = None
    absence: str = "these equations were written down, not fitted to data"
    diffusion: Diffusion | None = None
    codes: tuple[str, ...] = ()
    trace: tuple[str, ...] = ()
