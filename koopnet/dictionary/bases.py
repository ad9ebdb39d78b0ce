"""Bases of one variable. Each starts with the constant, so that a term may leave a variable out."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from koopnet.checks import finite_array, finite_number, whole_number
from koopnet.dictionary.functions import IDENTITY, ONE, ArrayFunction, Function
from koopnet.errors import KoopnetError

# Far above any useful basis; it stops a mistyped size from filling the memory.
MOST_FUNCTIONS = 1000


class Basis:
    """Functions of one variable. `a + b` joins two bases, keeping once what both span."""

    def __init__(self, functions: Iterable[Function], text: str) -> None:
        self.functions = (ONE, *(function for function in functions if function != ONE))
        self.text = text

    def __len__(self) -> int:
        return len(self.functions)

    def __repr__(self) -> str:
        return self.text

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Basis) and self.functions == other.functions

    def __hash__(self) -> int:
        return hash(self.functions)

    def __add__(self, other: "Basis") -> "Basis":
        if not isinstance(other, Basis):
            return NotImplemented
        joined = list(self.functions)
        degree = max(f.order for f in joined if f.is_polynomial)
        for function in other.functions:
            if function.kind == "gauss":
                bumps = [f for f in joined if f.kind == "gauss"]
                if not any(replace(function, order=f.order) == f for f in bumps):
                    joined.append(replace(function, order=len(bumps) + 1))
            elif namesakes := [other for other in joined if other.is_named_like(function)]:
                if namesakes[0].call is not function.call:
                    raise KoopnetError(f"two different functions are named {function.name!r}: rename one")
            elif not function.is_polynomial or function.order > degree:
                joined.append(function)
        return Basis(joined, f"{self} + {other}")

    def __call__(self, x: ArrayLike) -> np.ndarray:
        """The functions' values, shape (len(self), *x.shape)."""
        if any(function.relative for function in self.functions):
            raise KoopnetError(f"{self} takes its centres from data. Give the centres, or use a fit's own dictionary.")
        values = np.asarray(x, dtype=float)
        return np.array([function(values) for function in self.functions])

    def labels(self, variable: str = "x") -> list[str]:
        """The functions' names, as they stand in terms."""
        return [function.label(variable) for function in self.functions]

    @property
    def state_index(self) -> int | None:
        """Where the variable itself stands, if it does."""
        return self.functions.index(IDENTITY) if IDENTITY in self.functions else None

    @property
    def is_angular(self) -> bool:
        """Whether the basis has sines and cosines, so that its variable may be an angle in radians."""
        return any(function.is_periodic for function in self.functions[1:])

    def placed(self, low: float, high: float) -> "Basis":
        """This basis with its counted Gaussians spread over [low, high]."""
        if not any(function.relative for function in self.functions):
            return self
        span = float(high - low) or 1.0
        return Basis(
            (
                replace(f, center=float(low) + span * f.center, width=span * f.width, relative=False)
                if f.relative
                else f
                for f in self.functions
            ),
            self.text,
        )


def _size(value: int, name: str, least: int = 0) -> int:
    if whole_number(value, name, least) > MOST_FUNCTIONS:
        raise KoopnetError(f"{name} is {value}, and the limit is {MOST_FUNCTIONS}. Use a smaller basis.")
    return int(value)


class _Polynomials(Basis):
    kind = "power"

    def __init__(self, degree: int) -> None:
        orders = range(2, _size(degree, "degree") + 1)
        functions = [IDENTITY][:degree] + [Function(self.kind, order) for order in orders]
        super().__init__(functions, f"{type(self).__name__}({degree})")


class Monomials(_Polynomials):
    """1, x, x**2, …, x**degree."""


class Legendre(_Polynomials):
    """1, x, P2(x), …: Legendre polynomials of the variable in its own units."""

    kind = "legendre"


class Chebyshev(_Polynomials):
    """1, x, T2(x), …: Chebyshev polynomials of the first kind."""

    kind = "chebyshev"


class Hermite(_Polynomials):
    """1, x, He2(x), …: the probabilists' Hermite polynomials, He2(x) = x² − 1."""

    kind = "hermite"


