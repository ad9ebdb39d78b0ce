"""Compiled code survives a cache that is unwritable, damaged or out of date; and its tableaus have their orders."""

import errno
import importlib
import os
import subprocess
import sys

import numpy as np
import pytest
from numba.core import caching

from koopnet.dynamics.compiled import numba_hooks
from koopnet.dynamics.compiled.tableaus import EIGHTH, FIFTH

HEAD = "from koopnet.dynamics.compiled.kernels import compiled\n"


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """A kernel that calls into a second file and reads a constant from a third, as a new process would import it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(caching.config, "CACHE_DIR", "")
    (tmp_path / "caller.py").write_text(
        HEAD + "from callee import g\nfrom constant import C\n@compiled\ndef f(x):\n    return g(x) + C\n"
    )

    def load(factor=2, constant=0):
        (tmp_path / "callee.py").write_text(HEAD + f"@compiled\ndef g(x):\n    return {factor} * x\n")
        (tmp_path / "constant.py").write_text(f"C = {constant}\n")
        for name in ("caller", "callee", "constant"):
            sys.modules.pop(name, None)
        numba_hooks._file_digest.cache_clear()
        numba_hooks._say_uncached.cache_clear()
        importlib.invalidate_caches()
        return importlib.import_module("caller").f

    return load


def test_a_kernel_is_cached_until_anything_in_it_changes(fresh):
    assert fresh()(1.0) == 2
    assert (again := fresh())(1.0) == 2 and again.stats.cache_hits
    assert fresh(factor=3)(1.0) == 3
    assert fresh(factor=3, constant=1)(1.0) == 4


def test_a_damaged_cache_is_replaced(fresh, tmp_path):
    fresh()(1.0)
    for path in tmp_path.rglob("*.nb[ic]"):
        path.write_bytes(path.read_bytes()[:40])
    assert fresh()(1.0) == 2
    assert (again := fresh())(1.0) == 2 and again.stats.cache_hits


@pytest.mark.parametrize(
    ("owner", "method"), [(caching._CacheLocator, "ensure_cache_path"), (caching.IndexDataCacheFile, "_open_for_write")]
)
def test_a_read_only_or_full_disk_costs_only_time(fresh, monkeypatch, caplog, owner, method):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(owner, method, refuse)
    assert fresh()(1.0) == 2
    assert caplog.text.count("NUMBA_CACHE_DIR") == 1


def last_line(code, **environment):
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()[-1]


DECAY = """
import numpy as np, koopnet
t = 0.2 * np.arange(25)
model = koopnet.fit(np.exp(-0.5 * t) + 0.001 * np.random.default_rng(0).normal(size=25), t, names=["x"])
print(model.verdict, f"{model.terms()['x']['x']:.2f}", f"{model.simulate([1], [0, 2])[-1, 0]:.2f}")
"""


def test_a_fit_runs_without_the_compiler():
    assert last_line(DECAY, NUMBA_DISABLE_JIT="1") == "trusted -0.50 0.37"


def test_a_renamed_private_name_of_numba_falls_back_to_plain_njit(tmp_path):
    (tmp_path / "probe.py").write_text(HEAD + "@compiled\ndef f(x):\n    return 2 * x\n")
    code = f"""
import sys; sys.path.insert(0, {str(tmp_path)!r})
from numba.core.caching import Cache
Cache._renamed = Cache._load_overload
del Cache._load_overload
Cache.load_overload = lambda self, *arguments: self._renamed(*arguments)
from koopnet.dynamics.compiled import kernels
from probe import f
print(kernels.numba_hooks, f(2.0), len(f.signatures))
"""
    assert last_line(code) == "None 4.0 1"


@pytest.mark.long
def test_a_whole_fit_runs_on_plain_njit(tmp_path):
    hidden = "import sys; sys.modules['koopnet.dynamics.compiled.numba_hooks'] = None"
    assert last_line(hidden + DECAY, NUMBA_CACHE_DIR=str(tmp_path)) == "trusted -0.50 0.37"


@pytest.mark.parametrize(("method", "order", "estimated"), [(FIFTH, 5, 4), (EIGHTH, 8, 5)])
def test_the_tableaus_meet_their_order_conditions(method, order, estimated):
    a = np.pad(method.a, ((0, 0), (0, 1)))
    np.testing.assert_allclose(a.sum(axis=1), method.c, atol=1e-14)
    for power in range(order):  # the integral of t**power, taken again and again
        values, exact = method.c**power, 1.0
        for degree in range(power + 1, order + 1):
            assert degree > estimated or abs(method.error[0] @ values) < 1e-13
            values, exact = a @ values, exact / degree
            assert values[-1] == pytest.approx(exact, abs=1e-13)
