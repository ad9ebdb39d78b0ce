"""Driven processes beside dense solvers, random paths and DMRG: `python driven.py [--cpu] [PART ...]`."""

import sys
import warnings
from math import factorial
from pathlib import Path

import numpy as np
import quimb.tensor as qtn
from measuring import describe, timed
from scipy.sparse.linalg import eigs

import koopnet
from koopnet import mpo
from koopnet.api.jumps import process_of
from koopnet.jumps.paths import random_paths
from koopnet.mpo.lattice import levels

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import itertools

from dense import cells, jumps, stationary_masses

ENTRIES = [({"x1": 1}, 1)]


def exclusion(d):
    hops = [({f"x{i}": -1, f"x{i + 1}": 1}, 1.0) for i in range(1, d)]
    return koopnet.JumpProcess([({"x1": 1}, 1), *hops, ({f"x{d}": -1}, 1)], {f"x{i + 1}": 2 for i in range(d)})


def spins(lefts, rights, fields):
    """A ring with Glauber's rates. It is reversible if each spin pulls its neighbour as hard as it is pulled."""
    d, flips = len(fields), []
    for i in range(d):
        pull = f"tanh({lefts[i]}*(2*x{(i - 1) % d + 1} - 1) + {rights[i]}*(2*x{(i + 1) % d + 1} - 1) + {fields[i]})"
        flips += [({f"x{i + 1}": 1}, f"(1 + {pull})/2"), ({f"x{i + 1}": -1}, f"(1 - {pull})/2")]
    return koopnet.JumpProcess(flips, {f"x{i + 1}": 2 for i in range(d)})


def dense_figures(process):
    """The slowest rate, and the mean of the first variable."""
    values, vectors = np.linalg.eig(process.liouvillian().to_dense().T)
    first, second = np.argsort(-values.real)[:2]
    masses = vectors[:, first].real.reshape(process.levels["x1"], -1).sum(axis=1)
    return -values[second].real, np.arange(len(masses)) @ masses / masses.sum()


def random_spins(rng):
    lefts, strength = rng.uniform(0.7, 1.3, 9), rng.uniform(1, 3)
    rights = np.roll(lefts, -1) if rng.random() < 0.3 else rng.uniform(0.7, 1.3, 9)
    process = spins(strength * lefts, strength * rights, rng.normal(0, 0.1, 9))
    return process, dense_figures(process)


def random_switch(rng):
    made, half = rng.uniform(13, 16, 2), rng.uniform(2, 4)
    births = [({f"x{i + 1}": 1}, f"{made[i]}/(1 + (x{2 - i}/{half})^3)") for i in range(2)]
    process = koopnet.JumpProcess([*births, ({"x1": -1}, "x1"), ({"x2": -1}, "x2")], {"x1": 28, "x2": 28})
    return process, dense_figures(process)


def random_wells(rng, follower=""):
    """The truth is extrapolated from finite volumes on two grids. A `follower` changes neither figure."""
    tilt, turn, back, bend = rng.uniform([-0.05, -0.6, -0.3, 0], [0.05, 0.6, 0.3, 2])
    noise, figures = rng.uniform(0.07, 0.25), []
    for count in (100, 200):
        grids = [cells(-2.2, 2.2, count), cells(-1.9, 1.9, count)]
        rates, x = jumps(lambda x, y: [x - x**3 + tilt + turn * y - bend * x * y**2, back * x - y], [noise] * 2, grids)
        gap = -eigs(rates, 2, sigma=1e-3, return_eigenvectors=False).real.min()
        figures.append(np.array([gap, stationary_masses(rates) @ x[0]]))
    drift = f"x1' = x1 - x1^3 + {tilt} + {turn}*y - {bend}*x1*y^2; y' = {back}*x1 - y" + follower
    return koopnet.Model(drift, diffusion=noise), (4 * figures[1] - figures[0]) / 3


def honesty():
    """How many stated errors each result is off by. The spins are taken through the sweeps, though they are few."""
    kinds = {
        "rings of 9 spins, by sweeps": (random_spins, 40, 0),
        "genetic switches, by sparse matrices": (random_switch, 25, levels.MOST_CUT),
        "driven wells in a plane, by sparse matrices": (random_wells, 25, levels.MOST_CUT),
        "driven wells in 3 variables, by sweeps": (lambda rng: random_wells(rng, "; z' = 0.3*y - z"), 10, 0),
    }
    for label, (draw, count, levels.MOST_CUT) in kinds.items():
        quiet, loud, refused = [], [], 0
        for seed in range(count):
            model, truths = draw(np.random.default_rng(seed))
            for figure, truth in zip(("rate", "mean"), truths, strict=True):
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    try:
                        if figure == "rate":
                            modes = mpo.slow_modes(model, time_limit=20)
                            value, error = -modes.eigenvalues[0].real, modes.errors[0]
                        else:
                            state = mpo.stationary(model, tolerance=0.01, time_limit=20)
                            value, error = state.expectation("x1"), state.expectation_error("x1")
                    except koopnet.KoopnetError:
                        refused += 1
                        continue
                rounding = 1e-13 * (1 if figure == "rate" else abs(truth) / truths[0])  # of the dense solver
                (loud if caught else quiet).append(abs(value - truth) / (error + rounding))
                if not caught and quiet[-1] > 3:
                    print(f"  seed {seed}: the {figure} is {value:.6g} ± {error:.1g} for {truth:.6g}")
        print(
            f"{count} {label}: {len(quiet)} quiet results, off by at most {max(quiet):.2g} errors; "
            f"{len(loud)} warned; {refused} refused",
            flush=True,
        )


