"""Saving, loading, pickling and copying give back the same bits, and a failed save costs nothing."""

import copy
import dataclasses
import errno
import json
import os
import pickle
import subprocess
import sys
import warnings
import zipfile
from collections.abc import Mapping

import numpy as np
import pytest
from records import rig, swing

import koopnet
from koopnet import Chebyshev, Fourier, Functions, Gaussians, Hermite, KoopnetError, Legendre, Model, Monomials, systems
from koopnet.api.records import model_of
from koopnet.data.pod import Pod
from koopnet.dictionary.functions import Function
from koopnet.dictionary.standard import Standardizer
from koopnet.dynamics.field import Field
from koopnet.dynamics.inputs import Interpolation
from koopnet.fitted.parametric import Parametric
from koopnet.fitted.result import Parameter, Record, Result, Verdict
from koopnet.koopman.estimation import logarithm
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.koopman.estimation.moments import Moments
from koopnet.statespace.model.measurement import Growth
from koopnet.storage import write
from koopnet.train.frame import Frame

pytestmark = pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")

POINTS = np.random.default_rng(1).uniform(-1, 1, (7, 2))
DECAY = {"x": {"x": -0.1}}
# Every field that a file keeps, or from which `load` rebuilds it.
STORED = {
    Field: "dictionary terms weights step",
    Interpolation: "kind dead_time",
    Verdict: "basis word error horizon linear constant",
    Growth: "power floor level",
    Record: "states inputs dt moves variances growth stretch",
    Parameter: "name value error",
    Parametric: "outputs equations constants names spread undetermined",
    Pod: "mean modes amplitudes share lost noise",
    Result: "outputs evidence notes estimates "
    "time_unit pod parameters invariants parametric "
    "field errors noise scale warnings estimate absence diffusion "
    "codes trace hidden interpolation sensors relations verdict record",
    Estimate: "time_unit pod "
    "standard frame moments log dt keep_degree inputs stochastic notes warnings "
    "reversible lag delays learned learned_rows row_noise local",
    Standardizer: "dictionary active shift scale means spreads",
    Frame: "shape terms fills singular_values",
    Moments: "factor count",
    logarithm.Logarithm: "center right sigma left eigenvalues eigenfunctions residuals schur",
    Function: "kind order center width relative name call slope period",
}


def assert_identical(a, b, place="it"):
    """Equal down to the bits, the order of keys, and the order of arrays in memory."""
    if isinstance(a, Model):
        assert_identical(a._result, b._result, "model")
    elif isinstance(a, koopnet.Generator):
        assert_identical((a._estimate, a._estimate.partial), (b._estimate, b._estimate.partial), "generator")
    elif isinstance(a, koopnet.Dictionary):
        assert (a, repr(a)) == (b, repr(b)), place
    elif dataclasses.is_dataclass(a):
        assert type(a) is type(b), place
        for field in dataclasses.fields(a):
            if field.name != "absence" or a.estimate is None:
                assert_identical(getattr(a, field.name), getattr(b, field.name), f"{place}.{field.name}")
    elif isinstance(a, np.ndarray):
        assert (a.dtype, a.shape, a.tobytes()) == (b.dtype, b.shape, b.tobytes()), place
        assert a.ndim < 2 or a.flags.f_contiguous == b.flags.f_contiguous, place
    elif isinstance(a, Mapping):
        assert_identical(list(a.items()), list(b.items()), place)
    elif isinstance(a, list | tuple):
        assert (type(a), len(a)) == (type(b), len(b)), place
        for k, pair in enumerate(zip(a, b, strict=True)):
            assert_identical(*pair, f"{place}[{k}]")
    else:
        assert a.hex() == b.hex() if isinstance(a, float) else a == b, place


def answers(generator):
    """What users ask of a generator, short of its networks."""
    more = generator.updated(oscillation()[::-1] * [1, -1], generator.dt) if generator.dt == 0.1 else generator
    return [
        repr(generator),
        generator.eigenvalues,
        generator.to_dense(),
        generator.terms(),
        generator.derivative(POINTS),
        generator.eigenfunctions(POINTS),
        generator.predict(POINTS, [0.1, 0.3]),
        more.eigenvalues,
    ]


