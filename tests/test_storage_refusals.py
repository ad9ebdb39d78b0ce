"""Whatever a file holds, `load` ends in a working result or a KoopnetError, and takes little memory to refuse."""

import contextlib
import io
import json
import pickle
import tracemalloc
import zipfile
from pathlib import Path
from random import Random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from records import rig

import koopnet
from koopnet import Fourier, Gaussians, KoopnetError, Monomials, systems
from koopnet.api.records import model_of
from koopnet.fitted.result import Result

pytestmark = pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
seeded = settings(max_examples=100, derandomize=True, deadline=None, database=None)
HEADER, WEIGHTS = "koopnet.json", "model/weights.npy"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("refusals") / "model.koopnet"


@pytest.fixture(scope="module")
def sound(path):
    """The bytes of a file with a generator, a diffusion and several kinds of function."""
    bases = [Monomials(2) + Fourier(1), Monomials(1) + Gaussians([0.0], 1.0)]
    x = systems.van_der_pol().trajectory(60, 0.1)
    estimate = koopnet.estimate_generator(x, 0.1, dictionary=bases, keep_degree=1, max_bond=7)._estimate
    field = koopnet.Model(systems.van_der_pol().terms, dictionary=bases)._field
    result = Result(
        field, 0.01 * field.weights, np.ones(2), np.ones(2), ("doubt",), estimate, diffusion={(0, 1, ((0, 1),)): 0.5}
    )
    model_of(result).save(path)
    return path.read_bytes()


@pytest.fixture(scope="module")
def observed(path):
    """The bytes of a file with a hidden state, sensors, a relation and a verdict."""
    rig().save(path)
    return path.read_bytes()


