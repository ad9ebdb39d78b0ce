"""Formulas drawn at random, fitted without guesses: python formulas.py [--first SEED] [--count N] [--verbose].

Each state and the time get a random unit between 1e-3 and 1e3, so the constants span many orders of magnitude. SciPy
integrates three runs of 100 rows, and noise of 0, 1% or 5% is added. A fit has reached the optimum if its free runs
are closer to the noiseless ones than the data are, and is right if each constant is also within four standard errors.
"""

import argparse
import time
import warnings
from collections import Counter

import numpy as np
from scipy.integrate import solve_ivp

import koopnet

KINDS, NOISES, ROWS, RUNS = ("kinetics", "mechanics", "hidden"), (0.0, 0.01, 0.05), 100, 3


class Drawing:
    """A summand is its text, and its value as a function of the time and the states."""

    def __init__(self, rng: np.random.Generator, names: list[str], units: np.ndarray, clock: float) -> None:
        self.rng, self.names, self.units, self.clock, self.values = rng, names, units, clock, {}

    def unknown(self, letter: str, low: float, high: float, unit: float = 1.0) -> tuple[str, float]:
        name = f"{letter}{len(self.values) + 1}"
        self.values[name] = unit * low * (high / low) ** self.rng.random()
        return name, self.values[name]

    def source(self, j: int, rate: float):
        """What state j adds to the rate of another."""
        x, unit, kind = self.names[j], self.units[j], self.rng.integers(6)
        if kind == 0:
            n, p = self.unknown("n", 0.4, 0.8)
            a, size = self.unknown("a", 0.5, 2, rate / unit**p)
            return f"{a}*{x}^{n}", lambda t, s: size * max(s[j], 0) ** p
        (a, size), (k, half) = self.unknown("a", 1, 3, rate), self.unknown("K", 0.5, 1.5, unit)
        if kind == 1:
            return f"{a}*{x}/({k} + {x})", lambda t, s: size * s[j] / (half + s[j])
        if kind == 2:
            return f"{a}*exp(-{x}/{k})", lambda t, s: size * np.exp(-s[j] / half)
        if kind == 3:
            w, width = self.unknown("w", 0.1, 0.4, unit)
            return f"{a}/(1 + exp(({k} - {x})/{w}))", lambda t, s: size / (1 + np.exp((half - s[j]) / width))
        n, p = self.unknown("n", 1.5, 5)
        if kind == 4:
            return f"{a}*{x}^{n}/({k}^{n} + {x}^{n})", lambda t, s: size - size / (1 + (max(s[j], 0) / half) ** p)
        return f"{a}/(1 + ({x}/{k})^{n})", lambda t, s: size / (1 + (max(s[j], 0) / half) ** p)

    def sink(self, j: int, rate: float):
        x, unit, kind = self.names[j], self.units[j], self.rng.integers(3)
        if kind == 0:
            tau, life = self.unknown("tau", 0.7, 3, unit / rate)
            return f"-{x}/{tau}", lambda t, s: -s[j] / life
        n, p = self.unknown("n", 1.2, 2.5) if kind == 1 else ("2", 2.0)
        d, size = self.unknown("d", 0.3, 1.5, rate / unit**p)
        return f"-{d}*{x}^{n}", lambda t, s: -size * max(s[j], 0) ** p

    def spring(self, rate: float):
        unit, kind = self.units[0], self.rng.integers(3)
        if kind == 0:
            (k, linear), (b, cubic) = self.unknown("k", 2, 9, rate / unit), self.unknown("b", 0.5, 4, rate / unit**3)
            return f"-{k}*x - {b}*x^3", lambda t, s: -linear * s[0] - cubic * s[0] ** 3
        (g, size), (name, length) = self.unknown("g", 6, 15, rate), self.unknown("L", 1, 2, unit)
        function = (np.sin, np.tanh)[kind - 1]
        return f"-{g}*{function.__name__}(x/{name})", lambda t, s: -size * function(s[0] / length)

    def friction(self, rate: float):
        unit, kind = self.units[1], self.rng.integers(3)
        c, size = self.unknown("c", 0.1, 0.5, rate / unit ** (1, 2, 0)[kind])
        if kind < 2:
            return f"-{c}*x'" + "*abs(x')" * kind, lambda t, s: -size * s[1] * abs(s[1]) ** kind
        v, speed = self.unknown("v", 0.3, 1, unit)
        return f"-{c}*tanh(x'/{v})", lambda t, s: -size * np.tanh(s[1] / speed)

    def forcing(self, rate: float):
        (f, size), (p, phase) = self.unknown("F", 0.2, 0.6, rate), self.unknown("phi", 0.5, 2.5)
        if self.rng.random() < 0.5:
            w, frequency = self.unknown("omega", 1, 8, 1 / self.clock)
            return f"{f}*(1 + sin({w}*t + {p}))", lambda t, s: size * (1 + np.sin(frequency * t + phase))
        w, period = self.unknown("T", 0.8, 6, self.clock)
        return f"{f}*(1 + cos(2*pi*t/{w} - {p}))", lambda t, s: size * (1 + np.cos(2 * np.pi * t / period - phase))


