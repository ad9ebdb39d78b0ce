"""Calls from several threads give the same results, and leave the process as it was."""

import gc
import threading
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from koopnet import KoopnetWarning, Model, linalg, systems
from koopnet.errors import ignoring, warn


def test_simulations_in_threads_agree_and_leave_no_filter():
    model, t = Model(systems.lorenz63().terms), np.linspace(0, 0.5, 5)
    alone, before = [model.simulate([1, 1, k], t) for k in range(12)], list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(lambda k: model.simulate([1, 1, k], t), range(12))), alone)
    assert warnings.filters == before


def test_a_simulation_may_run_inside_another():
    decay, driven = Model({"x": {"x": -1.0}}), Model({"y": {"u": 1.0}}, input_names=["u"])
    found = driven.simulate([0.0], [0, 1], u=lambda t: decay.predict([1.0], t))
    assert found[-1, 0] == pytest.approx(1 - np.exp(-1), rel=1e-9)


def test_a_stiff_simulation_under_sampled_inputs_is_exact_and_keeps_no_memory():
    model = Model({"a": {"a": -1e6, "u": 1e6}, "b": {"a": 1.0}}, input_names=["u"])
    t, u = np.arange(4.0), np.array([1.0, -2.0, 3.0, 0.0])
    found = model.simulate([0, 0], t, u=u)
    np.testing.assert_allclose(found[1:], np.c_[u, np.cumsum(u) - 1e-6 * u][:-1], rtol=1e-8)
    tracemalloc.start()
    model.simulate([0, 0], t, u=u)
    gc.collect()
    kept = tracemalloc.take_snapshot().filter_traces([tracemalloc.Filter(True, "*scipy*")]).traces
    tracemalloc.stop()
    assert max((trace.size for trace in kept), default=0) < 400  # a work array would be larger


def test_a_filter_in_one_thread_hides_no_warning_of_another():
    with pytest.warns(KoopnetWarning, match="doubt"):
        other = threading.Thread(target=warn, args=["doubt"])
        with ignoring():
            other.start()
            other.join(0.05)
        other.join()


def test_overlapping_limits_give_blas_its_threads_back():
    with linalg._pools().limit(limits=2, user_api="blas"):
        before, first, second = linalg.threads(), linalg.one_thread(), linalg.one_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert linalg.threads() == 1
        second.__exit__(None, None, None)
        assert linalg.threads() == before
