"""What a notebook shows for a Model and a Generator."""

import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from html import unescape
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pictures import DT, HOSTILE, as_fitted, data, generator, model, quietly
from records import rig, swing

import koopnet
from koopnet.fitted.result import Verdict

TAGS = {
    *["div", "strong", "details", "summary", "wbr", "svg", "g", "polyline", "polygon", "circle", "text", "math"],
    *["mi", "mn", "mo", "mtext", "mspace", "mrow", "mfrac", "msub", "msup", "msubsup"],
}


class Page(HTMLParser):
    """Checks that tags are ours, balanced and inert, and gathers the text."""

    def __init__(self, shown):
        super().__init__()
        self.open, self.tags, self.pieces = [], [], []
        self.source = shown._repr_html_()
        self.source.encode("utf-8")
        self.feed(self.source)
        assert not self.open
        self.text = "".join(self.pieces)

    def handle_starttag(self, tag, attributes):
        assert tag in TAGS
        assert not [name for name, _ in attributes if name.startswith("on") or name in ("src", "href")]
        self.tags.append(tag)
        if tag != "wbr":
            self.open.append(tag)

    def handle_endtag(self, tag):
        assert self.open.pop() == tag

    def handle_data(self, data):
        self.pieces.append(data)


def test_a_model_shows_equations_diagrams_sizes_and_warnings():
    fitted = as_fitted(
        model(2), estimate=generator(2)._estimate, warnings=("a <i>doubt</i>",), noise=np.array([0.01, 0.2])
    )
    page = Page(fitted)
    assert "dx1dt=x2dx2dt=−x1+x2−x12x2" in page.text
    assert page.tags.count("svg") == 2
    for piece in ("2 variables · 4 terms", "Warning: a <i>doubt</i>", "rank 9 of 9 terms", "x2: 0.2"):
        assert piece in page.text


def test_the_warnings_of_a_models_generator_are_set_apart():
    estimate = replace(generator(2)._estimate, warnings=("a rough row",))
    text = Page(as_fitted(model(2), estimate=estimate)).text
    assert "1 warning about the generator, not about the equations" in text and "a rough row" in text


def test_functions_numbers_and_greek_names_are_typeset():
    equations = {"theta": {"lambda": 1.0}, "lambda": {"cos(2*theta)": -1.5e-7}, "x1": {"x_1": 1.0}, "x_1": {}}
    text = Page(koopnet.Model(equations)).text
    assert "dθdt=λdλdt=−1.5×10−7cos(2θ)" in text
    assert "dx1dt=x_1dx_1dt=0" in text  # as symbols these two would look alike


def test_hidden_states_and_the_verdict_are_shown():
    text = Page(swing("theta")).text
    assert "d2θdt2=−4θ−0.2dθdt" in text
    assert text.count("=") == 1
    for piece in ("1 variable · 1 hidden state · 2 terms", "Verdict: trusted. Forecasts", "noise in theta: 0.001"):
        assert piece in text
    assert "theta':" not in text
    text = Page(rig()).text
    assert "dxdt=h1+0.5dudtdh1dt=−4(x−3)−0.25h1+3uy=x2not measured: h1 · input u: linear" in text
    assert HOSTILE[0] in Page(swing(HOSTILE[0])).pieces


def test_the_figures_of_a_verdict_are_given_once():
    verdict = Verdict("approximate", 0.05, 3.0, 0.2, 1.0)
    text = Page(swing(verdict=verdict, warnings=(f"a doubt: {verdict.forecasts}. Try this.",))).text
    assert text.count("5%") == 1
    assert "Warning: a doubt. Try this." in text


def test_a_random_process_shows_its_diffusion():
    random = as_fitted(koopnet.Model({"x": {"x": -1.0}}), diffusion={(0, 0, ()): 0.49})
    assert "(σσT)x,x=0.49" in Page(random).text


@pytest.mark.parametrize("unit", [1.0, 1e4])
def test_a_generator_shows_its_leading_terms_in_any_units(unit):
    x = np.random.default_rng(0).normal(size=(100, 2))
    y = np.exp(-0.1) * np.column_stack([x[:, 0] + 0.1 * x[:, 1], x[:, 1]])  # x1' = x2 − x1, x2' = −x2
    text = Page(quietly(koopnet.estimate_generator, x * [1, unit], 0.1, y=y * [1, unit], keep_degree=1)).text
    assert f"dx1dt=−x1+{'' if unit == 1 else 1 / unit}x2+⋯dx2dt=−x2+⋯" in text
    assert "rank 3 of 9 terms · 100 pairs at dt = 0.1" in text


