"""Written jump processes, beside generators that are built state by state and beside closed forms."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from koopnet import JumpProcess, KoopnetError


def dense_generator(levels, jumps):
    """`jumps` are pairs of a tuple of steps and a Python function of the levels."""
    states = list(itertools.product(*map(range, levels)))
    matrix = np.zeros((len(states), len(states)))
    for (row, state), (steps, rate) in itertools.product(enumerate(states), jumps):
        if (target := tuple(np.add(state, steps))) in states:
            matrix[row, states.index(target)] += rate(*state)
    return matrix - np.diag(matrix.sum(axis=1))


FORMULAS = {
    "2.5": lambda a, b, c: 2.5,
    "0.5*a*b + c": lambda a, b, c: 0.5 * a * b + c,
    "3/(1 + (b/2)^2)": lambda a, b, c: 3 / (1 + (b / 2) ** 2),
    "c*a/(1 + a + b)": lambda a, b, c: c * a / (1 + a + b),
    "exp(0.3*(a - b + c))": lambda a, b, c: math.exp(0.3 * (a - b + c)),
    "(a - b)^2*c": lambda a, b, c: (a - b) ** 2 * c,
    "max(0, a - b - c)": lambda a, b, c: max(0, a - b - c),
    "2*[a=1] + [b = 0]*c": lambda a, b, c: 2 * (a == 1) + (b == 0) * c,
}
STEPS = st.tuples(*[st.integers(-1, 1)] * 3).filter(any)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.tuples(*[st.sampled_from([2, 3, 6])] * 3),
    st.lists(st.tuples(STEPS, st.sampled_from(list(FORMULAS))), min_size=1, max_size=4),
)
def test_the_mpo_is_the_generator(levels, jumps):
    process = JumpProcess(
        [(dict(zip("abc", steps, strict=True)), text) for steps, text in jumps], dict(zip("abc", levels, strict=True))
    )
    truth = dense_generator(levels, [(steps, FORMULAS[text]) for steps, text in jumps])
    np.testing.assert_allclose(process.liouvillian().to_dense(), truth, atol=1e-12)


def test_reactions_follow_mass_action():
    process = JumpProcess({"2 A + B <-> C": (0.5, 3), "0 -> A": 2, "A+C -> C": "0.1*C"}, {"A": 5, "B": 3, "C": 3})
    jumps = [
        ((-2, -1, 1), lambda a, b, c: 0.5 * a * (a - 1) * b),
        ((2, 1, -1), lambda a, b, c: 3 * c),
        ((1, 0, 0), lambda a, b, c: 2),
        ((-1, 0, 0), lambda a, b, c: 0.1 * c),
    ]
    np.testing.assert_allclose(process.liouvillian().to_dense(), dense_generator((5, 3, 3), jumps), atol=1e-12)
    assert process.rate({"A": 3, "B": 2, "C": 0}, {"A": -2, "B": -1, "C": 1}) == 6


def test_states_may_be_labels_or_any_whole_numbers():
    jumps = [({"p": ("well", "ill")}, "2 + s"), ({"p": ("ill", "dead")}, 0.5), ({"s": 2}, "3*[p=ill]")]
    process = JumpProcess(jumps, {"p": ["well", "ill", "dead"], "s": [-1, 1]})
    assert process.rate([["well", -1], ["well", 1], ["ill", 1]], {"p": ("well", "ill")}).tolist() == [1, 3, 0]
    assert process.rate(["ill", -1], {"s": 2}) == 3
    assert process.simulate(["well", -1], [0, 1e3], seed=0)[-1, 0] == "dead"


def test_a_shuffled_ring_gets_its_small_bonds_back():
    names = [f"s{k}" for k in np.random.default_rng(0).permutation(20)]
    process = JumpProcess([({f"s{k}": -1, f"s{(k + 1) % 20}": 1}, 1) for k in range(20)], dict.fromkeys(names, 2))
    assert process.liouvillian(order=process.site_order()).max_bond() <= 6 < process.liouvillian().max_bond()


def test_paths_follow_the_master_equation():
    process = JumpProcess({"0 -> a": 2, "a -> b": 1, "a + b -> 0": 0.5}, {"a": 4, "b": 3})
    paths = process.simulate([0, 1], [0, 0.3, 1.5], paths=20_000, seed=1)
    for row, time in enumerate([0, 0.3, 1.5]):
        exact = expm(time * process.liouvillian().to_dense())[1]
        shares = np.bincount(paths[:, row] @ [3, 1], minlength=12) / 20_000
        assert (abs(shares - exact) <= 4 * np.sqrt(exact / 20_000)).all()
    assert (process.simulate([0, 1], [0, 0.3, 1.5], seed=1) == paths[0]).all()


@pytest.mark.parametrize(
    ("jump", "message"),
    [
        (({"c": 1}, 1), "'c' is not a variable"),
        (({"a": 0.5}, 1), "whole number"),
        (({"a": 0}, 1), "changes nothing"),
        (({"a": 7}, 1), "too few levels"),
        (({"a": 1}, -1), "at least 0"),
        (({"a": 1}, "k*a"), "k is not a variable"),
        (({"a": 1}, "sin(t)"), "cannot depend on time"),
        (({"a": 1}, "1 - a/2"), "is -0.5 where a = 3"),
        (({"a": 1}, "1/b"), "is inf where b = 0"),
        (("a = b", 1), "one arrow"),
        (("a <-> b", 1), "pair of rates"),
        ("a -> b", "pair of a change and a rate"),
    ],
)
def test_a_bad_jump_is_named(jump, message):
    with pytest.raises(KoopnetError, match=f"(?s)jump 2: .*{message}"):
        JumpProcess([({"b": 1}, 1), jump], {"a": 5, "b": 5})