def oscillation():
    return systems.van_der_pol().trajectory(150, 0.1, x0=[0.1, 0.0])


def reloaded(thing, folder, **options):
    thing.save(folder / "saved.koopnet")
    return koopnet.load(folder / "saved.koopnet", **options)


@pytest.fixture(scope="module")
def x():
    return oscillation()


@pytest.fixture(scope="module")
def model(x):
    return koopnet.fit(x + np.random.default_rng(0).normal(scale=1e-3, size=x.shape), 0.1, names=["θ", "=v"])


@pytest.mark.parametrize("kind", STORED, ids=lambda kind: kind.__name__)
def test_the_format_keeps_every_field(kind):
    """A new field must be added to koopnet/storage/ and docs/model-format.md, and then here."""
    assert {field.name for field in dataclasses.fields(kind)} == set(STORED[kind].split())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"keep_degree": 0, "max_bond": 7, "dictionary": Monomials(3)},
        {"keep_degree": 1, "max_bond": 6, "dictionary": Legendre(3)},
        {"keep_degree": 0, "standardize": False, "cutoff": 1e-6},
        {"dictionary": [Chebyshev(2) + Fourier(1), Hermite(2) + Gaussians(3)], "stochastic": True, "lag": 2},
        {"modes": 3},
        {"dictionary": Gaussians(3, period=7.0) + Monomials(1), "reversible": True},
    ],
    ids=["default", "amuset", "filled", "paper", "mixed", "trimmed", "periodic"],
)
def test_a_generator_comes_back_bit_for_bit(x, options, tmp_path):
    generator = koopnet.estimate_generator(x, 0.1, **options)
    for twin in (reloaded(generator, tmp_path), pickle.loads(pickle.dumps(generator)), copy.deepcopy(generator)):
        assert type(twin) is koopnet.Generator
        assert_identical(generator, twin)
        assert_identical(answers(generator), answers(twin))


def test_a_schur_logarithm_comes_back(x, tmp_path, monkeypatch):
    monkeypatch.setattr(logarithm, "ILL_CONDITIONED", 0.0)
    generator = koopnet.estimate_generator(x, 0.1)
    assert np.triu(generator._estimate.log.sigma, 1).any()
    assert_identical(generator, twin := reloaded(generator, tmp_path))
    assert_identical(answers(generator), answers(twin))


def test_modes_found_by_iteration_come_back(tmp_path):
    system, x = systems.lorenz96(9), np.random.default_rng(0).normal(size=(1200, 9))
    y = x + 0.01 * system.rhs(x.T).T
    generator = koopnet.estimate_generator(x, 0.01, y=y, keep_degree=3, modes=2)
    twin = reloaded(generator, tmp_path)
    assert twin._estimate.partial
    assert_identical(generator, twin)
    assert_identical(*([g.terms(), g.eigenfunctions(x[:5]), g.predict(x[:5], 0.1)] for g in (generator, twin)))


def test_dependent_terms_come_back(tmp_path):
    angle = 0.1 * np.arange(100)
    generator = koopnet.estimate_generator(np.c_[np.cos(angle), np.sin(angle)], 0.1)
    assert len(generator.eigenvalues) < generator.rank
    assert_identical(generator, twin := reloaded(generator, tmp_path))
    assert twin.warnings


def test_the_networks_come_back(x, tmp_path):
    generator = koopnet.estimate_generator(x, 0.1, keep_degree=1, max_bond=6)
    twin = reloaded(generator, tmp_path)
    for name in ("xi", "xi_pinv", "network"):
        assert_identical(getattr(generator, name).arrays, getattr(twin, name).arrays, name)
    assert_identical(generator.sigma.data, twin.sigma.data)
    assert generator.coefficient("x2", "x1**2*x2") == twin.coefficient("x2", "x1**2*x2")
    assert_identical(generator, pickle.loads(pickle.dumps(generator)))  # with its networks now cached


