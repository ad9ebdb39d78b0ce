"""Formulas with published answers, beside least squares on LSODA: python published.py FOLDER [NAME ...].

The folder holds NIST's Misra1a.dat, BoxBOD.dat, Rat43.dat and Lanczos3.dat; the COPS tables pinene.csv and gasoil.csv,
with the time first; R's Theoph as theoph.csv; and the measurements of Boehm et al. from PEtab as Boehm.tsv.
koopnet gets no guesses. SciPy gets eight starts in the logarithms, each within a factor of ten of koopnet's answer,
or for Boehm's model anywhere within its bounds. The times are CPU times of warm fits.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import odeint
from scipy.optimize import least_squares

import koopnet

STARTS = 8
RISE = "y' = b2*(b1 - y); y(0) = 0"
STAT5 = """
    free = 1.25e-7*kp*exp(-kd*t); ratio = 0.45/1.4; s = 0.107
    A' = -free*A*(2*A + B) + ratio*(2*eo*nAA + eh*nAB); B' = -free*B*(2*B + A) + ratio*(2*eo*nBB + eh*nAB)
    AB' = free*A*B - ih*AB; AA' = free*A^2 - io*AA; BB' = free*B^2 - io*BB
    nAB' = ih*AB/ratio - eh*nAB; nAA' = io*AA/ratio - eo*nAA; nBB' = io*BB/ratio - eo*nBB
    a = AB + s*(A + 2*AA); b = AB + (1 - s)*(B + 2*BB)
    pA = 100*(1 - s*A/a); pB = 100*(1 - (1 - s)*B/b); rA = 100*a/(a + b)
    A(0) = 143.8668; B(0) = 63.7332; AB(0) = 0; AA(0) = 0; BB(0) = 0; nAB(0) = 0; nAA(0) = 0; nBB(0) = 0
    1e-5 < kp, kd, eo, eh, ih, io < 1e5
