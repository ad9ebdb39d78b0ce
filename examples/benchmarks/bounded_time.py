"""How long awkward fits take, in warm fits of examples/lorenz.csv: python bounded_time.py [--cpu] [CASE ...]"""

import sys
import warnings
from pathlib import Path

import numpy as np
from measuring import describe, on_attractor, runge_kutta, timed
from scipy.integrate import solve_ivp
from scipy.ndimage import gaussian_filter1d

import koopnet
from koopnet import systems


def epidemic(_, x):
    return [-3e-4 * x[0] * x[1], (3e-4 * x[0] - 0.1) * x[1], 0.1 * x[1]]


def glycolysis(_, x):
    """Ruoff's seven species, with a Hill function."""
    a, b, c, d, e, f, g = x
    uptake, oxidised, spent = 100 * a * f / (1 + (f / 0.52) ** 4), 6 * b * (1 - e), 16 * c * (4 - f)
    return [
        2.5 - uptake,
        2 * uptake - oxidised - 12 * b * e,
        oxidised - spent,
        spent - 100 * d * e - 13 * (d - g),
        oxidised - 100 * d * e - 12 * b * e,
        2 * spent - 2 * uptake - 1.28 * f,
        1.3 * (d - g) - 1.8 * g,
    ]


def robertson(_, x):
    slow, fast = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return [-slow, slow - fast, fast]


def oregonator(_, x):
    return [
        77.27 * (x[1] + x[0] * (1 - 8.375e-6 * x[0] - x[1])),
        (x[2] - (1 + x[0]) * x[1]) / 77.27,
        0.161 * (x[0] - x[2]),
    ]


def solved(rhs, start, duration, rows, method="LSODA", **tolerances):
    t = np.linspace(0, duration, rows)
    return solve_ivp(rhs, (0, duration), start, method, t, **tolerances or {"rtol": 1e-10, "atol": 1e-13}).y.T, t[1]


def lorenz96(variables, rows, noise=0.0, seen=None):
    """Ten runs at dt = 0.05."""
    system, runs = systems.lorenz96(variables), np.empty((10, rows // 10, variables))
    x = on_attractor(system, len(runs))
    for row in range(runs.shape[1]):
        runs[:, row], x = x.T, runge_kutta(system, x, 0.05, 5)
    return list((runs + noise * runs.std() * white(*runs.shape))[:, :, :seen]), 0.05


def white(*shape):
    return np.random.default_rng(0).normal(size=shape)


CASES = {
    "lorenz96": lambda: lorenz96(10, 5000, 0.05),
    "lorenz96-long": lambda: lorenz96(10, 100_000, 0.05),
    "lorenz96-10-of-14": lambda: lorenz96(14, 100_000, seen=10),
    "glycolysis": lambda: solved(glycolysis, [1, 1, 0.1, 0.2, 0.15, 1, 0.07], 5, 512),
    "smooth-noise-short": lambda: (gaussian_filter1d(white(512, 7), 8, axis=0), 0.1),
    "smooth-noise": lambda: (gaussian_filter1d(white(100_000, 10), 8, axis=0), 0.1),
    "random-walk": lambda: (white(100_000, 10).cumsum(axis=0), 0.1),
    "robertson": lambda: solved(robertson, [1, 0, 0], 100, 5000),
    "oregonator": lambda: solved(oregonator, [1, 2, 3], 600, 100_000),
}


def fitted(x, dt, repeats=1):
    seconds, model = timed(lambda: koopnet.fit(x, dt), repeats)
    return seconds, f"{model.verdict}, {sum(map(len, model.terms().values()))} terms"


def main():
    warnings.simplefilter("ignore")
    table = koopnet.read(Path(__file__).parents[1] / "lorenz.csv")
    unit = fitted(table, None, 6)[0]
    print(f"a unit is {unit:.3f} s of {describe()}")
    for name in [word for word in sys.argv[1:] if word != "--cpu"] or ["epidemic", *CASES]:
        for rows in (1000, 10_000) if name == "epidemic" else ():
            exact = fitted(*solved(epidemic, [990, 10, 0], 100, rows, "DOP853"), 2)[0]
            loose, outcome = fitted(*solved(epidemic, [990, 10, 0], 100, rows, "RK45", rtol=1e-3), 2)
            print(
                f"loose epidemic, {rows} rows: {loose / exact:.1f} times the fit of exact data ({outcome})", flush=True
            )
        if name != "epidemic":
            seconds, outcome = fitted(*CASES[name]())
            print(f"{name}: {seconds / unit:.0f} units ({outcome})", flush=True)


if __name__ == "__main__":
    main()
