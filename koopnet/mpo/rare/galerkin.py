"""The stationary state of an irreversible process, by sweeps on the Fokker-Planck equation.

Each site solves the equation projected on its two bonds, which are then cut by SVD and enriched with what the operator
makes of the core (AMEn: Dolgov and Savostyanov 2014). Every bond holds the constant as its first function. The
projected operator then conserves probability, so it has an exact null vector.

Projections are taken in the norm ∫ ρ² / ρ₀, where ρ₀ is a product of rough marginals. In the plain norm the operator is
far from dissipative, and its projections have false stationary states.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from koopnet.dynamics.diffusion import square_root
from koopnet.errors import KoopnetError
from koopnet.fitted.result import Result
from koopnet.mpo.rare.axes import Axis
from koopnet.mpo.rare.cosines import Cosines, fokker_planck
from koopnet.mpo.rare.extent import extent
from koopnet.mpo.rare.gibbs import TooLargeError
from koopnet.train.chains import Cores, gauged
from koopnet.train.rounding import Limits, left_canonical, svd

# The waves of a site and the largest bond at first, and the factor by which a refinement multiplies both.
FIRST_WAVES, FIRST_BOND, GROWTH = 15, 12, 1.35
# Beyond this many waves, or weights in all cores together, a refinement takes a minute.
MOST_WAVES, MOST_WEIGHTS = 250, 300_000
# A refinement moves each open end out by this share of the range, so that its change shows what the box cuts off.
# An end at which the density is above the tolerance moves by the second, once the marginal changes by
# less than the third.
WIDENING, FAR_WIDENING, SETTLED = 0.02, 0.2, 0.05
# The share of a uniform density in the weight of the norm, which keeps it well conditioned.
FLOOR = 0.003
# Sweeps end once they change no core by more than the accuracy asked, or after so many.
MOST_SWEEPS = 8
# A core is solved for by GMRES in at most this many steps. A dense factorisation takes over up to the first size, where
# it is quicker, and up to the second where GMRES fails, as it does when the drift far outweighs the noise.
GMRES_STEPS, QUICK_DENSE, MOST_DENSE = 120, 1000, 6000
# GMRES has failed if it leaves this share of the residual. Less is left to the next sweep.
STALLED = 0.3


def refinements(
    result: Result, sites: Sequence[str], walls: np.ndarray, tolerance: float, max_bond: int
) -> Iterator[Cosines]:
    """Solutions with ever more waves, larger bonds and a wider box. Ends by raising `TooLargeError`."""
    field, diffusion = result.field, result.diffusion or {}
    order = [field.names.index(name) for name in sites]
    periodic = np.isin(np.arange(len(order)), field.angles(diffusion)) & np.isinf(walls[:, 0])
    (box, states), density, bond = extent(result, walls, periodic), None, 0
    guides = [(states[:, v], np.ones(len(states))) for v in order]
    counts = np.full(len(order), FIRST_WAVES)
    for level in count():
        if density is not None:
            tails = _tails(density.series)  # the variables that are worst resolved gain most
            counts = np.ceil(counts * np.where(tails > tails.max() / 3, GROWTH, GROWTH**0.25)).astype(int) | 1
        if density is not None and level > 1:
            if bond == max_bond <= max(map(len, density.series)):
                raise TooLargeError("the bond is at its limit", "max_bond")
            if counts.max() > MOST_WAVES or sum(core.size for core in density.series) * GROWTH**3 > MOST_WEIGHTS:
                raise TooLargeError("the train is too large")
        _check_sign(result, box)
        axes = [Axis(box[v, 0], box[v, 1], int(n), bool(periodic[v])) for v, n in zip(order, counts, strict=True)]
        bond = min(math.ceil(bond * GROWTH), max_bond) if level else min(FIRST_BOND, int(max_bond / GROWTH))
        limits = Limits(bond, 0.1 * tolerance / GROWTH ** (2 * level))
        roots = [_root(axis, *guide) for axis, guide in zip(axes, guides, strict=True)]
        inverses = [np.linalg.inv(root) for root in roots]
        operator = [
            np.einsum("km,amnb,nl->aklb", inverse, w, root, optimize=True)
            for inverse, w, root in zip(inverses, fokker_planck(field, diffusion, order, axes), roots, strict=True)
        ]
        start = [np.eye(n, 1)[None] for n in counts] if density is None else gauged(density.on(axes).series, inverses)
        before = density
        yield (density := Cosines(axes, gauged(null_vector(operator, start, limits), roots)))
        for i, (v, axis) in enumerate(zip(order, axes, strict=True)):
            x = replace(axis, count=4 * axis.count).points
            marginal, rim = density.marginal(i, x), axis.count // 6
            guides[i] = x, np.abs(marginal)
            # Until a marginal has settled, what lies at its ends is error, to which a wider box would only add.
            settled = before is not None and np.abs(marginal - before.marginal(i, x)).mean() * axis.length < SETTLED
            edges = np.array([marginal[:rim].mean(), marginal[-rim:].mean()]) * axis.length
            steps = np.where(
                settled & (edges > max(tolerance, -3 * marginal.min() * axis.length)), FAR_WIDENING, WIDENING
            )
            box[v] += np.isinf(walls[v]) * (not axis.periodic) * steps * [-axis.length, axis.length]
        box = np.clip(box, *walls.T[:, :, None])


def _tails(series: Cores) -> np.ndarray:
    """The norm of the part of the train in each site's last two waves, up to a common factor."""
    logs = []
    for i, core in enumerate(series):
        logs.append(max(left_canonical([*series[:i], core[:, -2:], *series[i + 1 :]])[2], -700.0))
    return np.exp(np.array(logs) - max(logs))