"""


def solved(rates, start, t):
    return odeint(rates, start, np.append(0, t), rtol=1e-8, atol=1e-10)[1:]


def rise(t, b1, b2):
    return solved(lambda y, _: b2 * (b1 - y), [0], t)


def richards(t, b1, b2, b3, b4):
    return solved(lambda y, _: b3 / b4 * y * (1 - np.abs(y / b1) ** b4), [b1 / (1 + np.exp(b2)) ** (1 / b4)], t)


def three_decays(t, b1, b2, b3, b4, b5, b6):
    rates = -np.array([b2, b4, b6])
    return solved(lambda x, _: rates * x, [b1, b3, b5], t).sum(axis=1, keepdims=True)


def pinene(t, a, b, c, d, g):
    matrix = np.zeros((5, 5))
    matrix[:3, 0], matrix[2:, 2], matrix[2:, 4] = (-a - b, a, b), (-c - d, c, d), (g, 0, -g)
    return solved(lambda y, _: matrix @ y, [100, 0, 0, 0, 0], t)


def gas_oil(t, a, b, c):
    return solved(lambda y, _: [-(a + c) * y[0] ** 2, a * y[0] ** 2 - b * y[1]], [1, 0], t)


def stat5(t, kp, kd, eo, eh, ih, io):
    def rates(x, time):
        (a, b, ab, aa, bb, nab, naa, nbb), free, ratio = x.tolist(), 1.25e-7 * kp * np.exp(-kd * time), 0.45 / 1.4
        return [
            -free * a * (2 * a + b) + ratio * (2 * eo * naa + eh * nab),
            -free * b * (2 * b + a) + ratio * (2 * eo * nbb + eh * nab),
            *(free * a * b - ih * ab, free * a * a - io * aa, free * b * b - io * bb),
            *(ih * ab / ratio - eh * nab, io * aa / ratio - eo * naa, io * bb / ratio - eo * nbb),
        ]

    x, s = solved(rates, [143.8668, 63.7332, *[0] * 6], t).T, 0.107
    a, b = x[2] + s * (x[0] + 2 * x[3]), x[2] + (1 - s) * (x[1] + 2 * x[4])
    return 100 * np.column_stack([1 - s * x[0] / a, 1 - (1 - s) * x[1] / b, a / (a + b)])


def problems(folder):
    """Yield the name, the times, the values, their names, the formula, the noise, and the solution for SciPy."""
    richards_text = "y' = b3/b4*y*(1 - (y/b1)^b4); y(0) = b1/(1 + exp(b2))^(1/b4)"
    decays = "p' = -b2*p; q' = -b4*q; r' = -b6*r; y = p + q + r; p(0) = b1; q(0) = b3; r(0) = b5; b2 < b4 < b6"
    texts = {"Misra1a": RISE, "BoxBOD": RISE, "Rat43": richards_text, "Lanczos3": decays}
    for (name, text), solution in zip(texts.items(), (rise, rise, richards, three_decays), strict=True):
        y, t = np.loadtxt(folder / f"{name}.dat", skiprows=60).T
        yield name, t, y[:, None], ["y"], text, "constant", solution
    text = "p' = -(a + b)*p; q' = a*p; r' = b*p - (c + d)*r + g*v; s' = c*r; v' = d*r - g*v"
    text += "; p(0) = 100; q(0) = 0; r(0) = 0; s(0) = 0; v(0) = 0"
    table = pd.read_csv(folder / "pinene.csv").to_numpy()
    yield "pinene", table[:, 0], table[:, 1:], list("pqrsv"), text, 1.0, pinene
    table, text = pd.read_csv(folder / "gasoil.csv").to_numpy(), "p' = -(a + c)*p^2; q' = a*p^2 - b*q"
    yield "gas oil", table[:, 0], table[:, 1:], list("pq"), text + "; p(0) = 1; q(0) = 0", 1.0, gas_oil
    for _, rows in pd.read_csv(folder / "theoph.csv").groupby("Subject"):
        dose = rows.Dose.iloc[0]

        def oral(t, ka, ke, volume, dose=dose):
            return solved(lambda x, _: [-ka * x[0], ka * x[0] / volume - ke * x[1]], [dose, 0], t)[:, 1:]

        text = f"G' = -ka*G; C' = ka*G/volume - ke*C; G(0) = {dose}; C(0) = 0; ka > ke"
        yield "theophylline", rows.Time.to_numpy(), rows[["conc"]].to_numpy(), ["C"], text, None, oral
    table = pd.read_csv(folder / "Boehm.tsv", sep="\t").pivot(
        index="time", columns="observableId", values="measurement"
    )
    yield "Boehm", table.index.to_numpy(), table.to_numpy(), ["pA", "pB", "rA"], STAT5, "constant", stat5


def compared(name, t, x, names, text, noise, solution):
    """Return the seconds of koopnet and of SciPy, and the sums of squares that they reach."""
    start = time.process_time()
    found = koopnet.fit(x, t, names=names, equations=text, noise=noise).parameters()
    middle, rng = time.process_time(), np.random.default_rng(0)
    near = np.log10(list(found.values())) + rng.uniform(-1, 1, (STARTS, len(found)))
    starts, bounds = (rng.uniform(-5, 5, near.shape), (-5, 5)) if name == "Boehm" else (near, (-np.inf, np.inf))

    def residuals(logs):
        return (
            np.nan_to_num(solution(t, **dict(zip(found, 10**logs, strict=True))) - x, nan=1e6).clip(-1e6, 1e6).ravel()
        )

    least = min(2 * least_squares(residuals, own, bounds=bounds, diff_step=1e-5).cost for own in starts)
    return np.array([middle - start, time.process_time() - middle, np.sum((solution(t, **found) - x) ** 2), least])


def main():
    warnings.simplefilter("ignore")
    listed, totals = list(problems(Path(sys.argv[1]))), {}
    for problem in listed[2:4]:  # which loads the compiled code
        compared(*problem)
    for problem in (own for own in listed if own[0] in sys.argv[2:] or not sys.argv[2:]):
        totals[problem[0]] = totals.get(problem[0], 0) + compared(*problem)
    print("problem        koopnet s  SciPy s  ratio   sums of squares")
    for name, (own, peer, reached, least) in totals.items():
        print(f"{name:14} {own:9.3f} {peer:8.3f} {own / peer:6.2f}   {reached:.6g}, {least:.6g}")


if __name__ == "__main__":
    main()
