"""Which eigenvalues are printed, and which are warned about."""

import edmd
import numpy as np
import pytest
from scipy.signal import lfilter

import koopnet
from koopnet import Monomials, systems
from koopnet.koopman.spectra.leading import leading

POINTS = np.random.default_rng(0).normal(size=(300, 2))


def printed(generator):
    return [line.eigenvalue for line in leading(generator._estimate, 8)]


def test_the_zeros_of_inputs_and_the_products_with_them_are_left_out():
    u = np.random.default_rng(0).normal(size=500)
    table = koopnet.Table(
        x=(lfilter([0, 0.1], [1, -0.9], u)[:, None],),
        t=(0.1 * np.arange(500),),
        names=("x",),
        u=(u[:, None],),
        input_names=("u",),
    )
    generator = edmd.quietly(table)
    assert np.sum(np.abs(generator.eigenvalues) < 1e-9) == 3
    assert printed(generator) == pytest.approx([10 * np.log(0.9), 20 * np.log(0.9)])


def test_a_conserved_quantity_keeps_one_zero():
    generator = edmd.quietly(POINTS, 1.0, y=POINTS @ [[0.9, 0.1], [0.1, 0.9]])
    assert printed(generator) == pytest.approx([0, np.log(0.8), 2 * np.log(0.8)])


def test_close_eigenvalues_stay_apart_on_exact_data_and_so_does_true_growth():
    generator = koopnet.estimate_generator(POINTS, 1.0, y=POINTS * np.exp([0.1, 0.101]), keep_degree=1)
    assert printed(generator) == pytest.approx([0.1, 0.101])


@pytest.mark.parametrize("rows", [150, 300, 2000])
@pytest.mark.parametrize("degree", [2, 4])
def test_a_bounded_record_shows_no_growth(rows, degree):
    x = systems.van_der_pol().simulate([0.05, 0.0], 0.1 * np.arange(rows))
    assert all(value.real <= 0 for value in printed(edmd.quietly(x, 0.1, dictionary=Monomials(degree))))


def test_a_limit_cycle_shows_its_frequency_first():
    x = systems.van_der_pol().trajectory(2000, 0.05, settle=20)
    assert printed(edmd.quietly(x, 0.05, dictionary=Monomials(3)))[0] == pytest.approx(2j * np.pi / 6.6633, abs=0.01)


def slow_and_forgotten(alternation=0.0):
    noise = np.random.default_rng(0).normal(size=(5000, 5))
    return np.column_stack(
        [lfilter([1], [1, -a], e) for a, e in zip([0.9, alternation, 0, 0, 0], noise.T, strict=True)]
    )


def test_modes_that_a_random_process_forgets_are_neither_printed_nor_called_aliased():
    generator = koopnet.estimate_generator(slow_and_forgotten(), 1.0, keep_degree=1, stochastic=True)
    assert np.abs(generator.eigenvalues.imag).max() > 0.9 * np.pi
    assert printed(generator) == pytest.approx([np.log(0.9)], rel=0.15)


def test_a_random_process_that_alternates_warns_unless_only_slower_modes_were_asked_for():
    with pytest.warns(koopnet.KoopnetWarning, match="1 of 6 Koopman eigenvalues are negative"):
        koopnet.estimate_generator(slow_and_forgotten(-0.7), 1.0, keep_degree=1, stochastic=True)
    koopnet.estimate_generator(slow_and_forgotten(-0.7), 1.0, keep_degree=1, stochastic=True, modes=2)


def test_equations_that_rest_on_forgotten_modes_warn_when_they_are_asked_for():
    for modes in (None, 2):
        generator = koopnet.estimate_generator(slow_and_forgotten(), 1.0, keep_degree=1, stochastic=True, modes=modes)
        with pytest.warns(koopnet.KoopnetWarning, match="die out within a step"):
            generator.terms()


def test_eigenvalues_from_few_pairs_are_printed_with_that_doubt():
    x = np.random.default_rng(0).normal(size=(40, 2))
    few, many = (koopnet.estimate_generator(x[:n], 0.1, y=x[:n] * [0.9, 0.7], keep_degree=2) for n in (20, 40))
    assert all("6 terms were fitted to only 20 pairs" in text for text in (str(few), few._repr_html_()))
    assert "fitted to only" not in str(many)
