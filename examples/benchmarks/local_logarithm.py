"""The local logarithm beside the global frame, on simulated networks of about 100 variables.

Pass the names of the cases to run; by default all run. `scaling` times Lorenz-96 in 100 and 1000 variables.
With --global, each case also runs with local=False, which takes far longer on noisy data.
The error is the largest of any coefficient in the equations, over the root mean square of the true ones.
"""

import sys
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import networkx as nx
import numpy as np
from measuring import describe, in_fresh_process, peak_megabytes, timed
from scipy import sparse

import koopnet
from koopnet import Fourier, Monomials, systems

RUNS, STEPS = 20, 500


@dataclass
class Case:
    x: np.ndarray
    dt: float
    truth: dict
    options: dict = field(default_factory=dict)


def paths(rhs: Callable, x: np.ndarray, dt: float, shake: Callable | None = None, skip: int = 0) -> np.ndarray:
    """(runs, steps, d) from the starts x, (d, runs), by Runge-Kutta steps with noise of the size shake(x) between."""
    rng, parts, rows = np.random.default_rng(1), 40 if shake else 20, []
    h = dt / parts
    for step in range(-skip * parts, STEPS * parts + 1):
        if step >= 0 and step % parts == 0:
            rows.append(x)
        x = x + (h / 2) ** 0.5 * shake(x) * rng.normal(size=x.shape) if shake else x
        a = rhs(x)
        b = rhs(x + h / 2 * a)
        c = rhs(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + rhs(x + h * c))
        x = x + (h / 2) ** 0.5 * shake(x) * rng.normal(size=x.shape) if shake else x
    return np.transpose(rows, (2, 0, 1))


def noisy(x: np.ndarray, share: float) -> np.ndarray:
    return x + share * x.std(axis=(0, 1)) * np.random.default_rng(2).normal(size=x.shape)


def linear_terms(matrix: np.ndarray) -> dict:
    return {f"x{i + 1}": {f"x{j + 1}": row[j] for j in np.flatnonzero(row)} for i, row in enumerate(matrix)}


def lorenz96(d: int = 100, dt: float = 0.05, noise: float = 0.0, shake: float = 0.0) -> Case:
    system, start = systems.lorenz96(d), np.random.default_rng(0).normal(8, 1, (d, RUNS))
    x = paths(system.rhs, start, dt, (lambda _: shake) if shake else None, skip=100)
    return Case(noisy(x, noise) if noise else x, dt, system.terms, {"stochastic": shake > 0})


def wells() -> Case:
    """Double wells on a 10 × 10 lattice with random couplings, in a heat bath."""
    rng, graph = np.random.default_rng(0), nx.grid_2d_graph(10, 10)
    nx.set_edge_attributes(graph, {edge: rng.uniform(0.5, 1.0) for edge in graph.edges}, "weight")
    matrix = np.eye(100) - nx.laplacian_matrix(graph).toarray()
    truth = {name: row | {f"{name}**3": -1.0} for name, row in linear_terms(matrix).items()}
    x = paths(lambda x: matrix @ x - x**3, rng.normal(size=(100, RUNS)), 0.1, lambda _: 1.0, skip=20)
    return Case(x, 0.1, truth, {"stochastic": True, "dictionary": Monomials(3)})


def food_web(noise: float = 0.0, shake: float = 0.0) -> Case:
    """Lotka-Volterra on a random graph. Environmental noise is proportional to each population."""
    rng, links = np.random.default_rng(0), np.triu(nx.to_numpy_array(nx.gnm_random_graph(100, 200, seed=0)))
    a = links * rng.uniform(0.3, 0.8, links.shape) - links.T * rng.uniform(0.3, 0.8, links.shape) - 0.3 * np.eye(100)
    system = systems.lotka_volterra(rates := -a @ rng.uniform(0.8, 1.2, 100), a)
    start, forcing = rng.uniform(0.3, 2, (100, RUNS)), (lambda x: shake * x) if shake else None
    x = paths(lambda x: x * (rates[:, None] + a @ x), start, 0.1, forcing)
    return Case(noisy(x, noise) if noise else x, 0.1, system.terms, {"stochastic": shake > 0})


def oscillators() -> Case:
    """Kuramoto's phases on a small-world graph, given wrapped."""
    rng, graph = np.random.default_rng(0), nx.watts_strogatz_graph(100, 4, 0.2, seed=0)
    links, speeds = nx.to_numpy_array(graph) * rng.uniform(0.1, 0.4, (100, 100)), rng.uniform(-3, 3, 100)
    truth = {f"x{i + 1}": {"1": speed} for i, speed in enumerate(speeds)}
    for i, j in np.argwhere(links):
        truth[f"x{i + 1}"] |= {
            f"cos(x{i + 1})*sin(x{j + 1})": links[i, j],
            f"sin(x{i + 1})*cos(x{j + 1})": -links[i, j],
        }

    def rhs(x: np.ndarray) -> np.ndarray:
        return speeds[:, None] + np.cos(x) * (links @ np.sin(x)) - np.sin(x) * (links @ np.cos(x))

    return Case(paths(rhs, rng.uniform(0, 7, (100, RUNS)), 0.2) % (2 * np.pi), 0.2, truth, {"dictionary": Fourier(1)})


