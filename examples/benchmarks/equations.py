"""Accuracy of `fit` on simulated data that are coarse, wrapped, driven, uneven or noisy. Takes about five minutes."""

import warnings

import networkx as nx
import numpy as np
from measuring import describe, timed

import koopnet
from koopnet import systems

rng = np.random.default_rng(0)


def report(case: str, truth: dict, *data: object, **keywords: object) -> None:
    seconds, model = timed(lambda: koopnet.fit(*data, **keywords))
    found, wanted = (model.dictionary.parse_equations(equations) for equations in (model.terms(), truth))
    worst = max(abs(found.get(key, 0.0) / weight - 1) for key, weight in wanted.items())
    print(
        f"| {case} | {len(found)} of {len(wanted)}, {'exact' if found.keys() == wanted.keys() else 'NOT exact'} "
        f"| {worst:.0e} | {seconds:.1f} s |",
        flush=True,
    )


def noisy(x: np.ndarray) -> np.ndarray:
    return x + 0.01 * x.std(axis=0) * rng.normal(size=x.shape)


def cases() -> None:
    ring = systems.lorenz96()
    report("Lorenz-96, 10 variables, 3000 pairs at dt = 0.2", ring.terms, ring.trajectory(3000, 0.2, settle=20), 0.2)

    coupling = nx.to_numpy_array(nx.gnm_random_graph(10, 14, seed=1)) * rng.uniform(0.3, 0.8, (10, 10))
    phases = systems.kuramoto(rng.normal(0, 1.5, 10), coupling)
    runs = [phases.trajectory(200, 0.1, x0=rng.uniform(0, 7, 10)) % (2 * np.pi) for _ in range(10)]
    report("Ten Kuramoto oscillators, 14 edges, wrapped phases", phases.terms, runs, 0.1, dictionary=koopnet.Fourier(1))

    for d, steps in ((20, 1000), (100, 10_000)):
        dense = systems.kuramoto(np.random.default_rng(d).normal(0, 3, d), 2 / d * (1 - np.eye(d)))
        x = dense.trajectory(steps, 0.1, x0=np.random.default_rng(0).uniform(0, 7, d))
        report(f"{d} Kuramoto oscillators, all coupled to all", dense.terms, x, 0.1, dictionary=koopnet.Fourier(1))

    duffing = {"x1": {"x2": 1.0}, "x2": {"x1": 1.0, "x2": -0.3, "x1**3": -1.0, "u1": 0.5}}
    t = 0.1 * np.arange(1000)
    u = np.cos(1.2 * t)
    x = koopnet.Model(duffing, input_names=["u1"]).simulate([1, 0], t, u=u)
    report("Forced Duffing, 1% noise", duffing, noisy(x), t, u=u)

    lorenz, t = systems.lorenz63(), np.cumsum(rng.uniform(0.01, 0.1, 1000))
    x, holes = lorenz.simulate(lorenz.start, t), np.where(rng.random((1000, 3)) < 0.1, np.nan, 0.0)
    report("Lorenz-63, random intervals, 10% missing", lorenz.terms, x + holes, t)
    report("The same with 1% noise", lorenz.terms, noisy(x) + holes, t)


def coverage(case: str, system: systems.System, steps: int, dt: float, trials: int = 200) -> None:
    x, hits, exact = system.trajectory(steps, dt), [], 0
    for _ in range(trials):
        model = koopnet.fit(noisy(x), dt, keep_degree=1)
        found, errors = model.terms(), model.standard_errors()
        exact += all(found[name].keys() == row.keys() for name, row in system.terms.items())
        hits += [
            term in found[name] and abs(found[name][term] - weight) < 1.96 * errors[name][term]
            for name, row in system.terms.items()
            for term, weight in row.items()
        ]
    print(
        f"{case}: 95% intervals hold the truth in {np.mean(hits):.1%}; exact terms in {exact} of {trials}", flush=True
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", koopnet.KoopnetWarning)
    koopnet.fit(systems.van_der_pol().trajectory(50, 0.2), 0.2)  # compiles
    print(describe(), "\n| case | terms | worst relative error | time |\n|---|---|---|---|")
    cases()
    coverage("van der Pol, 200 steps of 0.3, 1% noise", systems.van_der_pol(), 200, 0.3)
    coverage("Lorenz-63, 200 steps of 0.08, 1% noise", systems.lorenz63(), 200, 0.08)
