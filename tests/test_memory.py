"""Memory is asked for before it is taken, and counted as the system counts it."""

import tracemalloc

import numpy as np
import pytest

import koopnet
from koopnet import Chunks, Dictionary, KoopnetError, Monomials, memory
from koopnet.data.runs import normalize
from koopnet.identify.initial import matching
from koopnet.statespace.data.sampling import observe

MB = 10**6


@pytest.mark.parametrize(
    ("entry", "folder", "limit", "usage", "cache", "unlimited"),
    [
        ("0::/job/step", "", "memory.max", "memory.current", "inactive_file", "max"),
        ("4:memory:/job/step", "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_active_file", 2**63),
    ],
)
def test_what_is_left_in_the_tightest_enclosing_cgroup_counts(
    tmp_path, monkeypatch, entry, folder, limit, usage, cache, unlimited
):
    for group, most in [("", unlimited), ("job", 9 * MB), ("job/step", 20 * MB), ("other", MB)]:
        (path := tmp_path / folder / group).mkdir(parents=True, exist_ok=True)
        for name, text in {limit: most, usage: 5 * MB, "memory.stat": f"anon 1\n{cache} {2 * MB}"}.items():
            (path / name).write_text(f"{text}\n")
    (tmp_path / "membership").write_text(f"1:cpu:/other\n{entry}\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "membership")
    assert memory.available() == 6 * MB


def decay(rows, variables):
    x = np.random.default_rng(0).normal(size=(rows, variables))
    return x, np.exp(-0.01) * x


def test_a_fit_and_a_dense_generator_are_refused_with_their_size(monkeypatch):
    x, y = decay(3000, 7)
    generator = koopnet.estimate_generator(x, 0.01, y=y, keep_degree=1)
    monkeypatch.setattr(memory, "available", lambda: 5 * MB)
    with pytest.raises(KoopnetError, match=r"dense matrix would take 39 MB.*to_linear_operator"):
        generator.to_dense()
    x, y = decay(3000, 14)
    with pytest.raises(KoopnetError, match=r"120 candidate terms would take 13 MB.*allow="):
        koopnet.fit(x, 0.01, y=y)


def test_memory_that_runs_out_in_a_fit_gets_a_remedy(monkeypatch):
    monkeypatch.setattr(matching, "triangle", lambda *_, **__: np.empty(1 << 58))
    x, y = decay(50, 2)
    with pytest.raises(KoopnetError, match=r"ran out of memory.*fewer"):
        koopnet.fit(x, 0.01, y=y)


def test_a_long_product_does_not_ask_for_a_huge_generator():
    (x, y), product = decay(300, 20), "*".join(f"x{i}" for i in range(2, 14))
    y[:, 0] += 1e-9 * x[:, 1:13].prod(axis=1) * (np.exp(-0.12) - np.exp(-0.01)) / -11
    model = koopnet.fit(x, 0.01, y=y, allow={f"x{i}": [f"x{i}"] for i in range(1, 21)}, fixed={"x1": {product: 1e-9}})
    assert model.terms()["x1"]["x1"] == pytest.approx(-1)
    with pytest.raises(KoopnetError, match=r"rank of 4,104.*keep_degree"):
        _ = model.generator


def test_a_finely_sampled_source_is_thinned_as_it_is_read(monkeypatch):
    rows, size, rates = 120_000, 2000, 1e-5 * np.arange(1, 9)
    monkeypatch.setattr("koopnet.data.rows.SCANNED_AT_ONCE", size)
    runs = normalize(Chunks(lambda: (np.sin(np.arange(k, k + size)[:, None] * rates) for k in range(0, rows, size))), 1)
    tracemalloc.start()
    data = observe(runs, Dictionary(Monomials(1), runs.names), 1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * runs.runs[0].x.size / 5
    np.testing.assert_allclose(data.values[:500], np.sin(data.durations[0] * np.arange(500)[:, None] * rates))
