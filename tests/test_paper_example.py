"""The example that reproduces the paper runs, and reports what it should."""

import runpy
from pathlib import Path

import pytest

PAPER = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "paper.py"))
pytestmark = pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")


def test_the_matrix_is_printed_beside_the_papers():
    rows = list(PAPER["van_der_pol"]())[2:8]
    assert all(row.split()[1:5] == row.split()[5:9] for row in rows) and len(rows) == 6


def test_the_figure_is_drawn(tmp_path):
    pytest.importorskip("matplotlib")
    system = PAPER["systems"].van_der_pol()
    generator = PAPER["koopnet"].estimate_generator(system.trajectory(200, 0.1), 0.1)
    PAPER["coefficient_figure"](generator, system, tmp_path / "figure.png")
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
