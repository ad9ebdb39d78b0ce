"""Recover laws drawn at random from the kinds of term that the search knows. All data are simulated.

    python examples/benchmarks/laws.py [--first 100] [--count 40] [--verbose]

Each system has one to three variables, a damped linear part, and one or two further terms with random constants.
Three runs of 200 rows are fitted with nothing given. The error is that of the right side at points half a standard
deviation off the data: the 90th percentile of the miss over that of the true value, in the worst equation.
"""

import argparse
import time
import warnings

import numpy as np
from scipy.integrate import solve_ivp

import koopnet

T = np.linspace(0, 12, 200)
NOISE = {"clean": 0.0, "1% noise": 0.01}


def term(rng, d, positive):
    """A function of (t, x), and its kind."""
    i, j = rng.integers(d), rng.integers(d)
    k, a, c, n = rng.uniform(0.4, 2.5), rng.uniform(0.7, 2.5), rng.uniform(-1, 1), rng.uniform(1.5, 5)
    other = (i + 1) % d
    if positive:
        kinds = {
            "saturation": lambda t, x: x[i] / (k + x[i]),
            "uptake": lambda t, x: 0.3 * x[j] * x[i] / (k + x[i]),
            "activation": lambda t, x: x[i] ** n / (k**n + x[i] ** n),
            "repression": lambda t, x: 1 / (1 + (x[i] / k) ** n),
            "power": lambda t, x: x[i] ** (n / 6),
            "logarithm": lambda t, x: 0.5 * np.log(1 + x[i] / k),
            "exponential": lambda t, x: np.exp(-x[i] / k),
        }
    else:
        kinds = {
            "sine": lambda t, x: np.sin(x[i]),
            "wave": lambda t, x: np.sin(a * x[i] + c),
            "difference": lambda t, x: np.sin(x[i] - x[other] * (d > 1)),
            "sigmoid": lambda t, x: 1 / (1 + np.exp(2 * a * x[i] + c)),
            "sigmoid of a sum": lambda t, x: 1 / (1 + np.exp(a * x[i] + k * x[other] + c)),
            "tanh": lambda t, x: np.tanh(a * x[i]),
            "quotient": lambda t, x: x[j] / (k + x[i] ** 2),
            "kink": lambda t, x: 0.2 * np.abs(x[i] - c),
            "forcing": lambda t, x: np.sin(2 * a * t + 3 * c),
        }
    kind = list(kinds)[rng.integers(len(kinds))]
    return kinds[kind], kind


def system(seed):
    """The right side, its runs, and the kinds of its terms."""
    rng = np.random.default_rng(seed)
    d, positive = rng.integers(1, 4), rng.random() < 0.45
    chain = np.diag(rng.uniform(0.4, 1.0, d - 1), -1)
    linear = -np.diag(rng.uniform(0.5, 1.0, d)) + chain if positive else 2 * (chain - chain.T) - 0.3 * np.eye(d)
    source = rng.uniform(0.1, 0.5) * np.eye(d)[0] * positive
    further = [
        (rng.integers(d), rng.uniform(0.6, 1.6) * (1 if positive else rng.choice([-1, 1])), *term(rng, d, positive))
        for _ in range(rng.integers(1, 3))
    ]

    def rhs(t, x):
        value = linear @ x + source
        for row, weight, function, _ in further:
            value[row] += weight * function(t, x)
        return value

    starts = np.exp(rng.uniform(-2.5, 2, (3, d))) if positive else rng.uniform(-3, 3, (3, d))
    runs = np.array([solve_ivp(rhs, (0, T[-1]), x0, "DOP853", T, rtol=1e-11, atol=1e-13).y.T for x0 in starts])
    return rhs, runs, positive, [kind for *_, kind in further]


def trial(seed, noise):
    rhs, runs, positive, kinds = system(seed)
    rng, x = np.random.default_rng(seed), np.vstack(runs)
    rows = rng.integers(len(x), size=300)
    moved = x[rows] + 0.5 * x.std(axis=0) * rng.normal(size=x[rows].shape)
    points = list(zip(T[rows % len(T)], np.where(positive & (moved <= 0), x[rows], moved), strict=True))
    start = time.process_time()
    model = koopnet.fit(list(runs + noise * x.std(axis=0) * rng.normal(size=runs.shape)), [T] * 3)
    seconds = time.process_time() - start
    truth, found = (np.array([function(*point) for point in points]) for function in (rhs, model.rhs))
    miss = np.percentile(np.nan_to_num(np.abs(found - truth), nan=1e100, posinf=1e100), 90, axis=0)
    return float(np.max(miss / np.percentile(np.abs(truth), 90, axis=0))), model, seconds, kinds


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=100, help="the first seed; those below 100 guided the development")
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--verbose", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    trial(0, 0.0)
    for regime, noise in NOISE.items():
        rows = []
        for seed in range(args.first, args.first + args.count):
            error, model, seconds, kinds = trial(seed, noise)
            rows.append((error, bool(model.warnings), seconds))
            if args.verbose:
                print(f"  {seed} {kinds} {error:.0e} {seconds:.1f} s {list(model.diagnostics)}", flush=True)
        errors, warned, seconds = np.transpose(rows)
        print(
            f"{regime}: of {len(rows)}, exact {np.sum(errors < 1e-6)}, within 5% {np.sum(errors < 0.05)}, "
            f"over 10% off with no warning {np.sum((errors > 0.1) & (warned == 0))}, "
            f"median {np.median(seconds):.1f} s, slowest {seconds.max():.0f} s"
        )


if __name__ == "__main__":
    main()