def members(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(contents, method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, data in contents.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def npy_header(shape):
    np.lib.format.write_array_header_1_0(
        buffer := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return buffer.getvalue()


def edited(data, keys, value):
    """The file with one entry of its header replaced, or removed if the value is `...`."""
    contents = members(data)
    parent = header = json.loads(contents[HEADER])
    for key in keys[:-1]:
        parent = parent[key]
    if value is ...:
        del parent[keys[-1]]
    else:
        parent[keys[-1]] = value
    return zipped(contents | {HEADER: json.dumps(header)})


def loaded(path, data):
    path.write_bytes(data)
    return koopnet.load(path)


def refused(path, data, cause):
    path.write_bytes(data)
    load = koopnet.load  # imported before the memory is watched
    tracemalloc.start()
    try:
        with pytest.raises(KoopnetError, match=cause) as caught:
            load(path)
        assert tracemalloc.get_traced_memory()[1] < 2_000_000
    finally:
        tracemalloc.stop()
    assert path.name in str(caught.value)
    assert len(str(caught.value)) < 600


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_foreign_files_are_named_as_such(path):
    refused(path, b"", "empty")
    refused(path, b"t,x\n0,1\n", "not a koopnet model file")
    refused(path, npy(np.ones(3)), "not a koopnet model file")
    refused(path, zipped({"x.npy": npy(np.ones(3))}), "archive without koopnet.json")
    refused(path, zipped({HEADER: '{"format": "other"}'}), "another format")
    refused(path, zipped({HEADER: "[" * 100_000}), "koopnet.json is unreadable")


def test_nothing_is_unpickled(path, sound, tmp_path):
    trap = Trap(tmp_path / "sprung")
    refused(path, pickle.dumps(trap), "pickle")
    refused(path, zipped(members(sound) | {WEIGHTS: npy(np.full((2, 3), trap))}), "weights is object")
    assert not trap.path.exists()


def test_paths_that_hold_no_file(tmp_path):
    with pytest.raises(KoopnetError, match="no such file"):
        koopnet.load(tmp_path / "absent")
    with pytest.raises(KoopnetError, match="is a folder"):
        koopnet.load(tmp_path)
    with pytest.raises(KoopnetError, match="not BytesIO"):
        koopnet.load(io.BytesIO())


def test_a_newer_file_asks_for_an_upgrade(path):
    refused(path, zipped({HEADER: '{"format": "koopnet", "version": 99}'}), "version 99, which is newer.*Upgrade")


def test_unknown_keys_are_skipped(path, sound):
    assert loaded(path, edited(sound, ["model", "remark"], "new")).terms() == systems.van_der_pol().terms


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (npy(np.ones((3, 2))), r"shape \(3, 2\), where the header implies float64 of shape \(2, 3\)"),
        (npy(np.ones((2, 3), np.float32)), "float32"),
        (npy(np.full((2, 3), np.nan)), "NaN"),
        (npy(np.ones((2, 3)))[:-8], "length"),
        (npy(np.ones((2, 3))) + b"more", "length"),
        (npy_header((10**6, 10**6)), "header implies"),
        (b"\x93NUMPY\x01\x00\x04\x00{'a(", "unreadable"),
    ],
    ids=range(7),
)
def test_an_array_that_disagrees_with_the_header(path, sound, data, cause):
    refused(path, zipped(members(sound) | {WEIGHTS: data}), cause)


def test_a_missing_array(path, sound):
    refused(path, zipped({k: v for k, v in members(sound).items() if k != WEIGHTS}), "weights.npy is missing")


def test_absurd_sizes_are_refused_unread(path, sound):
    refused(path, zipped(members(sound) | {WEIGHTS: bytes(20_000_000)}, zipfile.ZIP_DEFLATED), "unpack to 20 MB")
    refused(path, zipped(members(sound), zipfile.ZIP_BZIP2), "other than deflate")
    agreeing = members(edited(sound, ["generator", "sites", 0, "singular_values"], 2**40))
    count = sum(site["singular_values"] for site in json.loads(agreeing[HEADER])["generator"]["sites"])
    refused(path, zipped(agreeing | {"generator/singular_values.npy": npy_header((count,))}), "length")


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        (["version"], "1"),
        (["kind"], "plot"),
        (["model", "inputs"], 2),
        (["model", "terms", 0], [[0, 9]]),
        (["model", "terms", 2], [[1, 1], [0, 2]]),
        (["model", "terms", 0], [[1, 1]]),
        (["model", "diffusion", 0, "row"], 2),
        (["model", "variables", 0, "name"], "x2"),
        (["model", "variables", 0, "name"], "*" * 100_000),
        (["model", "variables", 0, "functions", 2, "order"], 3),
        (["model", "variables", 0, "functions", 2, "kind"], "__import__('os')"),
        (["generator", "variables", 0, "name"], "other"),
        (["generator", "dt"], 0),
        (["generator", "dt"], float("nan")),
        (["generator", "dt"], 10**400),
        (["generator", "modes"], 10**9),
        (["generator", "terms", 1], [[0, 2], [1, 1]]),
        (["generator", "sites", 0, "fill"], [5, 10**9]),
        (["generator", "schur"], True),
        (["generator", "warnings"], ...),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_header_that_breaks_the_format(path, sound, keys, value):
    refused(path, edited(sound, keys, value), "is damaged")


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        (["hidden"], ...),
        (["hidden"], [3]),
        (["hidden"], [2, 2]),
        (["hidden"], [0, 1, 2]),
        (["interpolation"], [{"kind": "held", "dead_time": 0}] * 2),
        (["interpolation", 0, "kind"], "spline"),
        (["interpolation", 0, "dead_time"], -1),
        (["sensors", 0, "state"], 3),
        (["sensors", 0, "terms", 1], [[0, 1]]),
        (["sensors", 0, "terms", 1], [[3, 2]]),
        (["sensors", 0, "weights"], [1.0]),
        (["relations", 0, "state"], 2),
        (["relations", 0, "terms", 0], [[1, 1]]),
        (["variables", 0, "functions", 2, "kind"], "legendre"),
        (["verdict"], "good"),
        (["codes"], ["misfit", "outliers"]),
        (["trace"], [1]),
        (["has_scale"], False),
        (["record"], None),
        (["record", "rows"], 10**9),
        (["record", "dt"], 0),
        (["record", "growth"], []),
        (["record", "growth", 0, "power"], 3),
        (["record", "growth", 0, "level"], 0),
    ],
    ids=lambda value: str(value)[:40],
)
def test_an_observation_that_breaks_the_format(path, observed, keys, value):
    refused(path, edited(observed, ["model", *keys], value), "is damaged")


