"""Write the three files that the tutorials read. All are simulated, by SciPy and without koopnet."""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

HERE = Path(__file__).parent


def solved(rhs, start, t):
    return solve_ivp(rhs, t[[0, -1]], start, "DOP853", t, rtol=1e-10, atol=1e-12).y.T


def write(name, about, header, rows):
    lines = [f"# Simulated data, written by make_tutorial_data.py: {about[0]}", *(f"# {line}" for line in about[1:])]
    (HERE / name).write_text("\n".join([*lines, header, *rows]) + "\n", encoding="ascii", newline="\n")


def shaker(rng):
    frequencies, phases = rng.uniform(0.5, 9, 30), rng.uniform(0, 2 * np.pi, 30)

    def force(t):
        return 0.5 * np.sin(2 * np.pi * np.multiply.outer(t, frequencies) + phases).sum(axis=-1)

    def rhs(t, state):
        x, v = state
        return v, -900 * x - 6 * v - 150 * x**3 + 250 * force(t)

    t = 0.01 * np.arange(900)
    x = solved(rhs, [0, 0], t)[:, 0] + rng.normal(0, 0.01, len(t))
    about = "a mass on a stiffening mount", "x'' = -900 x - 6 x' - 150 x^3 + 250 force, with sensor noise of 0.01 mm"
    rows = (f"{time:.2f},{push:.4f},{place:.3f}" for time, push, place in zip(t, force(t), x, strict=True))
    write("shaker.csv", about, "time (s),force (N),x (mm)", rows)


def plankton(rng):
    def rhs(_, state):
        algae, rotifers = state
        return 0.8 * algae - 0.01 * algae * rotifers, 0.002 * algae * rotifers - 0.5 * rotifers

    days, rows = np.arange(21.0), []
    for flask, start in zip("ABC", ([400, 30], [150, 60], [500, 90]), strict=True):
        for day, counts in zip(days, rng.poisson(solved(rhs, start, days)), strict=True):
            rows.append(f"{flask},{day:.0f}," + ("," if day in (6, 13) else "{},{}".format(*counts)))
    about = (
        "Poisson counts of a prey and its predator",
        "algae' = 0.8 algae - 0.01 algae rotifers",
        "rotifers' = 0.002 algae rotifers - 0.5 rotifers",
    )
    write("plankton.csv", about, "flask,day,algae,rotifers", rows)


def chain(rng):
    def rhs(_, state):
        q, p = state[::2], state[1::2]
        return np.column_stack([p, np.diff(q, 2, prepend=0, append=0) - q**3]).ravel()

    t, rows = 0.1 * np.arange(100), []
    for run in range(1, 7):
        for time, state in zip(t, solved(rhs, rng.normal(0, 0.5, 8), t), strict=True):
            rows.append(f"{run},{time:.1f}," + ",".join(f"{value:.6f}" for value in state))
    about = "four anharmonic oscillators between walls", "q_i' = p_i and p_i' = q_(i-1) - 2 q_i + q_(i+1) - q_i^3"
    write("chain.csv", about, "run,t," + ",".join(f"q{i},p{i}" for i in range(1, 5)), rows)


if __name__ == "__main__":
    for make in (shaker, plankton, chain):
        make(np.random.default_rng(0))
