"""Results print on a console of any encoding."""

import contextlib
import io

import numpy as np
import pandas as pd
import pytest

import koopnet


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp932", "utf-8"])
def test_names_and_warnings_print_in_any_encoding(encoding):
    t = 0.1 * np.arange(50)
    frame = pd.DataFrame({"t": t, "θ": np.cos(t), "ω": np.sin(t)})
    generator = koopnet.estimate_generator(frame, dictionary=koopnet.Monomials(1), keep_degree=1)
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding)) as console:
        print(koopnet.Model({"θ": {"θ": -1.0}}), generator, generator.dictionary, koopnet.read(frame), flush=True)
    shown = console.buffer.getvalue().decode(encoding)
    assert shown.startswith("θ' = " if "θ".encode(encoding, "ignore") else r"\u03b8' = ")
    assert ("+/- 1i" if encoding == "ascii" else "± 1i") in shown
