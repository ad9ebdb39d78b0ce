"""The spectrum mode by mode, each with its residual on data (ResDMD: Colbrook and Townsend 2024)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike

from koopnet.checks import finite_number, whole_number
from koopnet.data.pod import combined
from koopnet.errors import KoopnetError, warn
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.koopman.estimation.moments import gather
from koopnet.koopman.estimation.update import pairs_for
from koopnet.koopman.reading import queries
from koopnet.tensors import mps
from koopnet.train.chains import closed

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState

# With fewer pairs than this for each term, the fit absorbs over a tenth of each residual.
PAIRS_PER_MODE = 5
# A mode that loses less than this in a step does not decay, to rounding.
NO_DECAY = 1e-13
PRINTED_MODES = 12


def timescales(eigenvalues: np.ndarray, dt: float) -> np.ndarray:
    """−1 / Re λ, and infinity for a mode that does not decay."""
    rates = np.real(eigenvalues)
    return np.divide(-1.0, rates, out=np.full(rates.shape, np.inf), where=rates * dt < -NO_DECAY)


@dataclass(frozen=True, eq=False)
class Mode:
    """An eigenfunction φ, with dφ/dt = eigenvalue · φ and unit mean square on the data. Call it for its values.

    Attributes:
        index: its place in `Generator.eigenvalues`.
        residual: |φ(y) − exp(eigenvalue · dt) φ(x)| / |φ(x)| over the pairs (x, y).
    """

    index: int
    eigenvalue: complex
    residual: float
    _weights: np.ndarray | None = field(repr=False)  # in the constant, and then in each variable
    _estimate: Estimate = field(repr=False)

    @property
    def koopman_mode(self) -> np.ndarray | None:
        """v in x = Σ v φ(x): an entry for each variable, or in a field's shape. None if the dictionary lacks x."""
        if self._weights is None:
            return None
        if (pod := self._estimate.pod) is None:
            return self._weights[1:]
        return combined(pod, self._weights[1 : 1 + pod.rank], self._weights[0])

    @property
    def rate(self) -> float:
        """The growth rate, Re λ. It is negative for decay."""
        return self.eigenvalue.real

    @property
    def frequency(self) -> float:
        """Im λ / 2π, in cycles for each unit of time."""
        return self.eigenvalue.imag / (2 * math.pi)

    @property
    def timescale(self) -> float:
        """The time to decay by a factor e; infinite if the mode does not decay."""
        return float(timescales(np.array([self.eigenvalue]), self._estimate.dt)[0])

    @property
    def eigenfunction(self) -> "MatrixProductState":
        """The coefficients of φ in the dictionary, with indices k0, k1, …"""
        estimate = self._estimate
        lower = estimate.frame.cores([forward.T for forward, _ in estimate.standard.matrices()])
        return mps([core.astype(complex) for core in closed(lower, estimate.log.eigenfunctions[self.index])])

    def __call__(self, x: ArrayLike) -> np.ndarray:
        """φ at one point (d,) or many (m, d). With delays, x may be a run, whose first rows get no value."""
        at, single = queries.states(self._estimate, x)
        values = queries.values_at(self._estimate, self._estimate.log.eigenfunctions[[self.index]], at)[:, 0]
        return values[0] if single else values


@dataclass(frozen=True, eq=False, repr=False)
class Modes(Sequence[Mode]):
    """Modes, the most trusted first. Index it with a number, a slice, a mask or an array of positions."""

    _modes: tuple[Mode, ...]

    def __len__(self) -> int:
        return len(self._modes)

    def __iter__(self) -> Iterator[Mode]:
        return iter(self._modes)

    @overload
    def __getitem__(self, key: int) -> Mode: ...
    @overload
    def __getitem__(self, key: slice | np.ndarray | list[int]) -> "Modes": ...
    def __getitem__(self, key: Any) -> "Mode | Modes":
        chosen = np.arange(len(self))[key]
        return Modes(tuple(self._modes[k] for k in chosen)) if chosen.ndim else self._modes[chosen]

    def __repr__(self) -> str:
        lines = ["index" + "".join(f"{title:>13}" for title in ("rate", "frequency", "timescale", "residual"))]
        lines += [
            f"{m.index:5}{m.rate:13.5g}{m.frequency:13.5g}{m.timescale:13.5g}{m.residual:13.2e}"
            for m in self._modes[:PRINTED_MODES]
        ]
        return "\n".join(lines + [f"and {len(self) - PRINTED_MODES} more"] * (len(self) > PRINTED_MODES))

    @property
    def indices(self) -> np.ndarray:
        """Each mode's place in `Generator.eigenvalues`."""
        return np.array([mode.index for mode in self], dtype=int)

    @property
    def eigenvalues(self) -> np.ndarray:
        """Each mode's λ."""
        return np.array([mode.eigenvalue for mode in self], dtype=complex)

    @property
    def rates(self) -> np.ndarray:
        """Re λ, negative for decay."""
        return self.eigenvalues.real

    @property
    def frequencies(self) -> np.ndarray:
        """Im λ / 2π, in cycles for each unit of time."""
        return np.array([mode.frequency for mode in self])

    @property
    def timescales(self) -> np.ndarray:
        """−1 / Re λ; infinite for a mode that does not decay."""
        return np.array([mode.timescale for mode in self])

    @property
    def residuals(self) -> np.ndarray:
        """Each mode's error in predicting its own next value, relative to its size."""
        return np.array([mode.residual for mode in self])


