"""Time and memory of `estimate_generator` and `fit` on a memory-mapped .npy of 1e5 to 1e7 snapshots, beside dense EDMD.

    python examples/benchmarks/many_snapshots.py [LARGEST] [--cpu]

The file holds simulated Lorenz-96 runs of 10,000 snapshots of 10 variables: 800 MB in the temporary folder.
Each fit has a fresh process. Its memory is the peak resident size, less the pages of the map. Linux only.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.linalg
from measuring import describe, distance, fill_with_runs, in_fresh_process, peak_megabytes, timed

import koopnet

DT, LENGTH, VARIABLES = 2e-3, 10_000, 10
# Dense EDMD holds every feature of every snapshot, twice: 4 GB at a million.
MOST_DENSE = 100_000


def by_fit(runs: np.ndarray) -> float:
    model, truth = koopnet.fit(runs, DT), koopnet.systems.lorenz96().terms
    found, wanted = map(model.dictionary.parse_equations, (model.terms(), truth))
    return distance(found, wanted) / (VARIABLES * model.dictionary.count(2)) ** 0.5


def by_generator(runs: np.ndarray) -> float:
    generator = koopnet.estimate_generator(runs, DT)
    assert generator.rank == 276
    return generator.rmse(koopnet.systems.lorenz96().terms, degree=2)


def by_dense_edmd(runs: np.ndarray) -> float:
    dictionary = koopnet.Dictionary(koopnet.Monomials(2), koopnet.systems.lorenz96().names)
    terms = dictionary.up_to(3)
    before, after = (dictionary.evaluate(terms, x.reshape(-1, VARIABLES)).T for x in (runs[:, :-1], runs[:, 1:]))
    logarithm = scipy.linalg.logm(np.linalg.lstsq(before, after)[0].T).real / DT
    labels = [dictionary.label(term) for term in dictionary.up_to(2)]
    truth = [[row.get(label, 0.0) for label in labels] for row in koopnet.systems.lorenz96().terms.values()]
    return float(np.sqrt(np.mean((logarithm[1 : VARIABLES + 1, : len(labels)] - truth) ** 2)))


METHODS = {"dense EDMD": by_dense_edmd, "generator": by_generator, "fit": by_fit}


def measure(path: Path, snapshots: int, name: str) -> tuple[float, float, float]:
    runs = np.load(path, mmap_mode="r")[: snapshots // LENGTH]
    METHODS[name](runs[:2])  # the imports are not to be timed
    seconds, error = timed(lambda: METHODS[name](runs))
    return seconds, peak_megabytes() - runs.nbytes / 1e6, error


def main() -> None:
    largest = int(float(next((word for word in sys.argv[1:] if word != "--cpu"), "1e7")))
    print(f"Lorenz-96, {VARIABLES} variables, rank 276; {describe()}")
    print(f"{'':12}{'snapshots':>12}{'seconds':>9}{'µs a snapshot':>15}{'MB beyond the map':>19}{'RMSE':>10}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "runs.npy"
        runs = np.lib.format.open_memmap(path, "w+", float, (largest // LENGTH, LENGTH, VARIABLES))
        fill_with_runs(runs, DT)
        runs.flush()
        sizes = [size for size in (10**5, 10**6, 10**7) if size < largest] + [largest]
        cases = [(name, size) for name in ("generator", "fit") for size in sizes]
        for name, snapshots in [("dense EDMD", min(MOST_DENSE, largest)), *cases]:
            seconds, memory, error = in_fresh_process(measure, path, snapshots, name)
            each = 1e6 * seconds / snapshots
            print(f"{name:12}{snapshots:12,}{seconds:9.1f}{each:15.1f}{memory:19.0f}{error:10.1e}", flush=True)


if __name__ == "__main__":
    main()