def test_a_model_comes_back_bit_for_bit(model, tmp_path):
    def results(m):
        path = m.simulate([1.0, 0.0], np.linspace(0, 2, 5))
        return [repr(m), m.terms(), m.standard_errors(), m.noise(), path, m.predict(POINTS, 0.5), answers(m.generator)]

    expected = results(model)  # fills the caches, which must not get in the way
    for twin in (reloaded(model, tmp_path), pickle.loads(pickle.dumps(model)), copy.deepcopy(model), copy.copy(model)):
        assert type(twin) is Model
        assert_identical(model, twin)
        assert_identical(expected, results(twin))


def test_inputs_come_back(tmp_path):
    u = np.random.default_rng(0).normal(size=80)
    x = Model({"x": {"x": -1.0, "u": 2.0}}, input_names=["u"]).simulate([1.0], 0.1 * np.arange(80), u=u)
    model = koopnet.fit(x, 0.1, u=u, input_names=["pump"], dictionary=Monomials(1))
    assert_identical(model, twin := reloaded(model, tmp_path))
    assert twin.input_names == ("pump",)


@pytest.mark.parametrize("make", [swing, rig])
def test_hidden_states_sensors_and_the_verdict_come_back(make, tmp_path):
    model, t = make(), 0.1 * np.arange(30)
    past, u = np.cos(t[:20, None]) * np.ones(len(model.names)), np.sin(t) if model.input_names else None
    expected = model.forecast(past, t, u)
    for twin in (reloaded(model, tmp_path), pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert_identical(model, twin)
        assert_identical(expected, twin.forecast(past, t, u))


def test_a_verdict_without_forecasts_comes_back(tmp_path):
    model = swing(verdict=Verdict("failed"))
    assert_identical(model, reloaded(model, tmp_path))


def test_a_random_process_comes_back(tmp_path):
    x, kicks = np.zeros((4000, 2)), np.random.default_rng(0).normal(size=(4000, 2)) @ [[0.3, 0.2], [0.0, 0.2]]
    for k in range(1, len(x)):
        x[k] = 0.9 * x[k - 1] + kicks[k]
    model = koopnet.fit(x, 0.1, stochastic=True)
    assert_identical(model, twin := reloaded(model, tmp_path))
    assert twin.diffusion()["x1"]["x2"] == model.diffusion()["x2"]["x1"] != {}


@pytest.mark.parametrize("equations", [{"a": {}}, {"lambda": {"sin(2*S)": 5e-324}, "S": {"1": -1 / 3}}])
def test_written_equations_come_back(equations, tmp_path):
    twin = reloaded(Model(equations), tmp_path)
    assert_identical(Model(equations), twin)
    assert twin.terms() == equations


def test_doubts_and_the_reason_for_no_generator_come_back(tmp_path):
    field = Model({"x\n\ud800": {"1": 1.0}, "y": {"1": 2.0}})._field
    result = Result(field, np.array([[np.inf], [np.nan]]), warnings=("first ≥", "second"), absence="times are uneven")
    twin = reloaded(model_of(result), tmp_path)
    assert_identical(model_of(result), twin)
    assert twin.warnings == ["first ≥", "second"]
    with pytest.raises(KoopnetError, match="times are uneven"):
        _ = twin.generator


def test_the_file_is_plain_arrays_and_json_and_always_the_same(model, tmp_path):
    reloaded(model, tmp_path).save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "saved.koopnet").read_bytes()
    with np.load(tmp_path / "again", allow_pickle=False) as members:
        header = json.loads(members["koopnet.json"])
        assert (header["format"], header["version"], header["kind"]) == ("koopnet", 4, "model")
        assert np.array_equal(members["generator/eigenvalues"], model.generator.eigenvalues)
        assert {members[name].dtype.str for name in members if name != "koopnet.json"} == {"<f8", "<c16"}


def test_a_file_that_was_zipped_again_loads(model, tmp_path):
    model.save(tmp_path / "plain")
    with zipfile.ZipFile(tmp_path / "plain") as old, zipfile.ZipFile(tmp_path / "small", "w", 8) as new:
        for name in [*old.namelist()[::-1], "notes.txt"]:
            new.writestr(name, old.read(name) if name != "notes.txt" else b"mine")
    assert_identical(model, koopnet.load(tmp_path / "small"))


# The user's own functions.


