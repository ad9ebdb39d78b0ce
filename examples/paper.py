"""The paper's experiments beside its own values: a generator matrix, a coefficient figure and two tables.

    python examples/paper.py [--output FOLDER] [--skip-as-printed]

The paper is Kishimoto and Ohkubo, "Tensor-based computation of the Koopman generator via operator logarithm".
The data are simulated here. The report and the figure (which needs matplotlib) go to examples/output/.
"""

import argparse
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import koopnet
from koopnet import systems

AS_PRINTED = {"keep_degree": 0, "standardize": False, "cutoff": 1e-6}

# The paper's values. The matrix is the transpose of L: a column is an observable, and a row a term.
OBSERVABLES = ["1", "x1", "x1**2", "x2"]
TERMS = ["1", "x1", "x1**2", "x2", "x1*x2", "x1**2*x2"]
MATRIX = np.array([[0, 0, 0.01, 0], [0, 0, 0, -1], [0, 0, 0, 0], [0, 1, 0, 1], [0, 0, 2, 0], [0, 0, 0, -1]])
PRESENT_ERRORS = [5.30e-5, 5.52e-5, 5.50e-5, 6.91e-5, 7.55e-5, 7.92e-5, 6.64e-5, 6.18e-5, 8.02e-5, 8.05e-5]
ABSENT_ERRORS = [4.07e-6, 5.82e-6, 9.54e-7, 3.72e-6, 1.05e-5, 7.10e-6, 9.43e-6, 4.40e-6, 5.63e-6, 2.20e-5]


def loosely(system: systems.System, x0: list[float], steps: int, dt: float) -> np.ndarray:
    """A trajectory at the tolerances that the paper states: RK45 with rtol 1e-3 and atol 1e-6."""
    t = dt * np.arange(steps + 1)
    return solve_ivp(lambda _, x: system.rhs(x), t[[0, -1]], x0, "RK45", t, rtol=1e-3, atol=1e-6).y.T


def van_der_pol() -> Iterator[str]:
    system = systems.van_der_pol()
    found = [
        koopnet.estimate_generator(x, 0.1).coefficients(OBSERVABLES, TERMS).T
        for x in (system.trajectory(1000, 0.1), loosely(system, [1.0, 1.0], 1000, 0.1))
    ]
    yield "van der Pol: the transpose of L, with columns for the derivatives of " + ", ".join(OBSERVABLES)
    yield f"{'':10}{'the paper':>24}    {'koopnet':>24}    {'koopnet, rtol 1e-3':>24}"
    for k, term in enumerate(TERMS):
        cells = ("".join(f"{value + 0.0:6.2f}" for value in matrix[k].round(2)) for matrix in (MATRIX, *found))
        yield f"{term:10}" + "    ".join(cells)
    yield "largest difference from the paper: {:.4f} and {:.4f}".format(*(abs(m - MATRIX).max() for m in found))


def lotka_volterra(folder: Path, as_printed: bool) -> Iterator[str]:
    system = systems.lotka_volterra()
    runs = [system.trajectory(5000, 0.1, x0=[start] * 4) for start in (3, 5, 8)]
    cases = {"koopnet, defaults": koopnet.estimate_generator(runs, 0.1)}
    if as_printed:
        cases["as printed"] = koopnet.estimate_generator(runs, 0.1, **AS_PRINTED)
    rough = [loosely(system, [start] * 4, 5000, 0.1) for start in (3, 5, 8)]
    cases["defaults, data at rtol 1e-3"] = koopnet.estimate_generator(rough, 0.1)
    yield "Lotka-Volterra: errors over all 4 × 81 coefficients"
    yield f"{'':30}{'rank':>6}{'RMSE':>10}{'NRMSE':>10}"
    yield f"{'the paper':30}{'':6}{1.83e-5:10.2e}{8.05e-5:10.2e}"
    for name, generator in cases.items():
        yield f"{name:30}{generator.rank:6}{generator.rmse(system.terms):10.2e}{generator.nrmse(system.terms):10.2e}"
    yield coefficient_figure(cases["koopnet, defaults"], system, folder / "lotka_volterra_coefficients.png")