def variance(d=40):
    """Short batches are biased. To 1%, random paths need 20,000 batches, of length 3000 at the least."""
    f, process = factorial, exclusion(d)
    exact = 3 * f(4 * d + 1) * (f(d) * f(d + 2)) ** 2 / (2 * f(2 * d + 1) ** 3 * f(2 * d + 3))
    seconds, found = timed(lambda: mpo.large_deviations(process, jumps=ENTRIES, tolerance=0.01), 2)
    print(
        f"variance at {d} sites: {found.variance:.6f} ± {found.variance_error:.0e} for {exact:.6f} in {seconds:.2f} s"
    )
    record, rng = process_of(process), np.random.default_rng(0)
    weights = [jump.change == ((0, 1),) for jump in record.jumps]
    random_paths(record, np.zeros((1, d)), np.arange(2.0), rng, weights)
    spent, (_, sums) = timed(lambda: random_paths(record, np.zeros((1, d)), 300.0 * np.arange(10_010), rng, weights))
    estimates = [np.diff(sums[0, 9::k]).var() / (300 * k) for k in (1, 10)]
    print(f"  random paths, in batches of 300 and 3000: {estimates[0]:.5f}, {estimates[1]:.5f}")
    print(f"  to 1%, scaled up from 1000 batches: {20 * spent:.0f} s, {20 * spent / seconds:.0f} times as long")


def symmetric(d=30, s=-0.3):
    """The tilted activity of an Ising ring, whose generator has a symmetric form."""
    ring = spins([0.4] * d, [0.4] * d, [0.0] * d)
    exact = mpo.large_deviations(ring, s, jumps="all", tolerance=1e-8).values[0]
    seconds, found = timed(lambda: mpo.large_deviations(ring, s, jumps="all"), 2)
    print(f"activity of {d} spins: off by {abs(found.values[0] / exact - 1):.0e} in {seconds:.2f} s, with its variance")
    hamiltonian = -1 * mpo.operator(ring, symmetric=True, s=s, jumps="all")

    def dmrg(bond):
        solver = qtn.DMRG2(hamiltonian, bond_dims=[8, bond], cutoffs=1e-12)
        solver.solve(tol=1e-8, max_sweeps=30)
        return -solver.energy

    for bond in (8, 12, 16, 24):
        spent, value = timed(lambda bond=bond: dmrg(bond), 2)
        print(f"  DMRG2 with bond {bond}: off by {abs(value / exact - 1):.0e} in {spent:.2f} s")


def reactors(chains=((4, 12), (8, 12), (9, 12), (3, 30)), hopping=0.3):
    """Schlögl's reactions in a chain of vessels, with wells near 0.5 and 3 molecules for each unit of volume."""
    for d, volume in chains:
        names, rules, count = [f"x{i + 1}" for i in range(d)], [], 4 * volume + 16
        for x in names:
            rules.append(({x: 1}, f"{0.225 * volume} + {0.5 / volume}*{x}*({x} - 1)"))
            rules.append(({x: -1}, f"0.675*{x} + {0.1 / volume**2}*{x}*({x} - 1)*({x} - 2)"))
        for a, b in itertools.pairwise(names):
            rules += [({a: -1, b: 1}, f"{hopping}*{a}"), ({a: 1, b: -1}, f"{hopping}*{b}")]
        process = koopnet.JumpProcess(rules, dict.fromkeys(names, count))
        try:
            seconds, modes = timed(lambda process=process: mpo.slow_modes(process, tolerance=0.03, time_limit=120))
            print(
                f"{d} reactors of volume {volume}, {count**d:.0e} states: "
                f"{-modes.eigenvalues[0].real:.4g} ± {modes.errors[0]:.1g} in {seconds:.0f} s",
                flush=True,
            )
        except koopnet.KoopnetError as error:
            print(f"{d} reactors: {error}")


if __name__ == "__main__":
    print(describe())
    for part in (honesty, variance, symmetric, reactors):
        if part.__name__ in sys.argv or not set(sys.argv[1:]) - {"--cpu"}:
            part()