def random_formula(seed: int) -> tuple[str, dict[str, float], list[str], np.ndarray, list[np.ndarray]]:
    """The text, its true constants, the measured names, the times, and noiseless runs."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % 3]
    d = int(rng.integers(1, 4)) if kind == "kinetics" else 2
    clock, units = 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-3, 3, d)
    if kind == "mechanics":
        units[1] = units[0] / clock
    draw, rates = Drawing(rng, ["x", "y", "z"], units, clock), units / clock
    if kind == "mechanics":
        rows = {"x''": [draw.spring(rates[1]), draw.friction(rates[1])]}
    elif kind == "hidden":  # y is measured in the units of x', which fixes its scale
        units[1], rates[1] = rates[0], rates[0] / clock
        rows = {"x'": [("y", lambda t, s: s[1]), draw.sink(0, rates[0])]}
        rows["y'"] = [draw.source(0, rates[1]), draw.sink(1, rates[1])]
    else:
        rows = {
            f"{draw.names[i]}'": [draw.source(i - 1 + d * (not i), rates[i]), draw.sink(i, rates[i])] for i in range(d)
        }
    if rng.random() < 0.5 or kind == "hidden":
        first = next(iter(rows))
        rows[first].append(draw.forcing(rates[int(kind == "mechanics")]))

    def rhs(t: float, s: np.ndarray) -> list[float]:
        return [s[-1]] * (kind == "mechanics") + [sum(value(t, s) for _, value in row) for row in rows.values()]

    t, seen = np.linspace(0, 8 * clock, ROWS), d if kind == "kinetics" else 1
    starts = units * (
        rng.uniform(-1.5, 1.5, (RUNS, 2))
        if kind == "mechanics"
        else rng.permuted(np.tile([[0.1], [1.5], [4]], d), axis=0)
    )
    runs = [solve_ivp(rhs, t[[0, -1]], x0, "DOP853", t, rtol=1e-11, atol=1e-13 * units).y.T[:, :seen] for x0 in starts]
    text = "; ".join(f"{left} = " + " + ".join(part for part, _ in row) for left, row in rows.items())
    return text.replace("+ -", "- "), draw.values, draw.names[:seen], t, runs


def trial(seed: int) -> dict:
    text, truth, names, t, clean = random_formula(seed)
    noise, spread, rng = NOISES[seed // 3 % 3], np.vstack(clean).std(axis=0), np.random.default_rng(seed)
    runs = [run + noise * spread * rng.normal(size=run.shape) for run in clean]
    start = time.process_time()
    model = koopnet.fit(runs, [t] * RUNS, names=names, equations=text)
    seconds, found, errors = time.process_time() - start, model.parameters(), model.parameter_errors()
    try:
        free = [model.simulate(states[0], t)[:, : len(names)] for states in model.smooth(runs, [t] * RUNS)]
        miss = np.sqrt(np.mean(((np.array(free) - clean) / spread) ** 2))
    except koopnet.KoopnetError:
        miss = np.inf
    close = all(abs(found[name] - value) < 4 * errors[name] + 1e-4 * value for name, value in truth.items())
    reached = bool(miss < max(0.6 * noise, 1e-5))
    return {
        "key": (KINDS[seed % 3], noise),
        "counts": Counter(fits=1, reached=reached, right=reached and close, quiet=not close and not model.warnings),
        "seconds": seconds,
        "line": f"{seed} {noise} {seconds:.1f} s, off by {miss:.1e}, {list(model.diagnostics)} {text}"
        + f"\n    { ({name: round(float(found[name] / value), 3) for name, value in truth.items()}) }"
        * (not (reached and close)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=90)
    parser.add_argument("--verbose", action="store_true", help="print each fit, and the ratios of wrong constants")
    options, trials = parser.parse_args(), []
    warnings.simplefilter("ignore", koopnet.KoopnetWarning)
    for seed in range(options.first, options.first + options.count):
        trials.append(trial(seed))
        if options.verbose:
            print(trials[-1]["line"], flush=True)
    print("kind       noise  fits  reached  right  wrong and silent  median CPU s")
    for key in sorted({each["key"] for each in trials}):
        own = [each for each in trials if each["key"] == key]
        counts, seconds = sum((each["counts"] for each in own), Counter()), np.median([each["seconds"] for each in own])
        figures = f"{counts['fits']:5} {counts['reached']:8} {counts['right']:6} {counts['quiet']:17} {seconds:13.1f}"
        print(f"{key[0]:10} {key[1]:5.0%} {figures}")


if __name__ == "__main__":
    main()
