"""An MPO projected on the bases of all sites but one, and the Krylov methods that work with it."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import expm
from scipy.linalg.lapack import dgesv

# A dense factorisation is quicker than GMRES up to the first size, and takes over up to the second where GMRES stalls,
# as it does when the drift far outweighs the noise.
QUICK_DENSE, MOST_DENSE = 350, 4000
# GMRES ends when it has cut the residual to the first share, or after so many steps. Later visits do the rest.
REDUCTION, STALLED, MOST_STEPS = 0.01, 0.5, 80
# The largest Krylov space for an exponential, and the steps between checks of its convergence.
FLOW_STEPS, FLOW_CHECKS = 42, 6
# A Krylov space is invariant if a step adds less than this share.
BREAKDOWN = 1e-14
# Eigenvectors with a larger condition number would spoil the preconditioner by rounding.
WORST_CONDITION = 1e9

Apply = Callable[[np.ndarray], np.ndarray]


class Projected:
    """left (row, bond, column), core (bond, row, column, bond) and right (row, bond, column) as one operator.

    `typical` (·, left, n, right) are unit vectors that show which states matter.
    """

    def __init__(self, left: np.ndarray, core: np.ndarray, right: np.ndarray, typical: np.ndarray) -> None:
        self.left, self.core, self.right, self.typical = left, core, right, typical
        self.shape = len(left), core.shape[1], len(right)
        self._left, self._right = left.reshape(-1, len(left)), right.reshape(len(right), -1).T
        self._core = core.transpose(1, 3, 0, 2).reshape(core.shape[1] * core.shape[3], -1)

    @functools.cached_property
    def T(self) -> "Projected":
        return Projected(self.left.T, self.core.swapaxes(1, 2), self.right.T, self.typical)

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """Apply it to one flat vector, or to each row of several."""
        a, n, b = self.shape
        half = self._core @ (self._left @ vectors.reshape(-1, a, n * b)).reshape(-1, self._core.shape[1], b)
        return (half.reshape(-1, len(self._right)) @ self._right).reshape(vectors.shape)

    def dense(self) -> np.ndarray:
        block = np.tensordot(np.tensordot(self.left, self.core, (1, 0)), self.right, (4, 1))
        return block.transpose(0, 2, 4, 1, 3, 5).reshape(np.prod(self.shape), -1)

    @functools.cached_property
    def smoother(self) -> tuple[Apply, float]:
        """The inverse of a mean-field operator, in which each of the three indices moves alone; and a slow rate."""
        parts = (np.moveaxis(self.typical, axis, 0).reshape(size, -1) for axis, size in enumerate(self.shape, 1))
        first, second, third = (part @ part.T / len(self.typical) for part in parts)
        left, right = np.einsum("awb,ab->w", self.left, first), np.einsum("awb,ab->w", self.right, third)
        middle = np.tensordot(self.core, second, ((1, 2), (0, 1)))
        blocks = (middle @ right) @ self.left, np.tensordot(left, self.core, 1) @ right, (left @ middle) @ self.right
        rates, (u, v, w), (u_inverse, v_inverse, w_inverse) = zip(*map(_diagonalised, blocks), strict=True)
        # What the mean field leaves out of a typical state is the least rate that it can be trusted with.
        state = self.typical[-1].reshape(self.shape)
        parts = (np.moveaxis(np.tensordot(block, state, (1, k)), 0, k) for k, block in enumerate(blocks))
        image = np.sum(list(parts), axis=0).ravel()
        image -= self(state.ravel())
        missed = float(np.linalg.norm(image - (image @ state.ravel()) * state.ravel()))
        slow = missed + float(np.mean([np.sort(np.abs(own))[:2].sum() for own in rates])) / 2 or 1.0
        total = -slow - sum(np.ix_(*rates))

        def smoothed(x: np.ndarray) -> np.ndarray:
            x = v_inverse @ (u_inverse @ x.reshape(len(u), -1)).reshape(self.shape) @ w_inverse.T / total
            return (u @ (v @ x @ w.T).reshape(len(u), -1)).real.ravel()

        return smoothed, slow

    def solve(self, loads: np.ndarray, border: np.ndarray, shift: float = 0.0) -> np.ndarray:
        """Rows x, orthogonal to the orthonormal rows of `border`, with (A − shift) x = loads up to those rows."""
        loads = loads - (loads @ border.T) @ border
        if loads.shape[1] > QUICK_DENSE:
            smoothed, slow = self.smoother

            def bordered(x: np.ndarray) -> np.ndarray:
                image = self(x) - shift * x
                return image - (border @ (image + slow * x)) @ border

            found, rests = zip(*(_gmres(lambda x: bordered(smoothed(x)), load) for load in loads), strict=True)
            if max(rests) < STALLED or loads.shape[1] > MOST_DENSE:
                return np.array([smoothed(x) for x in found])
        matrix = self.dense()
        matrix.flat[:: len(matrix) + 1] -= shift
        matrix -= border.T @ (border @ matrix + np.abs(matrix.diagonal()).mean() * border)
        *_, solution, singular = dgesv(matrix, loads.T)
        return np.zeros_like(loads) if singular else solution.T


def _diagonalised(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rates of decay beyond the slowest, the eigenvectors and their inverse; if need be, of the symmetric part."""
    values, vectors = np.linalg.eig(matrix)
    if not np.linalg.cond(vectors) < WORST_CONDITION:
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return values.real.max() - values, vectors, np.linalg.inv(vectors)


