"""Drift, diffusion and rates of a random process; and the data-driven train beside total degree at equal rank.

python examples/benchmarks/spectra.py
"""

import warnings

import numpy as np

import koopnet

SEEDS = range(5)
FRAMES = {
    "total degree 2": {"keep_degree": 2},
    "train, degree 1 kept": {"keep_degree": 1, "max_bond": 66},
    "train, nothing kept": {"keep_degree": 0, "max_bond": 66},
}


def double_well(seed: int) -> np.ndarray:
    """200 runs of 1000 steps of dx = (x − x³) dt + 0.7 dW, dy = −2y dt + 0.5 dW, sampled every 0.1."""

    def drift(z: np.ndarray) -> np.ndarray:
        return np.array([z[0] - z[0] ** 3, -2 * z[1]])

    rng, z, h, path = np.random.default_rng(seed), np.zeros((2, 200)), 0.005, []
    for _ in range(1051):
        for _ in range(20):
            kick = np.array([[0.7], [0.5]]) * rng.normal(0, np.sqrt(h), z.shape)
            z = z + kick + h / 2 * (drift(z) + drift(z + h * drift(z) + kick))
        path.append(z.T)
    return np.array(path[50:]).swapaxes(0, 1)


def random_process() -> None:
    print("double well: terms, then relative errors of x, x**3, y; diffusion xx, yy; rates -2, -4, -6")
    for seed in SEEDS:
        runs = double_well(seed)
        model = koopnet.fit(runs, 0.1, names=["x", "y"], stochastic=True)
        drift, diffusion, sample = model.terms(), model.diffusion(), runs[::10].reshape(-1, 2)
        modes = model.generator.modes()
        values = np.array([mode(sample) for mode in modes])
        hermite = [np.polynomial.HermiteE.basis(order)(sample[:, 1] / 0.25) for order in (1, 2, 3)]
        found = [
            drift["x"]["x"],
            drift["x"]["x**3"],
            drift["y"]["y"],
            diffusion["x"]["x"]["1"],
            diffusion["y"]["y"]["1"],
        ]
        found += [modes[int(np.abs(values @ function).argmax())].rate for function in hermite]
        count = sum(map(len, drift.values())) + sum(len(entry) for row in diffusion.values() for entry in row.values())
        errors = np.array(found) / [1, -1, -2, 0.49, 0.25, -2, -4, -6] - 1
        print(f"  seed {seed}: {count}" + "".join(f"{error:8.1%}" for error in errors), flush=True)


def frames() -> None:
    signal = koopnet.systems.lorenz63().trajectory(4009, 0.05, settle=5)[:, 0]
    cases = {
        "Lorenz-96, forcing 4": koopnet.systems.lorenz96(10, 4.0).trajectory(4000, 0.05, settle=50),
        "10 delays of Lorenz-63": np.lib.stride_tricks.sliding_window_view(signal, 10),
        "Lorenz-96, forcing 8": koopnet.systems.lorenz96(10, 8.0).trajectory(4000, 0.05, settle=50),
    }
    cases["forcing 4, 1% noise"] = (clean := cases["Lorenz-96, forcing 4"]) + np.random.default_rng(0).normal(
        0, 0.01 * clean.std(), clean.shape
    )
    print("rank 66, on held-out pairs: one-step error as a share of the step; modes with a residual below 0.01")
    for name, x in cases.items():
        fitted, held = x[:2000], x[2000:]
        for label, options in FRAMES.items():
            with warnings.catch_warnings(action="ignore", category=koopnet.KoopnetWarning):
                generator = koopnet.estimate_generator(fitted, 0.05, **options)
                miss = generator.predict(held[:-1], 0.05) - held[1:]
            error = np.linalg.norm(miss) / np.linalg.norm(np.diff(held, axis=0))
            print(f"  {name:24}{label:22}{error:9.1e}{len(generator.modes(held, 0.05, max_residual=0.01)):4}")


if __name__ == "__main__":
    random_process()
    frames()
