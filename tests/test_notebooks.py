"""The example notebooks run, without a warning, and show what their text promises."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[1] / "examples"
# notebook: (pictures, the checks of its variables, run as a last cell)
NOTEBOOKS = {
    "from_data_to_equations": (
        4,
        """
for fitted, true in ((model.terms(), truth), (found.terms(), pendulum.terms())):
    for name, row in true.items():
        assert fitted[name].keys() == row.keys(), fitted
        assert all(abs(fitted[name][term] / weight - 1) < 0.02 for term, weight in row.items()), fitted
""",
    ),
    "networks_drawn": (
        12,
        """
assert set(model.interaction_graph().predecessors("x3")) == {"x1", "x2", "x3", "x4"}
assert phase.index == 1 and abs(phase.eigenvalue - (1 - 0.5**2 / 16) * 1j) < 0.01  # Lindstedt's series
""",
    ),
    "rare_events": (
        4,
        """
assert all(model.terms()[name].keys() == row.keys() for name, row in truth.terms().items())
assert abs(modes.timescales[0] / exact.timescales[0] - 1) < 0.3 and exact.timescales[0] > 1000
assert abs(crossing.rates.sum() * modes.timescales[0] - 1) < 0.08  # the time in transit is not negligible
""",
    ),
    "lattice_currents": (
        6,
        """
assert abs(found.variance - exact.variance) < 3 * found.variance_error < 0.1 * exact.variance
assert np.abs(found.values - exact.values).max() < 0.05 and abs(state.mps @ modes.states[0]) < 1e-6
""",
    ),
    "mpo_workflows": (
        6,
        """
assert liouvillian.max_bond() == wide.max_bond()
assert np.abs(means[1:] - ensemble.mean(axis=1)).max() < 0.005
assert np.abs(variances[1:] / ensemble.var(axis=1) - 1).max() < 0.01
assert abs(mpo.expectation(x1, operator.apply(state)) - system.rhs(x[100])[0]) < 1e-3
assert np.prod(wells.modes()[1]([[-1.0, 0.0], [1.0, 0.0]]).real) < -0.5
assert np.abs(wells.modes().timescales - 0.5).min() < 0.05
""",
    ),
}


def count_pictures(notebook):
    return sum("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


def test_every_notebook_is_run_and_stored_small_with_its_pictures():
    """`python examples/make_figures.py` stores them so."""
    assert {path.stem for path in EXAMPLES.glob("*.ipynb")} == set(NOTEBOOKS)
    for path in EXAMPLES.glob("*.ipynb"):
        assert count_pictures(nbformat.read(path, 4)) == NOTEBOOKS[path.stem][0]
        assert path.stat().st_size < 250_000


@pytest.mark.parametrize("name", NOTEBOOKS)
@pytest.mark.long
def test_a_notebook_runs(name, tmp_path, monkeypatch):
    pictures, checks = NOTEBOOKS[name]
    notebook = nbformat.read(EXAMPLES / f"{name}.ipynb", 4)
    notebook.cells.append(nbformat.v4.new_code_cell(checks))
    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel then shows figures inline
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    kernel = AsyncKernelManager()
    kernel.kernel_spec.argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    client = NotebookClient(notebook, km=kernel, timeout=600, startup_timeout=300)
    client.execute(cwd=str(EXAMPLES), cleanup_kc=True)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert not [output.text for output in outputs if re.search("KoopnetWarning|RuntimeWarning", output.get("text", ""))]
    assert count_pictures(notebook) == pictures


def test_the_script_draws_the_overview(tmp_path):
    runpy.run_path(str(EXAMPLES / "make_overview.py"))["main"](tmp_path / "overview.png")
    assert plt.imread(tmp_path / "overview.png").shape == plt.imread(EXAMPLES.parent / "docs" / "overview.png").shape
