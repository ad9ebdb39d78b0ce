"""Accuracy of `fit` on random sparse polynomial systems: python random_systems.py [--first SEED] [--count N].

A seed gives a system of two to four variables, and three simulated runs of it. Take seeds that nobody has looked at.
"""

import argparse
import time
import warnings
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.integrate import solve_ivp

import koopnet

# name: (keep every n-th snapshot, noise as a share of each variable's standard deviation)
REGIMES = {"fine": (1, 0.0), "coarse": (8, 0.0), "fine, noisy": (1, 0.01), "coarse, noisy": (8, 0.01)}
# A run is five turns at the typical speed, with 80 snapshots to a turn.
TURNS, PER_TURN = 5, 80


@dataclass(frozen=True)
class Random:
    """Equations as {(equation, the variables in a product): weight}, and runs (run, snapshot, variable) of them."""

    weights: dict[tuple[int, tuple[int, ...]], float]
    runs: np.ndarray
    dt: float

    @property
    def terms(self) -> dict[str, dict[str, float]]:
        terms: dict[str, dict[str, float]] = {f"x{i + 1}": {} for i in range(self.runs.shape[2])}
        for (i, factors), weight in self.weights.items():
            terms[f"x{i + 1}"]["*".join(f"x{v + 1}" for v in factors) or "1"] = weight
        return terms

    def observed(self, stride: int, noise: float, seed: int = 0) -> list[np.ndarray]:
        errors = np.random.default_rng(seed).normal(size=self.runs.shape)
        return list((self.runs + noise * self.runs.std(axis=(0, 1)) * errors)[:, ::stride])


def _weights(rng: np.random.Generator, d: int) -> dict[tuple[int, tuple[int, ...]], float]:
    """A chain of rotations, which couples every variable, and up to two more terms in each equation."""
    weights = {}
    for i in range(d - 1):
        weights[i, (i + 1,)], weights[i + 1, (i,)] = rng.uniform(0.5, 2), -rng.uniform(0.5, 2)
    for i in range(d):
        for degree in rng.choice(4, rng.integers(1 if i else 0, 3), p=[0.1, 0.3, 0.35, 0.25]):
            products = list(combinations_with_replacement(range(d), degree))
            weights[i, products[rng.integers(len(products))]] = rng.choice([-1, -1, 1]) * rng.uniform(0.2, 1)
    return weights


def _runs(weights: dict, starts: np.ndarray, t: np.ndarray, tolerance: float) -> np.ndarray | None:
    def rhs(_: float, flat: np.ndarray) -> np.ndarray:
        x, slopes = flat.reshape(starts.shape), np.zeros(starts.shape)
        for (i, factors), weight in weights.items():
            slopes[:, i] += weight * x[:, list(factors)].prod(axis=1)
        return slopes.ravel()

    def escape(_: float, flat: np.ndarray) -> float:
        return np.abs(flat).max() - 6

    escape.terminal = True
    found = solve_ivp(rhs, t[[0, -1]], starts.ravel(), "DOP853", t, events=escape, rtol=tolerance, atol=tolerance / 100)
    return found.y.reshape(*starts.shape, -1).transpose(0, 2, 1) if found.status == 0 else None


def random_system(seed: int, runs: int = 3) -> Random:
    """The first system of this seed that stays bounded and keeps moving."""
    rng = np.random.default_rng(seed)
    d = int(rng.integers(2, 5))
    while True:
        weights, starts = _weights(rng, d), rng.uniform(-1.5, 1.5, (runs, d))
        if (trial := _runs(weights, starts, np.linspace(0, 25, 500), 1e-4)) is None:
            continue
        spread = trial.std(axis=(0, 1))
        if (trial[:, 250:].std(axis=1).mean(axis=0) < 0.1 * spread).any():
            continue
        speed = (np.diff(trial, axis=1).std(axis=(0, 1)) / 0.05 / spread).max()
        dt = float(2 * np.pi / speed / PER_TURN)
        if (found := _runs(weights, starts, dt * np.arange(TURNS * PER_TURN), 1e-11)) is not None:
            return Random(weights, found, dt)


def compared(model: koopnet.Model, system: Random) -> tuple[bool, float]:
    """Whether the model has exactly the true terms, and the relative error of its weights."""
    if len(model.terms()) != len(system.terms):
        return False, 1.0
    powers = koopnet.Dictionary(koopnet.Monomials(9), model.names)
    found, wanted = powers.parse_equations(model.terms()), powers.parse_equations(system.terms)
    errors = [found.get(key, 0.0) - wanted.get(key, 0.0) for key in found.keys() | wanted.keys()]
    return found.keys() == wanted.keys(), float(np.linalg.norm(errors) / np.linalg.norm(list(wanted.values())))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--count", type=int, default=50)
    options = parser.parse_args()
    warnings.simplefilter("ignore", koopnet.KoopnetWarning)
    systems = [random_system(seed) for seed in range(options.first, options.first + options.count)]
    print("| data | exact | within 1% | median error | wrong with no warning | median seconds |\n|---|" + "--:|" * 5)
    for regime, (stride, noise) in REGIMES.items():
        rows = []
        for system in systems:
            start = time.process_time()
            model = koopnet.fit(system.observed(stride, noise), stride * system.dt)
            rows.append((*compared(model, system), bool(model.warnings), time.process_time() - start))
        exact, errors, warned, seconds = map(np.array, zip(*rows, strict=True))
        print(
            f"| {regime} | {exact.sum()} | {np.sum(errors < 0.01)} | {np.median(errors):.1e} "
            f"| {np.sum(~exact & ~warned)} | {np.median(seconds):.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
