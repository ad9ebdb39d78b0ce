"""Draw docs/overview.png, or the file named on the command line: lorenz.csv from data to equations."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import koopnet
from koopnet import plot

HERE = Path(__file__).parent
# The equations from which lorenz.csv was simulated.
TRUTH = {
    "x": {"x": -10.0, "y": 10.0},
    "y": {"x": 28.0, "y": -1.0, "x*z": -1.0},
    "z": {"z": -8 / 3, "x*y": 1.0},
}
# Four time units: few enough rows to tell apart, and short enough to follow despite the chaos.
SHOWN_ROWS = 101


def main(path: Path) -> None:
    table = koopnet.read(HERE / "lorenz.csv")
    model = koopnet.fit(table)

    figure = plt.figure(figsize=(11.5, 3.3), layout="constrained")
    data, weights, network = figure.subplots(1, 3, width_ratios=[1.2, 0.85, 1.1])
    plot.simulation(model, table.x[0][:SHOWN_ROWS], table.t[0][:SHOWN_ROWS], ax=data)
    plot.coefficients(model, TRUTH, ax=weights)
    model.generator.draw(ax=network)
    figure.savefig(path, dpi=140, metadata={"Software": None})
    plt.close(figure)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else HERE.parent / "docs" / "overview.png")
