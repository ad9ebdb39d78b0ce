"""One function of one variable: its name, values and derivative."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy import polynomial

from koopnet.dictionary.curves import Curve
from koopnet.dictionary.notation import EXACT
from koopnet.errors import KoopnetError

ArrayFunction = Callable[[np.ndarray], np.ndarray]

# The NumPy series of each kind of polynomial.
POLYNOMIALS: dict[str, type] = {
    "power": polynomial.Polynomial,
    "legendre": polynomial.Legendre,
    "chebyshev": polynomial.Chebyshev,
    "hermite": polynomial.HermiteE,
}
# The cube root of the machine epsilon balances rounding and truncation in a central difference.
DIFFERENCE_STEP = 6e-6


@dataclass(frozen=True)
class Function:
    """A member of a basis.

    Attributes:
        kind: a key of `POLYNOMIALS`, or "sin", "cos", "gauss" or "user".
        order: a polynomial's degree, a harmonic's number, or a Gaussian's number in its basis.
        center, width: of a Gaussian. While it waits to be placed on the data, they are shares of
            the data's range and `relative` is true.
        name, call, slope: a user's function, and its derivative if they gave one. A name alone does not tell
            two functions apart.
        period: of a periodic Gaussian, which measures distance by the chord of that circle; otherwise zero.
    """

    kind: str
    order: int = 1
    center: float = 0.0
    width: float = 1.0
    relative: bool = False
    name: str = ""
    call: ArrayFunction | None = field(default=None, hash=False, repr=False)
    slope: ArrayFunction | None = field(default=None, hash=False, repr=False)
    period: float = 0.0

    @property
    def is_polynomial(self) -> bool:
        return self.kind in POLYNOMIALS

    @property
    def is_periodic(self) -> bool:
        """Whether a turn of 2π leaves it as it is."""
        if isinstance(self.call, Curve):
            return self.call.is_periodic
        return self.kind in ("sin", "cos") or self == ONE or math.isclose(self.period, 2 * math.pi, rel_tol=1e-5)

    @property
    def degree(self) -> int:
        """What the function adds to the total degree of a term."""
        return 1 if self.kind in ("gauss", "user") else self.order

    def is_named_like(self, other: "Function") -> bool:
        """Whether the two are equal, or are user's functions of one name."""
        return self == other or (self.kind == other.kind == "user" and self.name == other.name)

    def label(self, variable: str) -> str:
        """The function as a factor of a term."""
        return EXACT.factor(self, variable)

    def power_series(self) -> np.ndarray:
        """A polynomial's coefficients of 1, x, x², …"""
        if self.kind == "power":
            return np.eye(1, self.order + 1, self.order)[0]
        return self.series().convert(kind=polynomial.Polynomial).coef

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self.kind == "power":
            return x**self.order
        if self.is_polynomial:
            return self.series()(x)
        if self.kind in ("sin", "cos"):
            return (np.sin if self.kind == "sin" else np.cos)(self.order * x)
        if self.kind == "gauss":
            return np.exp(-0.5 * (self.distance(x)[0] / self.width) ** 2)
        return self._apply(self.call, x)

    def derivative(self, x: np.ndarray) -> np.ndarray:
        if self.is_polynomial:
            return self.series().deriv()(x)
        if self.kind == "sin":
            return self.order * np.cos(self.order * x)
        if self.kind == "cos":
            return -self.order * np.sin(self.order * x)
        if self.kind == "gauss":
            distance, slope = self.distance(x)
            return -self(x) * distance * slope / self.width**2
        if self.slope is not None:
            return self._apply(self.slope, x)
        step = DIFFERENCE_STEP * np.maximum(np.abs(x), 1e-3)
        return (self(x + step) - self(x - step)) / (2 * step)

    def distance(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The signed distance of x from a Gaussian's centre, and its derivative."""
        if not self.period:
            return x - self.center, 1.0
        half = math.pi * (x - self.center) / self.period
        return np.sin(half) * self.period / math.pi, np.cos(half)

    def series(self) -> polynomial.Polynomial:
        return POLYNOMIALS[self.kind].basis(self.order)  # type: ignore[attr-defined]

    def _apply(self, call: ArrayFunction | None, x: np.ndarray) -> np.ndarray:
        assert call is not None
        advice = "It must map an array to a real array of the same shape, as np.tanh does."
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(call(np.array(x, dtype=float)))
        except (TypeError, ValueError) as error:
            raise KoopnetError(f"the basis function {self.name!r} failed ({error}). {advice}") from error
        if values.shape != np.shape(x) or values.dtype.kind not in "biuf":
            raise KoopnetError(
                f"the basis function {self.name!r} returned {values.dtype} of shape {values.shape}. {advice}"
            )
        return values.astype(float)


ONE = Function("power", 0)
IDENTITY = Function("power", 1)