def overfitting(estimate: Estimate) -> list[str]:
    """The doubt that goes with any ranking of the modes by their residuals on the fitted pairs."""
    if estimate.moments.count >= PAIRS_PER_MODE * estimate.frame.rank:
        return []
    return [
        f"{estimate.frame.rank} terms were fitted to only {estimate.moments.count} pairs, so the residuals on those "
        "pairs are too small, and false modes may look resolved. Measure them on other data: modes(x, t)."
    ]


def modes(
    estimate: Estimate, x: Any, t: Any, y: Any, lag: int | None, max_residual: float | None, count: int | None
) -> Modes:
    """The modes in order of their residual: on the data of the fit, or on x if that is given."""
    limit = math.inf if max_residual is None else finite_number(max_residual, "max_residual", 0.0)
    most = None if count is None else whole_number(count, "count", 1)
    log = estimate.log
    if x is not None:
        residuals = _residuals_on(estimate, x, t, y, lag)
    elif t is not None or y is not None or lag is not None:
        raise KoopnetError("t, y and lag describe the data x on which to measure residuals, and x is missing")
    else:
        residuals = log.residuals
        warn(*overfitting(estimate))
    doubts = residuals
    if estimate.stochastic:  # noise makes this residual; a mode that beats it lives on a few transient snapshots
        doubts = np.maximum(residuals, np.sqrt(-np.expm1(2 * estimate.dt * np.minimum(log.eigenvalues.real, 0.0))))
    # Rounded and stable, so that a conjugate pair stays together.
    order = [int(k) for k in np.argsort(doubts.astype(np.float32), kind="stable") if doubts[k] <= limit]
    return Modes(tuple(map(in_place(estimate, residuals).__getitem__, order[:most])))


def in_place(estimate: Estimate, residuals: np.ndarray) -> list[Mode]:
    """Every mode, in the order of the estimate's eigenvalues."""
    shapes = _koopman_modes(estimate)
    return [
        Mode(k, complex(value), float(residuals[k]), None if shapes is None else shapes[k], estimate)
        for k, value in enumerate(estimate.log.eigenvalues)
    ]


def _koopman_modes(estimate: Estimate) -> np.ndarray | None:
    """(k, 1 + d), the expansions of the constant and of the state in the eigenfunctions."""
    try:
        rows, messages = queries.row_vectors(estimate, queries.state_rows(estimate))
    except KoopnetError:
        return None
    log = estimate.log
    if messages:
        return None
    rows = np.vstack([queries.row_vectors(estimate, [()])[0], rows])
    if log.schur:
        return np.linalg.lstsq(log.eigenfunctions.T, (rows @ log.right @ log.left).T)[0]
    return (rows @ log.right).T


def _residuals_on(estimate: Estimate, x: Any, t: Any, y: Any, lag: int | None) -> np.ndarray:
    if estimate.inputs:
        raise KoopnetError("residuals on other data are not available for a generator with inputs. Leave x out.")
    pairs = pairs_for(estimate, x, t, y, lag, same_interval=False)
    warn(*pairs.notes)
    factor, rank = gather(pairs, estimate.standard, estimate.frame, [range(len(pairs))]).factor, estimate.frame.rank
    values, changes = (part @ estimate.log.eigenfunctions.T for part in (factor[:, :rank], factor[:, rank:]))
    with np.errstate(all="ignore"):
        misses = changes - values * np.expm1(estimate.log.eigenvalues * pairs.dt)
        residuals = np.linalg.norm(misses, axis=0) / np.linalg.norm(values, axis=0)
    return np.where(np.isnan(residuals), np.inf, residuals)
