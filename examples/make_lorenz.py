"""Write lorenz.csv: the Lorenz system, simulated, sampled coarsely and given a little measurement noise."""

from pathlib import Path

import numpy as np

from koopnet import systems

INTERVAL = 0.04
STEPS = 750
NOISE = 0.02


def main() -> None:
    states = systems.lorenz63().trajectory(STEPS, INTERVAL, settle=10.0)
    states += np.random.default_rng(0).normal(scale=NOISE, size=states.shape)
    lines = [
        "# Simulated data, written by make_lorenz.py: the Lorenz system",
        "# x' = 10 (y - x), y' = x (28 - z) - y, z' = x y - 8/3 z",
        f"# with Gaussian measurement noise of standard deviation {NOISE}.",
        "t,x,y,z",
        *(f"{k * INTERVAL:.2f},{x:.3f},{y:.3f},{z:.3f}" for k, (x, y, z) in enumerate(states)),
    ]
    Path(__file__).with_name("lorenz.csv").write_text("\n".join(lines) + "\n", encoding="ascii", newline="\n")


if __name__ == "__main__":
    main()
