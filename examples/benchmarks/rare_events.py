"""Rare events from a train beside Monte Carlo, dense solvers and closed forms: `python rare_events.py [--cpu]`."""

import sys
from pathlib import Path

import networkx as nx
import numba
import numpy as np
from measuring import describe, timed
from scipy.linalg import solve_continuous_lyapunov

import koopnet
from koopnet import mpo

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from dense import cells, schroedinger_rates, wells, wells_energy

# Switches are a Poisson process, so this many give their frequency to 2%.
SWITCHES = 2500


@numba.njit(fastmath=True)
def time_to_switch(d, heat, step, switches, rng):
    """The time that a chain takes to go between mean positions ±0.7 so often, by Leimkuhler and Matthews's scheme."""
    x, kicks, side, steps = np.ones(d), rng.standard_normal(d), 1.0, 0
    size = np.sqrt(heat * step / 2)
    while switches:
        left, total = x[0], 0.0
        for i in range(d):
            here, right, kick = x[i], x[min(i + 1, d - 1)], rng.standard_normal()
            x[i] += step * (left + right - here - here**3) + size * (kick + kicks[i])
            left, kicks[i], total = here, kick, total + x[i]
        steps += 1
        if side * total < -0.7 * d:
            side, switches = -side, switches - 1
    return steps * step


def against_monte_carlo():
    model = wells(nx.path_graph(12), 0.15)
    seconds, modes = timed(lambda: mpo.slow_modes(model, tolerance=0.02), 3)
    print(f"12 wells, to 2%: {-modes.eigenvalues[0]:.3e} ± {modes.errors[0]:.0e} in {seconds:.2f} s")
    print(f"  to 0.01%: {-mpo.slow_modes(model, tolerance=1e-4).eigenvalues[0]:.4e}")
    sets = [dict.fromkeys(model.names, ends) for ends in ((None, -0.5), (0.5, None))]
    print(f"  twice the committor's rate: {mpo.committor(model, *sets).rates.sum():.3e}")
    time_to_switch(2, 1.0, 0.05, 1, rng := np.random.default_rng(0))
    for step in (0.05, 0.02):
        spent, time = timed(lambda step=step: time_to_switch(12, 0.15, step, SWITCHES, rng))
        print(f"  compiled, step {step}: {2 * SWITCHES / time:.2e} in {spent:.1f} s, {spent / seconds:.0f} times")
    rest = SWITCHES / (-modes.eigenvalues[0] / 2) / (1000 * 100)
    spent = rest * timed(lambda: model.simulate(np.ones(12), np.arange(101.0), paths=1000, seed=0))[0]
    print(f"  model.simulate, scaled from 1000 paths of length 100: {spent:.0f} s, {spent / seconds:.0f} times as long")


def tiny_rates():
    for tolerance in (1e-2, 1e-3, 1e-4):
        seconds, modes = timed(lambda t=tolerance: mpo.slow_modes(wells(nx.path_graph(12), 0.06), tolerance=t))
        bond, basis, rate = modes.sweeps[0][-1]
        print(f"12 cold wells: {rate:.5e} ± {modes.errors[0]:.0e}, bond {bond}, basis {basis}, {seconds:.1f} s")
    graph = nx.path_graph(3)
    exact = schroedinger_rates(wells_energy(graph, 0.04), 0.04, [cells(-1.8, 1.8, 52)] * 3, 1)[0]
    print(f"3 cold wells: {-mpo.slow_modes(wells(graph, 0.04), tolerance=1e-4).eigenvalues[0]:.5e}, dense {exact:.5e}")


def graphs():
    for label, graph in {
        "chain of 50": nx.path_graph(50),
        "ring of 12": nx.cycle_graph(12),
        "ladder of 12": nx.ladder_graph(6),
        "tree of 15": nx.balanced_tree(2, 3),
        "strip of 3 × 4": nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 4)),
    }.items():
        seconds, modes = timed(lambda graph=graph: mpo.slow_modes(wells(graph, 0.2)))
        print(f"{label}: {-modes.eigenvalues[0]:.3e} ± {modes.errors[0]:.0e} in {seconds:.1f} s")


def stationary_states():
    x = np.linspace(-3, 3, 401)
    weight = np.exp(x**2 - x**4 / 2)
    carried = np.array([x * weight, weight]) @ np.linalg.matrix_power(np.exp(-((x[:, None] - x) ** 2)) * weight, 49)
    seconds, found = timed(lambda: mpo.stationary(wells(nx.path_graph(50), 0.5)).expectation("x1*x50"))
    exact = carried[0] @ x / carried[1].sum()
    print(f"end-to-end correlation of 50: {found:.4e} in {seconds:.1f} s, by transfer matrices {exact:.4e}")

    matrix, names = -np.eye(16) + 0.6 * np.eye(16, k=-1), [f"x{i}" for i in range(16)]
    model = koopnet.Model(
        {a: dict(zip(names, row, strict=True)) for a, row in zip(names, matrix, strict=True)}, diffusion=1
    )
    seconds, state = timed(lambda: mpo.stationary(model))
    found = np.array([[state.expectation(f"{a}*{b}") for b in names] for a in names])
    error = np.abs(found - solve_continuous_lyapunov(matrix, -np.eye(16))).max()
    print(f"cascade of 16: covariances within {error:.0e} of Lyapunov's, estimated {state.error:.0e}, {seconds:.1f} s")

    drift = {f"x{i}": {f"x{i}": 0.7, f"x{i}**3": -1} | ({f"x{i - 1}": 0.3} if i else {"1": 0.1}) for i in range(6)}
    model = koopnet.Model(drift, diffusion=0.6)
    seconds, state = timed(lambda: mpo.stationary(model))
    paths = model.simulate(np.zeros(6), np.arange(0, 121, 2.0), paths=2000, seed=0)[:, 15:]
    means = (paths[:, :, 0] * paths[:, :, 1]).mean(axis=1)
    print(
        f"6 wells driven one way: ⟨x0 x1⟩ = {state.expectation('x0*x1'):.4f} in {seconds:.1f} s, "
        f"by random paths {means.mean():.4f} ± {means.std() / len(means) ** 0.5:.4f}"
    )


def from_short_runs():
    for d in (12, 24):
        model = wells(nx.path_graph(d), 0.15)
        starts = np.random.default_rng(0).uniform(-1.5, 1.5, (4000, d))
        runs = model.simulate(starts, 0.04 * np.arange(50), paths=4000, seed=0)
        seconds, fitted = timed(lambda runs=runs: koopnet.fit(runs, 0.04, stochastic=True))
        exact = all(fitted.terms()[name].keys() == row.keys() for name, row in model.terms().items())
        found, true = (-mpo.slow_modes(m).eigenvalues[0] for m in (fitted, model))
        print(f"{d} wells from short runs: {found:.2e} for {true:.2e}; exact terms: {exact}; fit in {seconds:.0f} s")


if __name__ == "__main__":
    print(describe())
    for part in (against_monte_carlo, tiny_rates, graphs, stationary_states, from_short_runs):
        part()
