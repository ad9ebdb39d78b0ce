"""The default fit of a Dask array on a local cluster: two single-threaded worker processes against one.

    python examples/benchmarks/many_machines.py [RUNS]

The data are simulated Lorenz-96 runs of 200,000 snapshots, which the workers read from files, 50,000 rows a chunk.
Times are wall times of the whole call, so the machine needs two idle cores. Needs the dask extra.
"""

import sys
import tempfile
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster
from measuring import runge_kutta

import koopnet
from koopnet.linalg import one_thread

DT, LENGTH, CHUNK, VARIABLES = 2e-3, 200_000, 50_000, 10


def simulate(count: int) -> np.ndarray:
    system = koopnet.systems.lorenz96(VARIABLES)
    x = runge_kutta(system, np.random.default_rng(0).normal(2, 3, (VARIABLES, count)), 2.0, 100)
    runs = np.empty((count, LENGTH, VARIABLES))
    for step in range(LENGTH):
        runs[:, step], x = x.T, runge_kutta(system, x, DT)
    return runs


def stored(run: np.ndarray, stem: Path) -> da.Array:
    chunks = []
    for start in range(0, len(run), CHUNK):
        np.save(path := f"{stem}-{start}.npy", run[start : start + CHUNK])
        chunks.append(da.from_delayed(dask.delayed(np.load)(path), (CHUNK, VARIABLES), float))
    return da.concatenate(chunks)


def fit(runs: list) -> tuple[float, np.ndarray]:
    start = time.perf_counter()
    generator = koopnet.estimate_generator(runs, DT)
    seconds = time.perf_counter() - start
    return seconds, generator.coefficients(generator.names, list(map(generator.dictionary.label, TERMS)))


TERMS = koopnet.Dictionary(koopnet.Monomials(2), koopnet.systems.lorenz96(VARIABLES).names).up_to(3)


def main() -> None:
    runs = simulate(int(sys.argv[1]) if len(sys.argv) > 1 else 8)
    print(f"Lorenz-96, {VARIABLES} variables, {runs.size // VARIABLES:,} snapshots, rank {len(TERMS)}; wall time")
    print(f"{'':24}{'seconds':>9}{'against one worker':>20}{'difference':>12}")
    with tempfile.TemporaryDirectory() as folder, one_thread():
        lazy = [stored(run, Path(folder) / str(k)) for k, run in enumerate(runs)]
        results = {"in memory, one thread": fit(list(runs))}
        for workers, name in ((1, "one worker"), (2, "two workers")):
            options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster):
                fit([lazy[0]])  # the workers' imports are not to be timed
                results[name] = fit(lazy)
    expected = results["in memory, one thread"][1]
    for name, (seconds, found) in results.items():
        difference = np.linalg.norm(found - expected) / np.linalg.norm(expected)
        print(f"{name:24}{seconds:9.1f}{results['one worker'][0] / seconds:20.2f}{difference:12.0e}")


if __name__ == "__main__":
    main()
