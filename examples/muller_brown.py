"""The slowest eigenfunction of a Langevin trajectory on the Müller-Brown potential, from a PLUMED COLVAR file.

    python examples/muller_brown.py COLVAR [picture.png]

The file's first two variables are the position. The mlcolvar project's tutorials come with such a trajectory.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import koopnet

WELLS = {"upper well": (-0.558, 1.442), "middle well": (-0.050, 0.467), "lower well": (0.623, 0.028)}
RADIUS = 0.3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("colvar")
    parser.add_argument("picture", nargs="?", default="muller_brown.png")
    arguments = parser.parse_args()
    table = koopnet.read(arguments.colvar)
    runs, names, basis = [run[:, :2] for run in table.x], table.names[:2], koopnet.Gaussians(6)
    generator = koopnet.estimate_generator(runs, list(table.t), names=names, dictionary=basis, stochastic=True)
    modes, x = generator.modes(count=4), np.vstack(runs)
    print(modes, koopnet.implied_timescales(runs, list(table.t), dictionary=basis), sep="\n")

    values = modes[1](x).real
    for name, center in WELLS.items():
        inside = values[np.hypot(*(x - center).T) < RADIUS]
        if len(inside):
            print(f"{name}: {len(inside)} snapshots, eigenfunction from {inside.min():.2f} to {inside.max():.2f}")
    figure, ax = plt.subplots(figsize=(5, 4), layout="constrained")
    figure.colorbar(ax.scatter(*x.T, c=values, s=4, cmap="cividis"), label="slowest eigenfunction")
    ax.set_xlabel(names[0], parse_math=False)
    ax.set_ylabel(names[1], parse_math=False)
    ax.set_title(f"timescale {modes[1].timescale:.3g}")
    figure.savefig(arguments.picture, dpi=150)


if __name__ == "__main__":
    main()
