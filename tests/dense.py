"""Independent answers for random processes in a few variables: finite volumes, and quadratures in one."""

import functools

import numpy as np
import scipy.sparse as sparse
from scipy.integrate import cumulative_trapezoid
from scipy.sparse.linalg import eigsh, spsolve

import koopnet


def wells(graph, heat, coupling=1.0, tilt=0.0):
    """Double wells joined by springs along the edges of a graph on 0, 1, …"""
    drift = {}
    for i in sorted(graph):
        name, near = f"x{i + 1}", [f"x{j + 1}" for j in graph[i]]
        drift[name] = {"1": tilt, name: 1 - coupling * len(near), f"{name}**3": -1} | dict.fromkeys(near, coupling)
    return koopnet.Model(drift, diffusion=2 * heat)


def wells_energy(graph, heat, coupling=1.0, tilt=0.0):
    def energy(*x):
        own = sum(v**4 / 4 - v**2 / 2 - tilt * v for v in x)
        return (own + sum(coupling / 2 * (x[i] - x[j]) ** 2 for i, j in graph.edges)) / heat

    return energy


def cells(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def schroedinger_rates(energy, heat, grids, count):
    """The slowest rates, from the generator made symmetric by √ρ, with sinc functions on each grid."""
    from scipy.sparse.linalg import LinearOperator

    def second_derivative(x):
        k = np.subtract.outer(np.arange(len(x)), np.arange(len(x)))
        return np.where(k, -2 * (-1.0) ** k / np.maximum(k**2, 1), -(np.pi**2) / 3) / (x[1] - x[0]) ** 2

    matrices, root = [second_derivative(x) for x in grids], np.exp(-energy(*np.ix_(*grids)) / 2)

    def laplacian(f):
        return sum(np.moveaxis(np.tensordot(m, f, (1, k)), 0, k) for k, m in enumerate(matrices))

    mesh, h, well = np.ix_(*grids), 1e-3, 0
    for k in range(len(grids)):
        u = [energy(*(x + step * h * (j == k) for j, x in enumerate(mesh))) for step in (-2, -1, 0, 1, 2)]
        slope, curvature = np.tensordot([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]], u, 1) / 12
        well = well + (slope / h) ** 2 / 4 - curvature / h**2 / 2
    well = np.minimum(well, 5e3)
    apply = LinearOperator((root.size,) * 2, lambda f: well * f.reshape(root.shape) - laplacian(f.reshape(root.shape)))
    start = (root * np.random.default_rng(0).normal(size=root.shape)).ravel()
    values = np.sort(eigsh(apply, count + 1, which="SA", v0=start, ncv=60, return_eigenvectors=False))
    return heat * (values[1:] - values[0])


def jumps(drift, variances, grids, periodic=()):
    """The rate matrix of a walk on the cells, by Scharfetter and Gummel's fluxes. Its error is of second order."""
    shape = tuple(map(len, grids))
    x, index, parts = np.array(np.meshgrid(*grids, indexing="ij")), np.arange(np.prod(shape)).reshape(shape), []
    for k, (grid, variance) in enumerate(zip(grids, variances, strict=True)):
        h, faces = grid[1] - grid[0], x.copy()
        faces[k] += h / 2
        peclet = 2 * h * drift(*faces)[k] / variance + 1e-300
        inner = np.ones(shape, bool) if k in periodic else x[k] < grid[-1]
        here, there = index[inner], np.roll(index, -1, k)[inner]
        for start, stop, p in ((here, there, peclet[inner]), (there, here, -peclet[inner])):
            parts.append(sparse.csr_array((variance / 2 / h**2 * p / -np.expm1(-p), (start, stop)), (index.size,) * 2))
    rates = functools.reduce(lambda a, b: a + b, parts)
    return (rates - sparse.diags_array(rates.sum(axis=1))).tocsc(), x.reshape(len(grids), -1)


def stationary_masses(rates):
    middle = rates.shape[0] // 2 + round(rates.shape[0] ** 0.5) // 2
    source = np.eye(1, rates.shape[0], middle)[0]
    masses = spsolve((rates.T - sparse.diags_array(source)).tocsc(), -source)
    return masses / masses.sum()


def line_committor(energy, heat, low, a, b, high):
    """On a line with the sets x < a and x > b: x, the committor, and the two rates."""
    x = np.linspace(low, high, 200_001)
    density = np.exp(energy(x).min() - energy(x))
    resistance = cumulative_trapezoid(np.where((x > a) & (x < b), 1 / np.maximum(density, 1e-300), 0), x, initial=0)
    q = resistance / resistance[-1]
    return x, q, heat / resistance[-1] / np.array([np.trapezoid(density * side, x) for side in (1 - q, q)])
