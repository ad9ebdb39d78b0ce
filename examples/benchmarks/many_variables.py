"""`fit` on sparse networks, beside PySINDy: 20 simulated runs of 500 steps at dt = 0.05.

Pass the sizes and the networks to run, such as `100 1000 species`. Each time is also given as a multiple of the first
size's.
With --pysindy (the `benchmark` extra) that runs too, and is stopped after five minutes.
"""

import multiprocessing
import sys
import warnings

import numpy as np
from measuring import describe, distance, in_fresh_process, on_attractor, peak_megabytes, runge_kutta, timed
from scipy import sparse

import koopnet
from koopnet import systems

RUNS, STEPS, DT = 20, 500, 0.05
PATIENCE = 300
NETWORKS = ("lorenz96", "species", "chain")


def lorenz96(d: int, rng: np.random.Generator) -> tuple[systems.System, np.ndarray]:
    return systems.lorenz96(d), on_attractor(systems.lorenz96(d), RUNS)


def species(d: int, rng: np.random.Generator) -> tuple[systems.System, np.ndarray]:
    """Generalised Lotka-Volterra: each species preys on two others at random."""
    a = -np.diag(rng.uniform(0.2, 0.5, d))
    for i in range(d):
        for j in rng.choice(np.delete(np.arange(d), i), 2, replace=False):
            a[i, j], a[j, i] = rng.uniform(0.3, 0.8), -rng.uniform(0.3, 0.8)
    rates, links = -a @ rng.uniform(0.8, 1.2, d), sparse.csr_array(a)
    system = systems.System(systems.lotka_volterra(rates, a).terms, lambda x: x * (rates[:, None] + links @ x), rates)
    return system, rng.uniform(0.3, 2, (d, RUNS))


def chain(d: int, rng: np.random.Generator) -> tuple[systems.System, np.ndarray]:
    """Damped anharmonic oscillators, each tied to its neighbours: positions first, then velocities."""
    n = d // 2
    springs = np.eye(n, k=1) + np.eye(n, k=-1) - 2.5 * np.eye(n)
    terms = {f"x{i + 1}": {f"x{n + i + 1}": 1.0} for i in range(n)}
    for i in range(n):
        forces = {f"x{j + 1}": springs[i, j] for j in np.flatnonzero(springs[i])}
        terms[f"x{n + i + 1}"] = forces | {f"x{n + i + 1}": -0.02, f"x{i + 1}**2": -0.1}
    system = systems.System(
        terms, lambda x: np.concatenate([x[n:], springs @ x[:n] - 0.02 * x[n:] - 0.1 * x[:n] ** 2]), np.zeros(d)
    )
    return system, rng.normal(0, 0.4, (d, RUNS))


def data(network: str, d: int, shuffle: bool) -> tuple[list[np.ndarray], list[str], dict]:
    rng = np.random.default_rng(0)
    system, start = globals()[network](d, rng)
    states = [start]
    for _ in range(STEPS):
        states.append(runge_kutta(system, states[-1], DT, 50))
    order = rng.permutation(d) if shuffle else np.arange(d)
    return list(np.transpose(states, (2, 0, 1))[:, :, order]), [system.names[i] for i in order], system.terms


def compare(found: dict, truth: dict, names: list[str]) -> str:
    ours, wanted = map(koopnet.Dictionary(koopnet.Monomials(2), names).parse_equations, (found, truth))
    exact = "exact" if ours.keys() == wanted.keys() else "NOT exact"
    return f"{len(ours)}, {exact} | {distance(ours, wanted) / np.linalg.norm(list(wanted.values())):.0e}"


def with_koopnet(network: str, d: int, shuffle: bool) -> tuple[str, float, str]:
    warnings.simplefilter("ignore", koopnet.KoopnetWarning)
    koopnet.fit(systems.van_der_pol().trajectory(50, 0.2), 0.2)  # loads the compiled code
    runs, names, truth = data(network, d, shuffle)
    seconds, model = timed(lambda: koopnet.fit(runs, DT, names=names, dictionary=koopnet.Monomials(2)))
    term, weight = list(truth[names[0]].items())[-1]
    amplitude = model.generator.coefficient(names[0], term)
    fitted = peak_megabytes() / 1000
    building, bond = timed(lambda: model.liouvillian(order=model.site_order()).max_bond())
    return (
        compare(model.terms(), truth, names),
        seconds,
        f"{fitted:.1f} GB | rank {model.generator.rank}, amplitude {amplitude:.3f} for {weight:.3f}; "
        f"Liouvillian of bond {bond} in {building:.1f} s, then {peak_megabytes() / 1000:.1f} GB",
    )


def with_pysindy(network: str, d: int) -> str:
    import pysindy

    runs, names, truth = data(network, d, False)
    model = pysindy.SINDy(pysindy.STLSQ(threshold=0.1), pysindy.PolynomialLibrary(2), pysindy.FiniteDifference(8))
    seconds, _ = timed(lambda: model.fit(runs, t=DT, feature_names=names))
    labels = [label.replace(" ", "*") for label in model.get_feature_names()]
    rows = zip(names, model.coefficients(), strict=True)
    found = {name: {labels[k]: row[k] for k in np.flatnonzero(row)} for name, row in rows}
    return f"{compare(found, truth, names)} | {seconds:.1f} s | {peak_megabytes() / 1000:.1f} GB |"


if __name__ == "__main__":
    print(describe(), "\n| case | terms | error | time | peak memory | networks |\n|---|---|---|---|---|---|")
    firsts: dict[str, float] = {}
    for size in [int(word) for word in sys.argv[1:] if word.isdigit()] or [40, 100]:
        for name in [word for word in sys.argv[1:] if word in NETWORKS] or NETWORKS:
            terms, seconds, rest = in_fresh_process(with_koopnet, name, size, True)
            ratio = seconds / firsts.setdefault(name, seconds)
            print(f"| {name}, d = {size}, shuffled | {terms} | {seconds:.1f} s, {ratio:.1f} × | {rest} |", flush=True)
        if "--pysindy" not in sys.argv:
            continue
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            try:
                row = pool.apply_async(with_pysindy, ("lorenz96", size)).get(PATIENCE + 20)  # 20 s make the data
            except multiprocessing.TimeoutError:
                row = f"| | over {PATIENCE} s | |"
        print(f"| lorenz96, d = {size}, PySINDy | {row} |", flush=True)
