"""Comparing fitted equations with known ones."""

from pathlib import Path

import numpy as np
import pytest

SHARED = Path(__file__).parents[2] / "shared" / "data"


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"{name} is not here")
    return SHARED / name


def flat(equations):
    return {(name, term): weight for name, row in equations.items() for term, weight in row.items()}


def assert_equations(model, truth, rel):
    """Exactly the true terms, each within `rel` of its weight."""
    found, wanted = (model.dictionary.parse_equations(equations) for equations in (model.terms(), truth))
    assert found == pytest.approx(wanted, rel=rel)


def noisy(x, share, seed=0):
    return x + share * np.std(x, axis=0) * np.random.default_rng(seed).normal(size=np.shape(x))