def _root(axis: Axis, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The Cholesky factor of the waves' Gram matrix under a rough marginal, given as weights at the points x."""
    waves = axis.waves(axis.count, x)[0]
    return np.linalg.cholesky((1 - FLOOR) * (waves.T * weights) @ waves / weights.sum() + FLOOR * np.eye(axis.count))


def _check_sign(result: Result, box: np.ndarray) -> None:
    dictionary, x = result.field.dictionary, np.random.default_rng(0).uniform(box[:, 0], box[:, 1], (1000, len(box)))
    matrices, entries = np.zeros((len(x), len(box), len(box))), result.diffusion or {}
    values = dictionary.evaluate([term for _, _, term in entries], x)
    for ((i, j, _), weight), row in zip(entries.items(), values, strict=True):
        matrices[:, i, j] = matrices[:, j, i] = matrices[:, i, j] + weight * row
    if (negative := square_root(matrices)[1]).any():
        place = ", ".join(
            f"{name} = {value:.3g}" for name, value in zip(dictionary.names[:4], x[negative][0], strict=False)
        )
        raise KoopnetError(
            f"the diffusion has a negative eigenvalue at {place}, near where the process goes. Keep to the range in "
            f"which the model holds, as in bounds={{{dictionary.names[0]!r}: (0, None)}}."
        )


def null_vector(operator: Cores, start: Cores, limits: Limits) -> Cores:
    """The train ρ with operator · ρ = 0 whose constant term is one. Odd sweeps run on the mirrored chain."""
    cores, ends = list(start), [np.ones((1, 1, 1))] * (len(start) + 1)  # (test bond, operator bond, trial bond)
    turns = 0
    for sweep in range(MOST_SWEEPS + 1):
        change = 0.0
        for i, w in enumerate(operator):
            if sweep:
                old, cores[i] = cores[i], _solved(ends[i], w, ends[i + 1], cores[i], limits.cutoff)
                change = max(change, float(np.linalg.norm(cores[i] - old) / np.linalg.norm(cores[i])))
            if i + 1 < len(cores):
                basis = _enriched(ends[i], w, cores[i], limits)
                passed = np.tensordot(basis, cores[i], ((0, 1), (0, 1)))
                cores[i], cores[i + 1] = basis, np.tensordot(passed, cores[i + 1], 1)
                ends[i + 1] = np.tensordot(basis, _half(ends[i], w, basis), ((0, 1), (0, 1)))
        if sweep and (change < 10 * limits.cutoff or sweep == MOST_SWEEPS):
            break
        operator, cores, turns = [w.swapaxes(0, 3) for w in operator[::-1]], [c.T for c in cores[::-1]], turns + 1
        ends = ends[::-1]
    return [core.T for core in cores[::-1]] if turns % 2 else cores


def _half(left: np.ndarray, w: np.ndarray, core: np.ndarray) -> np.ndarray:
    """The operator on a core, with its right bonds open: (test bond, wave, operator bond, trial bond)."""
    return np.tensordot(np.tensordot(left, core, 1), w, ((1, 2), (0, 2))).transpose(0, 2, 3, 1)


def _enriched(left: np.ndarray, w: np.ndarray, core: np.ndarray, limits: Limits) -> np.ndarray:
    """An orthonormal core: the constant, the core's leading functions, and the leading ones of its image."""
    rows, most = core.shape[0] * core.shape[1], limits.max_bond or 0
    u, s, _ = svd(core.reshape(rows, -1)[1:])
    rank = min(limits.keep(s)[0], most - 1 - most // 5)
    kept = u[:, :rank] * (s[0] > 0)
    image = _half(left, w, core).reshape(rows, w.shape[3], -1)[1:]
    image = (image / (np.linalg.norm(image, axis=(0, 2), keepdims=True) + np.finfo(float).tiny)).reshape(rows - 1, -1)
    added = svd(image - kept @ (kept.T @ image))[0][:, : min(most - 1 - rank, max(most // 3, 1))]
    basis = np.linalg.qr(np.hstack([u[:, :rank], added]))[0]
    whole = np.zeros((rows, 1 + basis.shape[1]))
    whole[0, 0], whole[1:, 1:] = 1.0, basis
    return whole.reshape(*core.shape[:2], -1)


def _solved(left: np.ndarray, w: np.ndarray, right: np.ndarray, core: np.ndarray, accuracy: float) -> np.ndarray:
    """The projected operator's null vector. Its first row is zero, and says instead that the total mass is one."""
    shape, size = core.shape, core.size
    if size <= QUICK_DENSE:
        return _solved_densely(left, w, right).reshape(shape)

    def apply(vector: np.ndarray) -> np.ndarray:
        return np.tensordot(_half(left, w, vector.reshape(shape)), right, ((2, 3), (1, 2))).ravel()

    # The preconditioner solves exactly along the site's waves, for each pair of functions on the two bonds.
    blocks = np.einsum("aw,wmnv,bv->abmn", np.einsum("awa->aw", left), w, np.einsum("bvb->bv", right), optimize=True)
    scale = np.abs(np.einsum("abnn->abn", blocks)).mean()
    inverses = np.linalg.inv(blocks - 0.01 * scale * np.eye(shape[1]))

    def smoothed(vector: np.ndarray) -> np.ndarray:
        solved = (inverses @ vector.reshape(shape).swapaxes(1, 2)[..., None])[..., 0].swapaxes(1, 2).ravel()
        solved[0] = 0.0
        return solved

    guess = core.ravel().copy()
    guess[0] = 1.0
    system = LinearOperator((size, size), lambda vector: apply(smoothed(vector)), dtype=float)
    floor = 0.003 * accuracy * scale * float(np.linalg.norm(guess))
    residual = apply(guess)
    step, short = gmres(system, -residual, rtol=0.01, atol=floor, restart=GMRES_STEPS, maxiter=1)
    better = guess + smoothed(step)
    stalled = short and np.linalg.norm(apply(better)) > STALLED * np.linalg.norm(residual)
    return (_solved_densely(left, w, right) if stalled and size <= MOST_DENSE else better).reshape(shape)


def _solved_densely(left: np.ndarray, w: np.ndarray, right: np.ndarray) -> np.ndarray:
    block = np.tensordot(np.tensordot(left, w, (1, 0)), right, (4, 1))
    matrix = block.transpose(0, 2, 4, 1, 3, 5).reshape(len(left) * w.shape[1] * len(right), -1)
    return np.r_[1.0, -np.linalg.solve(matrix[1:, 1:], matrix[1:, 0])]
