"""Bilinear forms of two functions under the stationary density, contracted site by site.

A form is an MPO whose entries say which of the two functions is differentiated at a site, and by what it is weighted
there. A function's core enters as its values and slopes on the site's grid, an array (2, q, left, right).
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from koopnet.dictionary.functions import ONE, Function
from koopnet.mpo.rare.gibbs import Gibbs
from koopnet.train.sums import Product, operator_sum


class Link(NamedTuple):
    """One entry of a form's core: its two bond states, the orders of the two derivatives, and a weight on the grid."""

    left: int
    right: int
    first: int
    second: int
    weight: np.ndarray


Form = list[list[Link]]


def dirichlet(gibbs: Gibbs, shift: float = 0.0) -> Form:
    """⟨f (shift − L) g⟩ = ⟨½ ∇f·A∇g − f r·∇g + shift · f g⟩, where r is the part of the drift that is no gradient."""
    diffusion, axes = gibbs.potential.diffusion, gibbs.axes
    products: dict[Product, float] = defaultdict(float, {((0, (0, 0, ONE)),): shift} if shift else {})
    for i, j in np.argwhere(diffusion).tolist():
        product = [(i, (1, 1, ONE))] if i == j else sorted([(i, (1, 0, ONE)), (j, (0, 1, ONE))])
        products[tuple(product)] = diffusion[i, j] / 2
    for (i, monomial), weight in gibbs.potential.rest.items():
        for j in np.flatnonzero(diffusion[i]).tolist():
            factors = {j: ONE} | dict(monomial)
            products[tuple((v, (0, int(v == j), factors[v])) for v in sorted(factors))] -= diffusion[i, j] * weight / 2

    def matrix(site: int, name: tuple[int, int, Function] | None) -> np.ndarray:
        first, second, function = name or (0, 0, ONE)
        return np.outer(np.eye(4)[2 * first + second], function(axes[site].points))

    cores = operator_sum(products, [(4, axis.count) for axis in axes], matrix, "Use a sparser diffusion.")
    return [
        [Link(a, b, k // 2, k % 2, core[a, k, :, b]) for a, k, b in np.argwhere(core.any(axis=2)).tolist()]
        for core in cores
    ]


def weighted(sites: int, weights: Mapping[int, np.ndarray]) -> Form:
    """⟨w f g⟩ for a product w of {site: values on its grid}."""
    return [[Link(0, 0, 0, 0, weights.get(i, np.ones(1)))] for i in range(sites)]


class Environments:
    """A form contracted up to each site from both ends, as arrays (k, q, bond state, first's bond, second's bond).

    The first function is the one being solved for. The second is `other`, or the same if that is None.
    """

    def __init__(self, gibbs: Gibbs, form: Form, other: Sequence[np.ndarray] | None = None) -> None:
        self.gibbs, self.form, self.other, last = gibbs, form, other, len(form) - 1
        self.lefts = {0: gibbs.joints[0][:, :, None, None, None]}
        self.rights = {last: np.ones((1, gibbs.axes[last].count, 1, 1, 1))}

    def absorb(self, i: int, values: np.ndarray, rightwards: bool) -> None:
        """Take in site i, to give the next site its environment."""
        first, second, links = values, values if self.other is None else self.other[i], self.form[i]
        if not rightwards:
            first, second = first.swapaxes(2, 3), second.swapaxes(2, 3)
            links = [Link(b, a, m, n, weight) for a, b, m, n, weight in links]
        before = (self.lefts if rightwards else self.rights)[i]
        after = np.zeros((*before.shape[:2], 1 + max(link.right for link in links), first.shape[3], second.shape[3]))
        for a, b, m, n, weight in links:
            after[:, :, b] += first[m].swapaxes(1, 2) @ before[:, :, a] @ (weight[:, None, None] * second[n])
        if rightwards:
            self.lefts[i + 1] = self.gibbs.forward(i + 1, after)
        else:
            self.rights[i - 1] = self.gibbs.backward(i, after)

    def vector(self, i: int, basis: np.ndarray, second: np.ndarray | None = None) -> np.ndarray:
        """The form as a linear function of the first's core at site i, (left, n, right). `basis` is (2, q, n)."""
        second = self.other[i] if self.other is not None else second
        assert second is not None
        left, right, total = self.lefts[i], self.rights[i], np.zeros(())
        for a, b, m, n, weight in self.form[i]:
            block = (left[:, :, a] @ second[n] @ right[:, :, b].swapaxes(2, 3)).sum(axis=0)
            total = total + (basis[m].T * weight) @ block.swapaxes(0, 1)
        return total

    def matrix(self, i: int, basis: np.ndarray) -> np.ndarray:
        """The form as a matrix on the flattened core at site i."""
        left, right = self.lefts[i], self.rights[i]
        (k, q), p, r, size = left.shape[:2], left.shape[3], right.shape[3], basis.shape[2]
        blocks: dict[tuple[int, int], np.ndarray] = {}
        for a, b, m, n, weight in self.form[i]:
            near = left[:, :, a].reshape(k, q, -1).transpose(1, 2, 0) * weight[:, None, None]
            blocks[m, n] = blocks.get((m, n), 0.0) + near @ right[:, :, b].reshape(k, q, -1).swapaxes(0, 1)
        pairs = np.vstack([(basis[m][:, :, None] * basis[n][:, None]).reshape(q, -1) for m, n in blocks])
        full = pairs.T @ np.vstack([block.reshape(q, -1) for block in blocks.values()])
        return full.reshape(size, size, p, p, r, r).transpose(2, 0, 4, 3, 1, 5).reshape(p * size * r, -1)