class Fourier(Basis):
    """1, sin(x), cos(x), …, sin(order*x), cos(order*x), for an angle in radians."""

    def __init__(self, order: int) -> None:
        orders = range(1, _size(order, "order") + 1)
        super().__init__((Function(kind, k) for k in orders for kind in ("sin", "cos")), f"Fourier({order})")


def _centers(centers: ArrayLike) -> np.ndarray:
    places = finite_array(centers, "centers")
    if places.ndim != 1 or len(np.unique(places)) != _size(places.size, "the number of centres", 1):
        raise KoopnetError("centers must be a count, or a 1-D sequence of distinct numbers")
    return places


def _periodic_gaussians(centers: int | ArrayLike, width: float | None, period: float) -> tuple[list[Function], str]:
    if period <= 0 or (width is not None and finite_number(width, "width") <= 0):
        raise KoopnetError(f"period and width must be positive, not {period!r} and {width!r}")
    if isinstance(centers, int | np.integer):
        count = _size(int(centers), "the number of Gaussians", 1)
        places, shown = period * (np.arange(count) / count - 0.5), str(count)
    else:
        places = _centers(centers)
        shown = str(places.round(6).tolist())
        if np.diff(np.sort(places % period), append=(places % period).min() + period).min() < 1e-9 * period:
            raise KoopnetError("two centres are a whole period apart, so they are the same. Use endpoint=False.")
    spread = period / (2 * len(places)) if width is None else float(width)  # wider ones would add up to the constant
    functions = [Function("gauss", k, float(c), spread, period=period) for k, c in enumerate(places, 1)]
    return functions, f"Gaussians({shown}, {spread:.6g}, period={period:.6g})"


class Gaussians(Basis):
    """1, gauss1(x), gauss2(x), …, each exp(−(x − center)² / (2 width²)).

    Args:
        centers: the centres, or how many to spread evenly over the range of the data.
        width: the standard deviation; by default the mean spacing of the centres.
        period: for an angle, such as 2π or 360. The distance is then the chord (period / π) sin(π (x − center) /
            period), counted centres go round the circle, and the default width is half of period / their number.
    """

    def __init__(self, centers: int | ArrayLike, width: float | None = None, *, period: float | None = None) -> None:
        if period is not None:
            super().__init__(*_periodic_gaussians(centers, width, finite_number(period, "period")))
            return
        counted = isinstance(centers, int | np.integer)
        if isinstance(centers, int | np.integer):
            if width is not None:
                raise KoopnetError("a width needs explicit centres: Gaussians(np.linspace(a, b, n), width)")
            places = np.linspace(0.0, 1.0, _size(int(centers), "the number of Gaussians", 2))
        else:
            places = _centers(centers)
        if width is None and len(places) == 1:
            raise KoopnetError("a single Gaussian needs a width")
        spread = float(np.ptp(places)) / (len(places) - 1) if width is None else finite_number(width, "width")
        if spread <= 0:
            raise KoopnetError(f"width must be positive, not {width!r}")
        super().__init__(
            (Function("gauss", k, float(c), spread, counted) for k, c in enumerate(places, 1)),
            f"Gaussians({len(places)})" if counted else f"Gaussians({places.round(6).tolist()}, {spread:.6g})",
        )


class Functions(Basis):
    """1 and your own functions: `Functions({"tanh": np.tanh})` gives the factor `tanh(x)`.

    Args:
        functions: name → function from an array to an array of the same shape.
        derivatives: name → its derivative. Those left out are taken by central differences.
    """

    def __init__(
        self,
        functions: Mapping[str, ArrayFunction],
        *,
        derivatives: Mapping[str, ArrayFunction] | None = None,
    ) -> None:
        slopes = dict(derivatives or {})
        if not isinstance(functions, Mapping) or not all(
            isinstance(name, str) and name.strip() and callable(call)
            for name, call in [*functions.items(), *slopes.items()]
        ):
            raise KoopnetError('Functions takes a dict of names and functions, such as {"tanh": np.tanh}')
        if unknown := slopes.keys() - functions.keys():
            raise KoopnetError(f"derivatives names {sorted(unknown)}, which are not among the functions")
        super().__init__(
            (Function("user", name=name, call=call, slope=slopes.get(name)) for name, call in functions.items()),
            f"Functions({', '.join(functions)})",
        )