@pytest.mark.parametrize(
    ("name", "value"),
    [("verdict", -1.0), ("record_states", np.nan), ("record_moves", -1.0), ("record_variances", -1.0)],
)
def test_impossible_numbers_in_a_record(path, observed, name, value):
    contents, member = members(observed), f"model/{name}.npy"
    refused(path, zipped(contents | {member: npy(np.full_like(np.load(io.BytesIO(contents[member])), value))}), name)


@seeded
@given(st.floats(0, 1, exclude_max=True))
def test_every_truncation_is_refused(path, sound, share):
    with pytest.raises(KoopnetError, match="damaged"):
        loaded(path, sound[: int(share * len(sound))])


@seeded
@given(st.randoms(use_true_random=False), st.booleans())
def test_changed_bytes_are_refused_or_change_nothing(path, sound, random, in_the_index):
    data = bytearray(sound)
    for _ in range(random.randint(1, 3)):
        data[random.randrange(sound.index(b"PK\x01\x02") if in_the_index else 0, len(data))] ^= random.randint(1, 255)
    with contextlib.suppress(KoopnetError):
        loaded(path, data).save(path)
        assert path.read_bytes() == sound


@seeded
@given(st.sampled_from([b"", b"PK\x03\x04"]), st.binary(max_size=200))
def test_arbitrary_bytes_are_refused(path, start, rest):
    with pytest.raises(KoopnetError):
        loaded(path, start + rest)


def places(value, keys=()):
    children = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    for key, child in children:
        yield (*keys, key)
        yield from places(child, (*keys, key))


LEAVES = st.none() | st.booleans() | st.integers(-1, 6) | st.integers() | st.floats() | st.text(max_size=4)
VALUES = LEAVES | st.lists(LEAVES | st.lists(LEAVES, max_size=2), max_size=2) | st.just({})
NEAR_MISSES = st.just(...) | st.integers(0, 6) | st.sampled_from(["user", "sin", "gauss", "hermite", "generator", []])


@settings(seeded, max_examples=300)
@given(st.integers(0, 2**32), NEAR_MISSES | VALUES)
def test_any_header_is_refused_or_gives_a_working_result(path, sound, seed, value):
    keys = Random(seed).choice(list(places(json.loads(members(sound)[HEADER]))))
    with contextlib.suppress(KoopnetError), np.errstate(all="ignore"):
        found = loaded(path, edited(sound, keys, value))
        assert list(found.terms()) == list(found.names)[: len(found.terms())]
        generator = found.generator if isinstance(found, koopnet.Model) else found
        assert generator.eigenfunctions([0.1, 0.2]).shape == generator.eigenvalues.shape
        assert generator.to_dense().shape == (generator.dictionary.size,) * 2
        assert repr(found)


@seeded
@given(st.integers(0, 2**32), NEAR_MISSES | VALUES)
def test_any_observation_is_refused_or_can_be_shown_and_run(path, observed, seed, value):
    keys = [keys for keys in places(json.loads(members(observed)[HEADER])) if "variables" not in keys]
    with contextlib.suppress(KoopnetError), np.errstate(all="ignore"):
        found = loaded(path, edited(observed, Random(seed).choice(keys), value))
        assert repr(found)
        assert found._repr_html_()
        assert found.derivative(np.ones(len(found.names)), u=[1.0]).shape == (len(found.names),)


@seeded
@given(st.data())
def test_any_array_member_is_refused_or_has_the_right_shape(path, sound, data):
    contents = members(sound)
    name = data.draw(st.sampled_from(sorted(contents.keys() - {HEADER})))
    at = data.draw(st.integers(0, 130))
    patch = data.draw(st.binary(max_size=6) | st.text("0123456789(),-'<>fcOS", max_size=6).map(str.encode))
    contents[name] = contents[name][:at] + patch + contents[name][at + len(patch) :]
    with contextlib.suppress(KoopnetError):
        found = loaded(path, zipped(contents))
        assert (found._field.weights.shape, found.generator.rank) == ((2, 3), 7)