def test_a_generators_warnings_are_all_shown():
    found = generator(40)
    assert found.warnings
    assert all(message in Page(found).text for message in found.warnings)


@pytest.mark.parametrize(
    "options",
    [
        {"dictionary": koopnet.Fourier(1)},
        {"dictionary": koopnet.Gaussians(3) + koopnet.Legendre(2)},
        {"dictionary": koopnet.Monomials(1) + koopnet.Functions({"<u>": lambda x: np.log(x + 3)})},
        {"keep_degree": 0, "max_bond": 2},
        {"keep_degree": 0, "standardize": False},
        {"modes": 3},
    ],
)
def test_unusual_generators_show(options):
    page = Page(quietly(koopnet.estimate_generator, data(2), DT, **options))
    assert "svg" in page.tags
    assert ("No equations" in page.text) == (options.get("dictionary") == koopnet.Fourier(1))


def test_a_hundred_variables_stay_small():
    x = np.random.default_rng(0).normal(size=(300, 100))
    found = quietly(koopnet.estimate_generator, x, 0.1, y=0.9 * x, keep_degree=1)
    for shown in (found, koopnet.Model(koopnet.systems.lorenz96(100).terms)):
        page = Page(shown)
        assert "90 more equations" in page.text
        assert len(page.source) < 200_000


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.text(st.sampled_from("<>&\"'$\\/%_ab1²é\n\x00\ud800 ;=") | st.characters(), min_size=1, max_size=12))
def test_any_name_stays_text(name):
    try:
        written = koopnet.Model({name: {name: 2.0, "other": 1.0}, "other": {}}, dictionary=koopnet.Monomials(1))
    except koopnet.KoopnetError:
        assume(False)
    page = Page(as_fitted(written, warnings=(name,)))
    assert not name.isprintable() or name in page.pieces


MEASURE = """
const inside = (a, b) => a.left >= b.left - 1 && a.right <= b.right + 1
    && a.top >= b.top - 1 && a.bottom <= b.bottom + 1;
const box = element => element.getBoundingClientRect(), all = query => [...document.querySelectorAll(query)];
document.title = JSON.stringify({
    bold: all("b").length,
    names: all("mtext").map(element => element.textContent),
    stacked: all("mfrac").every(f => box(f.children[0]).bottom <= box(f.children[1]).top),
    clipped: all("svg text").filter(text => !inside(box(text), box(text.ownerSVGElement))).length,
    ink: getComputedStyle(all("svg text").find(text => text.textContent == "a_b%")).fill,
    wide: document.body.scrollWidth > document.body.clientWidth,
});
"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_a_browser_typesets_it_in_the_colours_of_a_dark_page(tmp_path):
    body = model(10, True)._repr_html_() + generator(10, True)._repr_html_()
    page = tmp_path / "page.html"
    page.write_text(
        f'<!doctype html><meta charset="utf-8"><body style="width:600px;background:#111;color:rgb(238,238,238)">{body}'
        f"<script>{MEASURE}</script>",
        encoding="utf-8",
    )
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *flags, "--dump-dom", page.as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    seen = json.loads(unescape(re.search("<title>(.*?)</title>", dom)[1]))
    assert set(HOSTILE) <= set(seen.pop("names"))
    assert seen == {"bold": 0, "stacked": True, "clipped": 0, "ink": "rgb(238, 238, 238)", "wide": False}


def test_a_generators_weights_come_with_their_errors():
    x = np.random.default_rng(0).normal(size=(2000, 1))
    y = 0.9 * x + 0.2 * np.random.default_rng(1).normal(size=x.shape)
    generator = koopnet.estimate_generator(x, 0.1, y=y, stochastic=True, keep_degree=1)
    text = re.sub(r"<[^>]+>", "", generator._repr_html_())
    weight, error = map(float, re.search(r"−\(([\d.]+)±([\d.]+)\)\s?x1", text).groups())
    assert error == pytest.approx(generator.standard_errors()["x1"]["x1"], rel=0.05)
    assert weight == pytest.approx(-generator.coefficient("x1", "x1"), abs=0.1 * error)