def arnoldi(apply: Apply, start: np.ndarray, steps: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """After each step k, k orthonormal rows and the (k + 1, k) Hessenberg matrix of the operator on them."""
    basis, hessenberg = np.empty((steps + 1, len(start))), np.zeros((steps + 1, steps))
    basis[0] = start / np.linalg.norm(start)
    for k in range(1, steps + 1):
        vector, known, column = apply(basis[k - 1]), basis[:k], hessenberg[:, k - 1]
        for _ in range(2):
            column[:k] += (overlaps := known @ vector)
            vector = vector - overlaps @ known
        column[k] = np.sqrt(vector @ vector)
        yield known, hessenberg[: k + 1, :k]
        if not column[k] > BREAKDOWN * abs(column[k - 1]):
            return
        basis[k] = vector / column[k]


def _gmres(apply: Apply, load: np.ndarray) -> tuple[np.ndarray, float]:
    """A solution, and the share of the residual that it leaves. SciPy's has several times the overhead per step."""
    if not (size := np.linalg.norm(load)):
        return load, 0.0
    null = np.ones(MOST_STEPS + 1)  # the left null vector of the Hessenberg matrix: the residual is one over its norm
    for basis, hessenberg in arnoldi(apply, load, MOST_STEPS):
        k = len(basis)
        null[k] = -(null[:k] @ hessenberg[:k, -1]) / (hessenberg[k, -1] or 1e-100)
        if (rest := (null[: k + 1] @ null[: k + 1]) ** -0.5) < REDUCTION:
            break
    unitary, upper = np.linalg.qr(hessenberg)
    return size * np.linalg.lstsq(upper, unitary[0])[0] @ basis, float(rest)


def flowed(apply: Apply, start: np.ndarray, time: float, accuracy: float, pole: float = 0.0) -> np.ndarray | None:
    """exp(time · A) start from one Krylov space, or None if that is not accurate to this share.

    `apply` is A, or with a `pole` it is (1 − pole · A)⁻¹, which makes the cost independent of the stiffness
    (van den Eshof and Hochbruck 2006).
    """
    steps, before = min(FLOW_STEPS, len(start)), np.zeros(0)
    for basis, hessenberg in arnoldi(apply, start, steps):
        k = len(basis)
        exact = k == len(start) or hessenberg[k, -1] <= BREAKDOWN * abs(hessenberg[k - 1, -1])
        if exact or not k % FLOW_CHECKS:
            generator = (np.eye(k) - np.linalg.inv(hessenberg[:k])) / pole if pole else hessenberg[:k]
            with np.errstate(all="ignore"):
                end = expm(time * generator)[:, 0]
                change = np.abs(end - np.pad(before, (0, k - len(before)))).max()
            if exact or change < accuracy * min(np.abs(end).max(), 1 / accuracy):
                return np.linalg.norm(start) * end @ basis
            before = end
    return None
