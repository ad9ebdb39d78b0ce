"""`fit_jumps` on simulated snapshots: python jumps.py [laws] [coverage] [time] [exact] [--cpu].

laws: the error of the rates, beside that of counting the changes and dividing by the interval.
coverage: how often a rate's 95% interval holds the true rate.
time: a million site-snapshots, in units of a warm fit of examples/lorenz.csv.
exact: beside the dense logarithm of the counted transitions, and the maximum of the exact likelihood.
"""

import sys
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
from measuring import describe, timed
from scipy.linalg import expm, logm
from scipy.optimize import minimize

import koopnet
from koopnet import JumpProcess
from koopnet.api.jumps import process_of


def on_graph(graph, jumps, levels=2):
    """`jumps` gives a site's jumps from its name and its neighbours' names."""
    graph = nx.relabel_nodes(graph, {node: f"x{k + 1}" for k, node in enumerate(graph)})
    return JumpProcess([jump for a in graph for jump in jumps(a, list(graph[a]))], dict.fromkeys(graph, levels))


def on_ring(d, jumps, levels=2):
    """`jumps` gives a site's jumps from the names of the site before, itself, and the next two."""
    names = [f"x{k + 1}" for k in range(d)]
    listed = [jump for i in range(d) for jump in jumps(*(names[(i + k) % d] for k in (-1, 0, 1, 2)))]
    return JumpProcess(listed, dict.fromkeys(names, levels))


def ising(graph, coupling):
    def flips(a, others):
        field = f"tanh({coupling}*(2*({' + '.join(others)}) - {len(others)}) + 0.1)"
        return [({a: 1}, f"(1 + {field})/2"), ({a: -1}, f"(1 - {field})/2")]

    return on_graph(graph, flips)


def epidemic(graph):
    return on_graph(graph, lambda a, others: [({a: 1}, f"0.02 + 0.4*({' + '.join(['0', *others])})"), ({a: -1}, 0.7)])


def exclusion(d):
    return on_ring(d, lambda _, a, b, c: [({a: -1, b: 1}, 1), ({a: 1, b: -1}, 0.3), ({a: 1}, 0.1), ({a: -1}, 0.2)])


def cyclic(left, a, right, _):
    return [({a: ((k - 1) % 3, k)}, f"0.1 + 0.6*([{left}={k}] + [{right}={k}])") for k in range(3)]


def reactions(rates, levels):
    return JumpProcess(rates, {f"x{k + 1}": size for k, size in enumerate(levels)})


STAGES = {(0, 1): 0.5, (0, 2): 0.3, (1, 0): 0.4, (1, 2): 0.6, (2, 0): 0.7, (2, 1): 0.35}
CHAIN = JumpProcess([({"x1": move}, rate) for move, rate in STAGES.items()], {"x1": 3})
GENE = reactions({"0 -> x1": 5, "x1 -> 0": 1, "x1 -> x1 + x2": 4, "x2 -> 0": 0.5}, [40, 200])
TOGGLE = {"0 -> x1": "30/(1 + (x2/10)^2)", "0 -> x2": "29/(1 + (x1/10)^2)", "x1 -> 0": 1, "x2 -> 0": 1}
SCHLOGL = {"0 <-> x1": (3, 1.5), "2 x1 <-> 3 x1": (0.15, 0.004)}
# The process, the interval and the number of snapshots.
LAWS = {
    "Ising ring of 50": (ising(nx.cycle_graph(50), 0.6), 2.0, 20_000),
    "exclusion ring of 50": (exclusion(50), 2.0, 20_000),
    "East model of 40": (on_ring(40, lambda b, a, *_: [({a: 1}, f"0.3*{b}"), ({a: -1}, f"0.7*{b}")]), 2.0, 20_000),
    "Katz-Lebowitz-Spohn, 40": (on_ring(40, lambda z, a, b, c: [({a: -1, b: 1}, f"1 + ({z} - {c})/2")]), 1.0, 20_000),
    "three cyclic species, 30": (on_ring(30, cyclic, 3), 0.7, 20_000),
    "Ising on 7 × 7": (ising(nx.grid_2d_graph(7, 7, periodic=True), 0.25), 1.0, 20_000),
    "epidemic on a network of 30": (epidemic(nx.gnm_random_graph(30, 50, seed=0)), 0.5, 30_000),
    "gene and protein": (GENE, 0.4, 5000),
    "Schlögl": (reactions(SCHLOGL, [90]), 0.1, 20_000),
    "toggle switch": (reactions(TOGGLE, [90, 90]), 0.3, 10_000),
}
SMALL = {
    "three stages": (CHAIN, 1.0, 4000),
    "birth and death": (reactions({"0 <-> x1": (10, 1)}, [60]), 0.5, 3000),
    "gene and protein": (GENE, 0.4, 3000),
    "Ising ring of 16": (ising(nx.cycle_graph(16), 0.6), 2.0, 5000),
    "exclusion ring of 16": (exclusion(16), 1.0, 4000),
    "self-repression, power 2.5": (reactions({"0 -> x1": "2 + 30/(1 + (x1/13)^2.5)", "x1 -> 0": 1}, [80]), 0.3, 5000),
    "toggle switch": (reactions(TOGGLE, [90, 90]), 0.3, 5000),
    "Ising on 5 × 5": (ising(nx.grid_2d_graph(5, 5, periodic=True), 0.25), 1.0, 8000),
    "epidemic on 5 × 5": (epidemic(nx.grid_2d_graph(5, 5, periodic=True)), 0.5, 8000),
}