def coefficient_figure(generator: koopnet.Generator, system: systems.System, path: Path) -> str:
    """True and estimated coefficients by their index, in which x1 runs fastest, as in the paper."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return "no figure: matplotlib is not installed"
    dictionary = generator.dictionary
    factors = [["1", name, f"{name}**2"] for name in reversed(generator.names)]
    terms = [dictionary.label(dictionary.parse("*".join(parts))) for parts in itertools.product(*factors)]
    figure = Figure(figsize=(7, 7), layout="constrained")
    axes = figure.subplots(len(generator.names), sharex=True)
    for ax, name, row in zip(axes, generator.names, generator.coefficients(generator.names, terms), strict=True):
        ax.plot([system.terms[name].get(term, 0.0) for term in terms], "o", markersize=6, label="true")
        ax.plot(row, "o", markersize=2.5, label="estimated")
        ax.set_ylabel(f"d{name}/dt")
    axes[0].legend()
    axes[-1].set_xlabel("index of the term")
    figure.savefig(path, dpi=150)
    return f"figure: {path.name}"


def lorenz96(as_printed: bool) -> Iterator[str]:
    system = systems.lorenz96()
    x = system.trajectory(20_000, 1e-3, settle=100)
    cases = {"koopnet, defaults": koopnet.estimate_generator(x, 1e-3)}
    cases["keep_degree=2"] = koopnet.estimate_generator(x, 1e-3, keep_degree=2)
    if as_printed:
        cases["as printed"] = koopnet.estimate_generator(x, 1e-3, **AS_PRINTED)
    yield "Lorenz-96: errors over the coefficients up to degree 2"
    yield f"{'':30}{'rank':>6}{'RMSE':>10}{'NRMSE':>10}{'elements':>10}"
    yield f"{'the paper':30}{'':6}{5.20e-5:10.2e}{1.89e-5:10.2e}{4.37e6:10.2e}"
    for name, generator in cases.items():
        rmse, nrmse = generator.rmse(system.terms, degree=2), generator.nrmse(system.terms, degree=2)
        yield f"{name:30}{generator.rank:6}{rmse:10.2e}{nrmse:10.2e}{generator.size:10.2e}"

    generator = cases["koopnet, defaults"]
    found = {(name, term) for name, row in generator.terms(1e-3).items() for term in row}
    true = {(name, term) for name, row in system.terms.items() for term in row}
    yield (
        f"terms above 1e-3 among all {10 * generator.dictionary.size:,}: {len(found & true)} of the {len(true)} "
        f"true ones, and {len(found - true)} others; RMSE over all of them {generator.rmse(system.terms):.2e}"
    )
    for title, offsets, truth, printed in (
        ("Absolute errors of x(i+1)*x(i-1) in dx(i)/dt, whose weight is 1", (1, -1), 1.0, PRESENT_ERRORS),
        ("Absolute errors of x(i)*x(i+1) in dx(i)/dt, whose weight is 0", (0, 1), 0.0, ABSENT_ERRORS),
    ):
        yield f"\n{title}\n{'':10}{'the paper':>10}{'koopnet':>10}"
        for i, error in enumerate(printed):
            term = "*".join(f"x{(i + offset) % 10 + 1}" for offset in offsets)
            yield f"{term:10}{error:10.2e}{abs(generator.coefficient(f'x{i + 1}', term) - truth):10.2e}"


def main() -> None:
    parser = argparse.ArgumentParser(description="Reproduce the paper's experiments.")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "output", help="the folder to write to")
    parser.add_argument("--skip-as-printed", action="store_true", help="leave out the slow, unmodified algorithm")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    as_printed, lines = not arguments.skip_as_printed, []
    warnings.simplefilter("ignore", koopnet.KoopnetWarning)  # the cases that fail are shown on purpose
    for section in (van_der_pol(), lotka_volterra(arguments.output, as_printed), lorenz96(as_printed)):
        for line in itertools.chain(section, [""]):
            print(line, flush=True)
            lines.append(line)
    (arguments.output / "paper.txt").write_text("\n".join(lines), encoding="utf-8")


if __name__ == "__main__":
    main()
