"""The best subset of columns in a least-squares problem, by local search on its QR factor.

The score of a subset is count · log(residual² + floor) + the penalties of its columns. The search holds the
matrix rotated so that the chosen columns are triangular, from which every addition, removal and exchange is
scored at once, to the full precision of the factor.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from koopnet.dynamics.compiled.kernels import compiled, in_place
from koopnet.linalg import triangle
from koopnet.statespace.budget import CALL, WORK
from koopnet.statespace.trace import Trace

# A unit column this near the span of the chosen ones adds nothing but rounding errors.
DEPENDENT = 1e-11
# A banned column is needed if this many others cannot replace it. Without a limit, hundreds would each gain a little.
DETOUR = 12


class Rules(NamedTuple):
    penalties: np.ndarray
    groups: np.ndarray  # each column's equation
    limits: np.ndarray  # the most columns of each equation
    values: float  # the number of independent values
    floor: float


@compiled
def _insert(matrix: np.ndarray, order: np.ndarray, size: int, column: int) -> None:
    """Make `column` the next chosen one, by a Householder reflection of the rows below the triangle."""
    order[size] = column
    rows, width = matrix.shape
    vector, product, norm = np.zeros(rows - size), np.zeros(width), 0.0
    for r in range(rows - size):  # array expressions would take longer to compile than all the rest
        vector[r] = matrix[size + r, column]
        norm += vector[r] * vector[r]
    norm = np.sqrt(norm)
    vector[0] += norm if vector[0] > 0 else -norm
    factor = 1.0 / (norm * abs(vector[0]))
    for r in range(rows - size):
        if vector[r] != 0.0:
            for c in range(width):
                product[c] += vector[r] * matrix[size + r, c]
    for r in range(rows - size):
        if vector[r] != 0.0:
            for c in range(width):
                matrix[size + r, c] -= factor * vector[r] * product[c]
        if r:
            matrix[size + r, column] = 0.0


@in_place
def _remove(matrix: np.ndarray, order: np.ndarray, size: int, position: int) -> None:
    """Drop the chosen column at `position`, and restore the triangle by Givens rotations."""
    for r in range(position, size - 1):
        order[r] = column = order[r + 1]
        norm = np.hypot(matrix[r, column], matrix[r + 1, column])
        cosine, sine = matrix[r, column] / norm, matrix[r + 1, column] / norm
        for c in range(matrix.shape[1]):
            a, b = matrix[r, c], matrix[r + 1, c]
            matrix[r, c], matrix[r + 1, c] = cosine * a + sine * b, cosine * b - sine * a
        matrix[r + 1, column] = 0.0


@compiled
def _residuals(matrix: np.ndarray, order: np.ndarray, size: int, exchanges: bool) -> np.ndarray:
    """Return the squared residual after each move: entry [i, j] drops position i and adds column j.

    The last row drops nothing, and the last column adds nothing.
    """
    rows, width = matrix.shape
    last = width - 1
    norms, dots = np.zeros(width), np.zeros(width)
    for r in range(size, rows if exchanges else size):
        for c in range(width):
            norms[c] += matrix[r, c] * matrix[r, c]
            dots[c] += matrix[r, c] * matrix[r, last]
    now = 0.0
    for r in range(size, rows):
        now += matrix[r, last] ** 2
    after = np.full((size + 1, width), np.inf)
    inverse, solved = np.zeros((size, size)), np.zeros((size, width))
    for i in range(size - 1, -1, -1):
        inverse[i, i], scale, first = 1.0, 1.0 / matrix[i, order[i]], np.uint64(0 if exchanges else last)
        for c in range(first, np.uint64(width)):
            solved[i, c] = matrix[i, c] * scale
        for k in range(i + 1, size):
            entry = matrix[i, order[k]]
            for c in range(size):
                inverse[i, c] -= entry * inverse[k, c]
            for c in range(first, np.uint64(width)):
                solved[i, c] -= entry * scale * solved[k, c]
        total = 0.0
        for c in range(size):
            inverse[i, c] *= scale
            total += inverse[i, c] ** 2
        own, weight = 1.0 / total, solved[i, last]  # own: the squared norm of what only this column spans
        after[i, last] = now + weight * weight * own
        for c in range(last if exchanges else 0):
            norm = norms[c] + solved[i, c] ** 2 * own
            if norm > DEPENDENT**2:
                change = weight * own * (weight * norms[c] - 2 * dots[c] * solved[i, c]) - dots[c] ** 2
                after[i, c] = max(now + change / norm, 0.0)
    after[size, last] = now
    for c in range(last):
        if norms[c] > DEPENDENT**2:
            after[size, c] = max(now - dots[c] ** 2 / norms[c], 0.0)
    for i in range(size):
        for k in range(size + 1):
            after[k, order[i]] = np.inf
    return after


@compiled
def _descend(
    matrix: np.ndarray, order: np.ndarray, size: int, rules: Rules, banned: int, exchanges: bool, most: int, work: float
) -> tuple[int, float, float]:
    """Take the best move until none helps, the subset has outgrown `most` columns, or this much `work` is done.

    Return the subset's size and score, and the work done. Without `exchanges`, columns are only dropped.
    """
    last, done = matrix.shape[1] - 1, 0.0
    gains, spare = np.zeros(last + 1), np.zeros(len(rules.limits))
    gains[last] = 1.0
    for c in range(last):
        gains[c] = np.exp(rules.penalties[c] / rules.values)  # the factor by which a column must shrink the residual
    score = np.inf
    for _ in range(10 * last + 10):
        after, penalty, crowded = _residuals(matrix, order, size, exchanges), 0.0, False
        for group in range(len(spare)):
            spare[group] = rules.limits[group]
        for i in range(size):
            spare[rules.groups[order[i]]] -= 1
            crowded = crowded or spare[rules.groups[order[i]]] < 0
            penalty += rules.penalties[order[i]]
        now = after[size, last] + rules.floor
        score, best, drop, add = rules.values * np.log(now) + penalty, np.inf if crowded else now * (1 - 1e-9), -1, -1
        done += size**3 / 8 + (last * (size**2 / 8 + 4 * size + last) if exchanges else 3 * size * last)
        if (done > work or size > most) and not crowded:
            break
        for i in range(size + 1):
            group, saved = (rules.groups[order[i]], gains[order[i]]) if i < size else (-1, 1.0)
            if crowded and (i == size or spare[group] >= 0):
                continue
            for c in range(0 if exchanges and not crowded else last, last + 1):
                value = (after[i, c] + rules.floor) * gains[c] / saved
                if value < best and c != banned:
                    room = c == last or spare[rules.groups[c]] > 0 or rules.groups[c] == group
                    if room and (c == last or i < size or size + 2 < min(rules.values, len(matrix) + 2)):
                        best, drop, add = value, i, c
        if drop < 0:
            break
        if drop < size:
            _remove(matrix, order, size, drop)
            size -= 1
        if add < last:
            _insert(matrix, order, size, add)
            size += 1
    return size, score, done


@compiled
def _load(matrix: np.ndarray, order: np.ndarray, columns: np.ndarray, most: int) -> int:
    """Choose those of `columns` that are independent, up to `most`."""
    size = 0
    for column in columns:
        norm = 0.0
        for r in range(size, len(matrix)):
            norm += matrix[r, column] ** 2
        if size < most and norm > DEPENDENT**2:
            _insert(matrix, order, size, column)
            size += 1
    return size


@dataclass(frozen=True, eq=False)
class Regression:
    """min |A w − b| as the QR factor of [A, b], with the columns of A divided by their `sizes`."""

    matrix: np.ndarray
    sizes: np.ndarray
    rules: Rules
    trace: Trace = field(default_factory=Trace)

    @classmethod
    def of(cls, factor: np.ndarray, rules: Rules, trace: Trace | None = None) -> "Regression":
        sizes = np.linalg.norm(factor[:, :-1], axis=0)
        sizes[sizes == 0] = 1.0
        return cls(np.ascontiguousarray(factor / np.append(sizes, 1.0)), sizes, rules, trace or Trace())

    def _at(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        matrix, order = self.matrix.copy(), np.zeros(len(self.matrix), dtype=np.int64)
        most = min(len(matrix) - 1, max(int(self.rules.values) - 2, 1))
        self.trace.spend(CALL / 10 + len(columns) * matrix.size / 2)
        return matrix, order, _load(matrix, order, columns.astype(np.int64), most)

    def search(self, starts: list[np.ndarray], *, bans: bool = True) -> list[np.ndarray]:
        """Return local optima, best first: from each start, and then from the best with each of its columns banned.

        The optima under a ban are included.
        """
        found: dict[tuple[int, ...], float] = {}
        trace, width = self.trace, len(self.sizes)

        def descend(matrix: np.ndarray, order: np.ndarray, size: int, banned: int = -1) -> tuple[int, ...]:
            most = size + DETOUR if banned >= 0 else width
            size, score, first = _descend(matrix, order, size, self.rules, banned, banned >= 0, most, WORK / 4)
            if banned >= 0:
                found[tuple(sorted(order[:size].tolist()))] = score
            size, score, second = _descend(matrix, order, size, self.rules, -1, True, width, WORK / 4)
            trace.spend(CALL / 10 + first + second)
            found[subset := tuple(sorted(order[:size].tolist()))] = score
            return subset

        for start in starts:
            descend(*self._at(start))
        tried: set[tuple[int, ...]] = set()
        limit = trace.work + WORK / 5 * bans  # enough for all bans in a sparse subset, and few in a dense one
        while trace.work < limit and not trace.exhausted and (best := min(found, key=found.__getitem__)) not in tried:
            tried.add(best)
            matrix, order, size = self._at(np.array(best, dtype=int))
            for position in reversed(range(size)):  # the most complex terms first
                other, rest = matrix.copy(), order.copy()
                _remove(other, rest, size, position)
                subset = descend(other, rest, size - 1, int(order[position]))
                if trace.work >= limit or found[subset] < found[best] - 1e-6:
                    break
        return [np.array(subset, dtype=int) for subset in sorted(found, key=found.__getitem__)]

    def independent(self, columns: np.ndarray) -> np.ndarray:
        """Return those of these columns that the earlier ones do not span."""
        factor = triangle(self.matrix[:, columns])
        return columns[np.abs(np.diag(factor)) > DEPENDENT]

    def significant(self) -> np.ndarray:
        """Return the columns whose gain, given all the others, exceeds their penalty. The rest are dropped at once."""
        columns = self.independent(np.arange(len(self.sizes)))
        size, factor = len(columns), triangle(self.matrix[:, [*columns, -1]])
        inverse = solve_triangular(factor[:size, :size], np.eye(size), check_finite=False)
        losses = (inverse @ factor[:size, size]) ** 2 / np.sum(inverse**2, axis=1)
        gains = (self.rules.values - size) * np.log1p(losses / (factor[size, size] ** 2 + self.rules.floor))
        return columns[gains > self.rules.penalties[columns]]

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """Return the weights of all columns when only these, which must be independent, are used."""
        weights, size = np.zeros(len(self.sizes)), len(columns)
        if size:
            factor = triangle(self.matrix[:, [*columns, -1]])
            weights[columns] = solve_triangular(factor[:size, :size], factor[:size, size]) / self.sizes[columns]
        return weights

    def spread(self, columns: np.ndarray) -> np.ndarray:
        """Return S with S Sᵀ the covariance of these columns' weights, for independent errors of equal variance."""
        size, factor = len(columns), triangle(self.matrix[:, [*columns, -1]])
        deviation = abs(factor[size, size]) / np.sqrt(max(self.rules.values - size, 1))
        if not np.isfinite(factor).all():
            return np.full((size, size), np.inf)
        return deviation * np.linalg.pinv(factor[:size, :size], rcond=0.0) / self.sizes[columns, None]

    def errors(self, columns: np.ndarray) -> np.ndarray:
        """The standard errors of `solve(columns)`."""
        errors = np.zeros(len(self.sizes))
        errors[columns] = np.linalg.norm(self.spread(columns), axis=1)
        return errors

    def score(self, columns: np.ndarray) -> float:
        residual = triangle(self.matrix[:, [*columns, -1]])[-1, -1] ** 2
        return float(self.rules.values * np.log(residual + self.rules.floor) + self.rules.penalties[columns].sum())

    def moves(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the independent `columns`, and each move's change in score, laid out as in `_residuals`."""
        matrix, order, size = self._at(columns)
        fit = self.rules.values * np.log(_residuals(matrix, order, size, True) + self.rules.floor)
        added, dropped = np.append(self.rules.penalties, 0.0), np.append(self.rules.penalties[order[:size]], 0.0)
        return order[:size], fit - fit[-1, -1] + added - dropped[:, None]