def snapshots(process, dt, count, seed):
    return process.simulate(np.arange(len(process.names)) % 2, dt * np.arange(count + 200), seed=seed)[200:]


def changes(*processes):
    found = {jump.change for process in processes for jump in process_of(process).jumps}
    return [{processes[0].names[site]: step for site, step in change} for change in sorted(found)]


def laws():
    for name, (truth, dt, count) in LAWS.items():
        x = snapshots(truth, dt, count, 0)
        seconds, found = timed(lambda: koopnet.fit_jumps(x, dt))  # noqa: B023
        states, listed = x[:: count // 100], changes(truth, found)
        true, fitted = (np.array([p.rate(states, change) for change in listed]) for p in (truth, found))
        # Counting is told the true jumps and the variables that each depends on.
        counted = []
        for jump in process_of(truth).jumps:
            cell = np.unique(x[:, jump.sites], axis=0, return_inverse=True)[1].ravel()
            made = np.all([np.diff(x[:, site]) == step for site, step in jump.change], axis=0)
            shares = np.bincount(cell[:-1], made, cell.max() + 1) / np.maximum(np.bincount(cell), 1)
            counted.append(shares[cell[:: count // 100]] / dt - jump.rates(states))
        errors = np.linalg.norm(fitted - true) / np.linalg.norm(true), np.linalg.norm(counted) / np.linalg.norm(true)
        print(
            f"{name}: {errors[0]:.1%}, counting {errors[1]:.0%};",
            f"{len(found.rules())} rules, {found.verdict}, {seconds:.1f} s",
        )


def coverage(draws=30):
    for name, (truth, dt, count) in SMALL.items():
        shares, trusted = [], 0
        for seed in range(draws):
            found = koopnet.fit_jumps(x := snapshots(truth, dt, count, seed), dt)
            states, inside = x[:: count // 20], []
            for change in changes(truth):
                true = truth.rate(states, change)
                inside += list(
                    (abs(found.rate(states, change) - true) <= 1.96 * found.rate_error(states, change))[true > 0]
                )
            shares.append(np.mean(inside))
            trusted += found.verdict == "trusted"
        print(f"{name}: {np.mean(shares):.1%} covered; {trusted} of {draws} trusted")


def time():
    table = koopnet.read(Path(__file__).parents[1] / "lorenz.csv")
    koopnet.fit_jumps(snapshots(exclusion(12), 1.0, 500, 0), 1.0)
    for name, process in (
        ("Ising", ising(nx.cycle_graph(50), 0.6)),
        ("exclusion", exclusion(50)),
        ("Ising", ising(nx.cycle_graph(200), 0.6)),
    ):
        x, unit = snapshots(process, 2.0, 10**6 // len(process.names), 0), timed(lambda: koopnet.fit(table), 4)[0]
        seconds = timed(lambda: koopnet.fit_jumps(x, 2.0))[0]  # noqa: B023
        print(f"{name} ring of {x.shape[1]}: {seconds:.1f} s, {seconds / unit:.0f} units of {unit:.2f} s")


def exact():
    x = snapshots(CHAIN, 1.0, 5000, 0)[:, 0]
    counts, found = np.bincount(3 * x[:-1] + x[1:]).reshape(3, 3), koopnet.fit_jumps(x, 1.0)
    gap = abs(found.liouvillian().to_dense() - logm(counts / counts.sum(axis=1, keepdims=True))).max()
    print(f"three stages: {gap:.0e} from the dense logarithm")

    x = snapshots(exclusion(9), 1.0, 10_000, 0)
    moves = [lambda a, b: {a: -1, b: 1}, lambda a, b: {a: 1, b: -1}, lambda a, b: {a: 1}, lambda a, b: {a: -1}]
    parts = [on_ring(9, lambda _, a, b, c, m=m: [(m(a, b), 1)]).liouvillian().to_dense() for m in moves]
    index, found = x @ 2 ** np.arange(9)[::-1], koopnet.fit_jumps(x, 1.0)
    states = [[1, 0] * 4 + [0], [0, 1] * 4 + [0], [0] * 9, [1] * 9]
    asked = [(state, move("x1", "x2")) for state, move in zip(states, moves, strict=True)]
    rates, errors = (np.array([get(*each) for each in asked]) for get in (found.rate, found.rate_error))

    def cost(shift):
        return -np.log(expm(np.tensordot(rates + errors * shift, parts, 1))[index[:-1], index[1:]]).sum()

    shift = minimize(cost, np.zeros(4), tol=0.02).x
    print(f"exclusion ring of 9, by windows: at most {abs(shift).max():.2f} standard errors from the exact maximum")


if __name__ == "__main__":
    warnings.simplefilter("ignore", koopnet.KoopnetWarning)
    print(describe())
    parts = [part for part in (laws, coverage, time, exact) if part.__name__ in sys.argv]
    for part in parts or (laws, coverage, time, exact):
        part()
