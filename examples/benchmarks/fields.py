"""A noisy field of 100,000 columns and 1000 snapshots, beside PyDMD: python fields.py [--cpu] [--small]

The field is five simulated waves on a mean. PyDMD is told the rank; koopnet is told nothing.
"""

import sys
import warnings

import dask.array as da
import numpy as np
from measuring import describe, timed
from pydmd import BOPDMD, DMD

import koopnet

COLUMNS, SNAPSHOTS, DT = 10_000 if "--small" in sys.argv else 100_000, 1000, 0.05
RATES = np.array([-0.02 + 2j, 5.3j, -0.05 + 0.7j, -0.01 + 9.1j, 0.005 + 3.4j])
AMPLITUDES = np.array([1.0, 0.5, 0.8, 0.2, 0.1])
RANK, T = 2 * len(RATES) + 1, DT * np.arange(SNAPSHOTS)
NOISES, SEEDS = (0.1, 1.0), range(3)


def field(noise: float, seed: int) -> np.ndarray:
    rng, s = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, COLUMNS)
    shapes = AMPLITUDES[:, None] * np.exp(1j * np.outer(rng.uniform(1, 12, len(RATES)), s))
    waves = np.exp(np.outer(T, RATES))
    x = np.column_stack([waves.real, -waves.imag, T**0]) @ np.vstack([shapes.real, shapes.imag, 1 + np.sin(s / 2)])
    for rows in np.array_split(x, 20):
        rows += noise * rng.standard_normal(rows.shape)
    return x


def error(eigenvalues: np.ndarray) -> float:
    """The root mean square distance from each true eigenvalue to the nearest found."""
    return float(np.sqrt(np.mean(np.abs(np.subtract.outer(RATES, eigenvalues)).min(axis=1) ** 2)))


def main() -> None:
    print(f"{COLUMNS:,} columns, {SNAPSHOTS} snapshots; {describe()}")
    warnings.simplefilter("ignore")
    x = field(NOISES[0], 0)
    seconds, exact = timed(lambda: np.log(DMD(svd_rank=RANK, exact=True).fit(x.T).eigs.astype(complex)) / DT)
    print(f"{'PyDMD, exact DMD':22}{seconds:7.1f} s, error {error(exact):.1e}", flush=True)
    forms = {
        "in memory": x,
        "Chunks": koopnet.Chunks(np.array_split(x, 10)),
        "Dask": da.from_array(x, (100, -1), False),
    }
    for name, form in forms.items():
        own, generator = timed(lambda form=form: koopnet.estimate_generator(form, DT))
        print(
            f"{'koopnet, ' + name:22}{own:7.1f} s, error {error(generator.eigenvalues):.1e}, "
            f"rank {generator.pod.rank} and the mean: {own / seconds:.2f} of exact DMD's time",
            flush=True,
        )
    del forms, form
    for noise in NOISES:
        for seed in SEEDS:
            x = field(noise, seed)
            # BOP-DMD works on the projection on the first POD modes. The method of snapshots gives it sooner.
            values, vectors = np.linalg.eigh(x @ x.T)
            projected = (vectors[:, ::-1][:, :RANK] * np.sqrt(values[::-1][:RANK])).T
            peer = BOPDMD(svd_rank=RANK).fit(projected, T)
            generator = koopnet.estimate_generator(x, DT)
            own, other = error(generator.eigenvalues), error(peer.eigs)
            print(
                f"noise {noise}, seed {seed}: error {own:.2e}, BOP-DMD's {other:.2e}, ratio {own / other:.2f}; "
                f"rank {generator.pod.rank}, {len(generator.warnings)} warnings",
                flush=True,
            )


if __name__ == "__main__":
    main()