def springs(noise: float = 0.0) -> Case:
    """The Fermi-Pasta-Ulam-Tsingou ring with cubic forces: 50 positions, then their velocities."""
    truth: dict = {f"x{i + 1}": {f"x{i + 51}": 1.0} for i in range(50)}
    for i in range(50):
        row, own = defaultdict(float), f"x{i + 1}"
        for other in (f"x{(i - 1) % 50 + 1}", f"x{(i + 1) % 50 + 1}"):
            cube = {f"{other}**3": 1, f"{other}**2*{own}": -3, f"{other}*{own}**2": 3, f"{own}**3": -1}
            for term, weight in ({other: 1, own: -1.25} | cube).items():
                row[term] += weight
        truth[f"x{i + 51}"] = row

    def rhs(x: np.ndarray) -> np.ndarray:
        force = (stretch := np.roll(x[:50], -1, 0) - x[:50]) + stretch**3
        return np.vstack([x[50:], force - np.roll(force, 1, 0) - 0.5 * x[:50]])

    x = paths(rhs, np.random.default_rng(0).normal(0, 0.5, (100, RUNS)), 0.15)
    return Case(noisy(x, noise) if noise else x, 0.15, truth, {"dictionary": Monomials(3)})


def neurons() -> Case:
    """A sparse random recurrent network, with tanh as a user's function."""
    rng = np.random.default_rng(0)
    links = sparse.random_array((100, 100), density=0.05, rng=rng).toarray() > 0
    links = links * rng.choice([-1, 1], links.shape) * rng.uniform(0.6, 1.6, links.shape)
    rows = linear_terms(links).items()
    truth = {name: {name: -1.0} | {f"tanh({other})": w for other, w in row.items()} for name, row in rows}
    x = paths(lambda x: links @ np.tanh(x) - x, rng.normal(size=(100, RUNS)), 0.2)
    return Case(x, 0.2, truth, {"dictionary": Monomials(1) + koopnet.Functions({"tanh": np.tanh})})


def hubs() -> Case:
    """A linear diffusion on a scale-free graph, whose hubs relax so fast that their couplings barely show."""
    matrix = -np.eye(100) - 0.5 * nx.laplacian_matrix(nx.barabasi_albert_graph(100, 2, seed=0)).toarray()
    x = paths(lambda x: matrix @ x, np.zeros((100, RUNS)), 0.1, lambda _: 1.0, skip=30)
    return Case(x, 0.1, linear_terms(matrix), {"stochastic": True})


def dense() -> Case:
    """A linear flow in which every variable drives every other. It has no cones, so the default is the global frame."""
    rng = np.random.default_rng(0)
    matrix = (links := rng.normal(size=(100, 100)) / 10) - links.T - 0.01 * np.eye(100)
    return Case(paths(lambda x: matrix @ x, rng.normal(size=(100, RUNS)), 0.2), 0.2, linear_terms(matrix))


CASES: dict[str, Callable[[], Case]] = {
    "lorenz96": lorenz96,
    "lorenz96-coarse": lambda: lorenz96(dt=0.15),
    "lorenz96-1%": lambda: lorenz96(noise=0.01),
    "lorenz96-10%": lambda: lorenz96(noise=0.1),
    "lorenz96-forced": lambda: lorenz96(shake=1.0),
    "wells": wells,
    "food-web": food_web,
    "food-web-1%": lambda: food_web(noise=0.01),
    "food-web-forced": lambda: food_web(shake=0.3),
    "oscillators": oscillators,
    "springs": springs,
    "springs-1%": lambda: springs(0.01),
    "neurons": neurons,
    "hubs": hubs,
    "dense": dense,
}


def measured(case: Case, local: bool | None) -> tuple[float, str]:
    """The seconds, and the rest of a row: the error, the share of 95% intervals that hold the truth, and the bond."""
    warnings.simplefilter("ignore", koopnet.KoopnetWarning)
    seconds, generator = timed(lambda: koopnet.estimate_generator(list(case.x), case.dt, local=local, **case.options))
    parse, peak = generator.dictionary.parse_equations, peak_megabytes() / 1000
    try:
        found, errors, truth = parse(generator.terms(0)), parse(generator.standard_errors(0)), parse(case.truth)
    except koopnet.KoopnetError:
        return seconds, "no equations | |"
    misses = {key: abs(found.get(key, 0.0) - truth.get(key, 0.0)) for key in {*found, *truth}}
    error = max(misses.values()) / np.sqrt(np.mean(np.square(list(truth.values()))))
    covered = np.mean([misses[key] < 1.96 * errors.get(key, 0.0) for key in truth])
    form = f"bond {generator.to_mpo(order=generator.site_order()).max_bond()}" if generator.is_local else "global"
    return seconds, f"{error:.0e} | {covered:.0%} | {form}, {peak:.1f} GB, {len(generator.warnings)} warnings"


def scaled(d: int, noise: float) -> tuple[float, str]:
    return measured(lorenz96(d, noise=noise), None)


if __name__ == "__main__":
    print(describe(), "\n| case | time | error | covered | result |\n|---|---|---|---|---|")
    words = [word for word in sys.argv[1:] if not word.startswith("--")] or [*CASES, "scaling"]
    for name in filter(CASES.__contains__, words):
        case = CASES[name]()
        for local in (None, False) if "--global" in sys.argv else (None,):
            seconds, rest = measured(case, local)
            print(f"| {name}, local={local} | {seconds:.1f} s | {rest} |", flush=True)
    for size in (100, 1000) if "scaling" in words else ():
        for noise in (0.0, 0.01):
            seconds, rest = in_fresh_process(scaled, size, noise)
            print(f"| lorenz96, d = {size}, {noise:.0%} noise | {seconds:.1f} s | {rest} |", flush=True)
