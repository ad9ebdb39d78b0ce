"""The equilibria among given states, and the small motions about each."""

from dataclasses import dataclass

import numpy as np

from koopnet.dynamics.solvers.simulate import RightHandSide

# A damping ratio below this is rounding.
UNDAMPED = 1e-10


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A state of rest, {name: value}, and the eigenvalues of the Jacobian there: slowest first, one of each pair.

    For a map, `step` is the time of one step, and the eigenvalues are the factors by which the modes grow in it.
    """

    state: dict[str, float]
    eigenvalues: np.ndarray
    step: float = 0.0

    @property
    def _rates(self) -> np.ndarray:
        if not self.step:
            return self.eigenvalues
        sizes = np.maximum(np.abs(self.eigenvalues), np.finfo(float).tiny)
        return (np.log(sizes) + 1j * np.abs(np.angle(self.eigenvalues))) / self.step

    @property
    def stable(self) -> bool:
        """Whether every mode decays: Re λ < 0, or for a map |λ| < 1."""
        return bool(self.damping.min() > UNDAMPED)

    @property
    def frequencies(self) -> np.ndarray:
        """The frequency of each mode, in cycles per unit of time; 0 if it does not oscillate."""
        return self._rates.imag / (2 * np.pi)

    @property
    def damping(self) -> np.ndarray:
        """Each mode's damping ratio, −Re λ / |λ|, which is negative if it grows."""
        return -self._rates.real / np.maximum(np.abs(self._rates), np.finfo(float).tiny)


def equilibria(
    rhs: RightHandSide, states: np.ndarray, inputs: np.ndarray, scale: np.ndarray, free: list[int], reach: float = 1.0
) -> list[Equilibrium]:
    """Find equilibria within `reach` standard deviations of the range of `states`, (m, d), by Newton's method.

    Some of its rows are the starts. The inputs are held at `inputs`, and only the states `free` are solved for. A line
    of equilibria is left out.
    """
    found: list[np.ndarray] = []
    block, own = np.ix_(free, free), scale[free]
    discrete = bool(rhs.field.step)  # then F(x) − x must vanish
    low, high = states.min(axis=0)[free] - reach * own, states.max(axis=0)[free] + reach * own
    for state in states[:: len(states) // 20 + 1]:
        point, before = np.concatenate([state, inputs]), np.inf
        for _ in range(30):
            jacobian = rhs.jacobian(point)[block] * own / own[:, None] - discrete * np.eye(len(free))
            if not np.isfinite(jacobian).all() or np.linalg.cond(jacobian) > 1e10:
                break
            change = rhs.value(point)[free] - discrete * point[free]
            point[free] -= own * (step := np.linalg.solve(jacobian, change / own))
            # Far from the origin the terms cancel, and rounding stops the steps from shrinking sooner.
            if (size := np.abs(step).max()) < 1e-10 or 0.9 * before < size < 5e-7:
                new = all(np.abs((point - other)[free] / own).max() > 1e-6 for other in found)
                found += [point] if new and ((low < point[free]) & (point[free] < high)).all() else []
                break
            before = size
    listed = []
    for point in sorted(found, key=tuple):
        rates = np.linalg.eigvals(rhs.jacobian(point)[block]).astype(complex)
        rates = rates[rates.imag >= 0]
        state = {rhs.field.names[i]: float(point[i]) if abs(point[i]) > 1e-9 * scale[i] else 0.0 for i in free}
        listed.append(
            Equilibrium(state, rates[np.argsort(-np.abs(rates) if discrete else -rates.real)], rhs.field.step)
        )
    return listed
