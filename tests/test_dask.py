"""Dask arrays give the in-memory result, on local schedulers and on a cluster of processes that loses a worker."""

import time

import edmd
import numpy as np
import pytest

import koopnet
from koopnet import KoopnetError, systems
from koopnet.data.pairs import pairs_of
from koopnet.data.runs import normalize
from koopnet.dictionary.product import Dictionary
from koopnet.koopman.estimation import moments
from koopnet.koopman.estimation.amuset import estimate
from koopnet.koopman.estimation.framing import FrameOptions

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

X = systems.lorenz63().trajectory(6000, 0.01, settle=5)
WHOLE = koopnet.estimate_generator(X, 0.01)
RAGGED = ((1, 0, 2, 700, 1, 1, 2500, 2795, 1), (2, 1))


def assert_same(found, expected):
    assert found._estimate.moments.count == expected._estimate.moments.count
    assert edmd.relative(found.to_dense(), expected.to_dense()) < 1e-8


@pytest.mark.parametrize("lag", [1, 3])
@pytest.mark.parametrize("chunks", [-1, 450, RAGGED])
def test_pairs_that_straddle_chunks_are_kept(chunks, lag):
    found = koopnet.estimate_generator(da.from_array(X, chunks), 0.01, lag=lag)
    assert_same(found, koopnet.estimate_generator(X, 0.01, lag=lag))


def test_other_forms_of_dask_input(monkeypatch):
    monkeypatch.setattr(moments, "WHITENING_WORK", 0)
    x = da.from_array(X, (900, 3))
    unknown = x[x[:, 2] > -1]
    for arguments, y in (
        ((x[:-1], 0.01), x[1:].rechunk(1300)),
        ((X[:-1], 0.01), x[1:]),
        ((x, 0.01 * da.arange(len(X), chunks=1000)), None),
        (([x[:2000], X[1999:4000], x[3999:]], 0.01), None),
        ((da.stack([x[:3001], x[3000:]]), 0.01), None),
        ((unknown, 0.01), None),
    ):
        assert_same(koopnet.estimate_generator(*arguments, y=y), WHOLE)
    assert np.isnan(unknown.shape[0])
    assert_same(WHOLE.updated(x, 0.01), WHOLE.updated(X, 0.01))


def test_gaps_and_inputs_are_cut_with_the_chunks():
    x, u = X.copy(), np.random.default_rng(0).normal(size=len(X))
    x[[899, 900, 4000], 1] = u[1799] = np.nan
    factors = []
    for states, inputs in ((x, u), (da.from_array(x, 900), da.from_array(u, 1100)), (da.from_array(x, 900), u)):
        pairs = pairs_of(normalize(states, 0.01, u=inputs, missing=True))
        found = estimate(pairs, Dictionary(koopnet.Monomials(2), pairs.names), FrameOptions(keep_degree=2))
        assert found.moments.count == 6000 - 6
        factors.append(found.moments.factor.T @ found.moments.factor)
    assert max(edmd.relative(factor, factors[0]) for factor in factors) < 1e-12


def test_fit_takes_a_dask_array():
    found, expected = (koopnet.fit(x, 0.01) for x in (da.from_array(X[:600], 250), X[:600]))
    assert found.terms() == expected.terms()
    assert_same(found.generator, expected.generator)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (da.from_array(np.where(np.arange(len(X))[:, None] == 1234, np.nan, X), 500), "row 1234: x1 is nan"),
        (da.ma.masked_greater(da.from_array(X, 500), 40), "x3 is nan"),
        (da.from_array(X.T, 500), "transposed"),
    ],
)
def test_bad_dask_arrays_are_named(x, message):
    with pytest.raises(KoopnetError, match=message):
        koopnet.estimate_generator(x, 0.01)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path_factory.mktemp("workers")),
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


def test_a_cluster_of_processes_gives_the_same_result(client):
    with client.as_current(), dask.config.set(scheduler=client), distributed.get_task_stream(client) as stream:
        found = koopnet.estimate_generator(da.from_array(X, (500, 3)), 0.01)
    assert_same(found, WHOLE)
    assert sum("run_piece" in str(task["key"]) for task in stream.data) == 12


def test_a_worker_may_be_killed_midway(client, tmp_path):
    calls, victim = tmp_path / "calls", tmp_path / "victim"

    def square(v):
        """A basis function that kills its own worker, once, when a few pieces of the pass are done."""
        import os
        import signal

        try:
            distributed.get_worker()
        except ValueError:
            return v**2
        with open(calls, "a") as log:
            log.write(f"{os.getpid()}\n")
        if len(calls.read_text().split()) > 5:
            try:
                with open(victim, "x") as note:
                    note.write(str(os.getpid()))
            except FileExistsError:
                pass
            else:
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        time.sleep(0.01)
        return v**2

    bases = [koopnet.Monomials(1) + koopnet.Functions({"square": square}), koopnet.Monomials(2), koopnet.Monomials(2)]
    with client.as_current(), dask.config.set(scheduler=client):
        found = koopnet.estimate_generator(da.from_array(X, (500, 3)), 0.01, dictionary=bases)
    pids = calls.read_text().split()
    assert victim.read_text() in pids and len(pids) > 12  # twelve pieces, and some of them again
    assert_same(found, koopnet.estimate_generator(X, 0.01, dictionary=bases))