def test_own_functions_are_asked_for_again(x, tmp_path):
    own = Functions({"tanh": np.tanh})
    generator = koopnet.estimate_generator(x, 0.1, dictionary=[Monomials(1) + own + Gaussians(2), Monomials(1)])
    with pytest.raises(KoopnetError, match=r"your own function 'tanh' of x1.*dictionary="):
        reloaded(generator, tmp_path)
    for given in (own, Monomials(1) + own, [own], {"x1": own}, generator.dictionary):
        assert_identical(answers(generator), answers(reloaded(generator, tmp_path, dictionary=given)))


def test_functions_of_one_name_keep_to_their_variables(tmp_path):
    bases = [Functions({"f": np.tanh}), Functions({"f": np.log}, derivatives={"f": np.reciprocal})]
    model = Model({"a": {"f(b)": 1.0}, "b": {"f(a)": 1.0}}, dictionary=[bases[0], bases[1]])
    twin = reloaded(model, tmp_path, dictionary=bases)
    assert twin.derivative([2.0, 3.0]) == pytest.approx([np.log(3), np.tanh(2)])
    assert twin.jacobian(0, [2.0, 3.0])[0, 1] == 1 / 3
    for wrong in (bases[0], bases[::-1], [Functions({"f": lambda x: np.tanh(1.001 * x)}), bases[1]]):
        with pytest.raises(KoopnetError, match=r"'f' is not the function with which .* was saved"):
            reloaded(model, tmp_path, dictionary=wrong)


def test_a_function_that_refuses_some_places_can_be_saved(tmp_path):
    def table(x):
        if (x < 0).any():
            raise LookupError
        return np.sqrt(x)

    own = Functions({"table": table})
    twin = reloaded(Model({"a": {"table(a)": 1.0}}, dictionary=own), tmp_path, dictionary=own)
    assert twin.derivative([4.0]) == [2.0]


@pytest.mark.parametrize("wrong", ["Monomials(2)", {"tanh": np.tanh}, 3, [np.tanh]])
def test_the_dictionary_keyword_takes_bases(wrong, tmp_path):
    with pytest.raises(KoopnetError, match="must be a basis"):
        reloaded(Model(DECAY), tmp_path, dictionary=wrong)


# Writing.


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_earlier_file(model, failure, tmp_path, monkeypatch):
    def fail(stream, *_):
        stream.write(b"half")
        raise failure

    Model(DECAY).save(tmp_path / "m")
    monkeypatch.setattr(write, "write_archive", fail)
    with pytest.raises(KoopnetError if isinstance(failure, OSError) else KeyboardInterrupt):
        model.save(tmp_path / "m")
    assert koopnet.load(tmp_path / "m").terms() == DECAY
    assert os.listdir(tmp_path) == ["m"]


def test_a_killed_write_leaves_the_earlier_file(tmp_path):
    Model(DECAY).save(tmp_path / "m")
    script = (
        "import os, sys; from koopnet.storage.atomic import replacing\n"
        "with replacing(sys.argv[1]) as stream: stream.write(b'half'); stream.flush(); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "m"], check=False).returncode == 9
    assert koopnet.load(tmp_path / "m").terms() == DECAY


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX links and permissions")
def test_saving_keeps_links_and_permissions(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    Model(DECAY).save(tmp_path / "link")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600
    assert koopnet.load(tmp_path / "real").terms() == DECAY


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("no/m", "folder does not exist"),
        (".", "is a folder"),
        ("new/", "is a folder"),
        ("", "not the name"),
        (3, "int"),
    ],
)
def test_a_bad_path_is_explained(path, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(KoopnetError, match=cause):
        Model(DECAY).save(path)
    assert not os.listdir(tmp_path)


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    with pytest.raises(KoopnetError, match=r"was not written.*1 to 500 characters"):
        Model({"x" * 501: {"1": 1.0}}).save(tmp_path / "m")
    assert not os.listdir(tmp_path)


def test_loading_repeats_no_warning(tmp_path):
    model_of(Result(Model(DECAY)._field, warnings=("doubt",))).save(tmp_path / "m")
    with warnings.catch_warnings(action="error"):
        assert koopnet.load(tmp_path / "m").warnings == ["doubt"]
