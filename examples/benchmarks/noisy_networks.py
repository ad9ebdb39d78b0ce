"""`fit` on shuffled networks with noise of 5% of each spread: its error, its intervals and its estimate of the noise.

The data are those of `many_variables.py`. Pass the sizes and the networks to run, such as `40 species`;
by default Lorenz-96 in 40 and 100 variables. --seeds=N draws the noise N times, and --runs=N keeps so many runs.
"""

import sys
import warnings

import numpy as np
from many_variables import DT, NETWORKS, RUNS, data
from measuring import describe, distance, timed

import koopnet

NOISE = 0.05


def option(name: str, default: int) -> int:
    return next((int(word.split("=")[1]) for word in sys.argv if word.startswith(f"--{name}=")), default)


def trial(runs: np.ndarray, names: list[str], truth: dict, missing: float, seed: int) -> list[float]:
    rng, spread = np.random.default_rng(seed), runs.std(axis=(0, 1))
    x = np.where(rng.random(runs.shape) < missing, np.nan, runs + NOISE * spread * rng.normal(size=runs.shape))
    seconds, model = timed(lambda: koopnet.fit(x, DT, names=names, dictionary=koopnet.Monomials(2)))
    found, errors, wanted = map(model.dictionary.parse_equations, (model.terms(), model.standard_errors(), truth))
    return [
        len(found.keys() ^ wanted.keys()),
        distance(found, wanted) / np.linalg.norm(list(wanted.values())),
        np.mean([abs(found.get(key, 0.0) - w) <= 1.96 * errors.get(key, 0.0) for key, w in wanted.items()]),
        np.mean(list(model.noise().values()) / spread),
        seconds,
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", koopnet.KoopnetWarning)
    print(
        describe(), "\n| case | wrong terms | error | 95% intervals cover | noise | time |\n|---|---|---|---|---|---|"
    )
    runs, names, truth = data("lorenz96", 30, True)
    trial(np.array(runs[:2]), names, truth, 0.0, 0)  # loads the compiled code
    for network in [word for word in sys.argv[1:] if word in NETWORKS] or ["lorenz96"]:
        for size in [int(word) for word in sys.argv[1:] if word.isdigit()] or [40, 100]:
            runs, names, truth = data(network, size, True)
            for missing in (0.0, 0.2):
                kept = np.array(runs[: option("runs", RUNS)])
                trials = [trial(kept, names, truth, missing, seed) for seed in range(option("seeds", 1))]
                (wrong, error, _, noise, seconds), cover = np.mean(trials, axis=0), np.transpose(trials)[2]
                print(
                    f"| {network}, d = {size}, {missing:.0%} missing | {wrong:.2g} | {error:.1e} | {cover.mean():.1%} "
                    f"({cover.min():.0%} to {cover.max():.0%}) | {noise:.2%} | {seconds:.0f} s |",
                    flush=True,
                )
