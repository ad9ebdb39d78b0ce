"""The README and the docs: every Python block runs and gives the results it quotes, and every link leads somewhere.

A comment `# → value` after an expression quotes its result, as a Python literal; prose may follow a semicolon. A float
must agree to the digits quoted, `...` stands for anything, and the rest must be equal. A `text` block right after a
block that prints, or after a command that fits an example, is the start of what that prints.
"""

import ast
import contextlib
import re
import shlex
import shutil
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from surface import blocks, pages

import koopnet
from koopnet import cli
from koopnet.experiments.wording import CLASSICAL_WORDING
from koopnet.fitted.diagnostics import STOCHASTIC_WORDING, WORDING

ROOT = Path(__file__).parents[1]
PAGES = pages(ROOT)
NUMBER = re.compile(r"(\d+\.\d+(?:e[-+]?\d+)?)")


def agrees(value, node, source):
    """Whether `value` is the literal that `node` parses in `source`."""
    if isinstance(node, ast.Dict):
        keys = [ast.literal_eval(key) for key in node.keys]
        pairs = zip(keys, node.values, strict=True)
        return set(value) == set(keys) and all(agrees(value[key], item, source) for key, item in pairs)
    if isinstance(node, ast.List | ast.Tuple):
        pairs = zip(value, node.elts, strict=False)
        return len(value) == len(node.elts) and all(agrees(entry, item, source) for entry, item in pairs)
    if isinstance(quoted := ast.literal_eval(node), float):
        return abs(value - quoted) <= 0.5 * 10.0 ** Decimal(ast.get_source_segment(source, node)).as_tuple().exponent
    return quoted is ... or value == quoted


def run(block, label, namespace):
    lines, tree = enumerate(block.splitlines(), 1), ast.parse(block)
    quoted = {number: line.partition("# → ")[2].partition("; ")[0] for number, line in lines if "# → " in line}
    unchecked = set(quoted)

    def check(value, number):
        text = quoted[number]
        assert agrees(value, ast.parse(text, mode="eval").body, text), f"{label}: {value!r} is not {text}"
        unchecked.discard(number)

    for node in ast.walk(tree):
        if isinstance(node, ast.Expr) and node.end_lineno in quoted:
            node.value = ast.Call(ast.Name("_check", ast.Load()), [node.value, ast.Constant(node.end_lineno)], [])
    namespace["_check"] = check
    exec(compile(ast.fix_missing_locations(tree), label, "exec"), namespace)
    assert not unchecked, f"{label}: the results quoted on lines {unchecked} follow no expression that ran"


def starts_with(printed, shown):
    """Whether the lines agree: words exactly, and decimals to 1% or to a unit of their last digit."""
    pairs = [(NUMBER.split(a), NUMBER.split(b)) for a, b in zip(printed.splitlines(), shown.splitlines(), strict=False)]
    return len(pairs) == len(shown.splitlines()) and all(
        [part.split() for part in found[::2]] == [part.split() for part in quoted[::2]]
        and all(
            float(a) == pytest.approx(float(b), rel=0.01, abs=1.01 * 10.0 ** Decimal(b).as_tuple().exponent)
            for a, b in zip(found[1::2], quoted[1::2], strict=True)
        )
        for found, quoted in pairs
    )


def shown_after(block, page):
    found = re.search(
        re.escape(block) + r"```\n\n```text\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )
    return found[1] if found else ""


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """A working folder with the example files, as at the top of a clone."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").mkdir()
    for path in (ROOT / "examples").glob("*.csv"):
        shutil.copy(path, "examples")
    return tmp_path


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_snippets_run_as_quoted(page, clone, capsys):
    namespace = {"__name__": "snippet"}
    for number, block in enumerate(blocks(page), 1):
        with pytest.warns(koopnet.KoopnetWarning) if "# warns" in block else contextlib.nullcontext():
            run(block, f"{page.name}, block {number}", namespace)
        printed = capsys.readouterr().out
        assert "print(" not in block or starts_with(printed, shown_after(block, page)), printed
    assert namespace["koopnet"] is koopnet
    for figure in re.findall(r"\]\(figures/(.*?)\)", page.read_text(encoding="utf-8")):
        assert (clone / figure).exists(), f"{page.name} shows {figure}, which its code does not draw"


@pytest.mark.parametrize("page", [ROOT / "README.md", *ROOT.glob("docs/tutorial-*.md")], ids=lambda page: page.name)
def test_the_commands_run_as_quoted(page, clone, capsys):
    for line, arguments in re.findall(r"^(.*koopnet (fit examples/.*)\n)", page.read_text("utf-8"), re.MULTILINE):
        assert cli.main(shlex.split(arguments)) == 0
        printed = capsys.readouterr().out
        assert "Verdict: trusted" in printed
        assert starts_with(printed, shown_after(line, page)), printed


def test_the_command_line_prints_what_its_page_shows(clone, capsys):
    page = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
    arguments, shown = re.findall(r"^\$ koopnet (.*?)\n(.*?)^```", page, re.DOTALL | re.MULTILINE)[0]
    assert cli.main(shlex.split(arguments)) == 0
    out, err = capsys.readouterr()
    assert starts_with(re.sub(r"(?im)^.*compiling.*\n", "", err) + out, shown), err + out


@pytest.mark.parametrize("wrong", ["x' = 1.52 x", "x' = -1.50 x", "x' = 1.50 y", "x' = 1.50 x**2", "x' = 1.50 x\nmore"])
def test_a_wrong_output_is_noticed(wrong):
    assert starts_with("x' = 1.496 x\nand so on", "x' = 1.50 x")
    assert not starts_with("x' = 1.496 x", wrong)


@pytest.mark.parametrize(
    "wrong", ["1.006  # → 1.00", "{'a': 1, 'b': 2}  # → {'a': 1}", "np.ones(3)  # → [1.0, 1.0]", "a = 1  # → 1"]
)
def test_a_wrong_quotation_is_noticed(wrong):
    run("np.array([-1.004, 7.64e-4])  # → [-1.00, 7.6e-4]; rounded", "right", {"np": np})
    with pytest.raises(AssertionError):
        run(wrong, "wrong", {"np": np})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    members = [name for cls in (koopnet.Model, koopnet.Generator) for name in vars(cls) if not name.startswith("_")]
    assert [name for name in [*koopnet.__all__, *members] if not re.search(rf"\b{name}\b", reference)] == []


def test_the_site_has_the_docstring_of_everything_public():
    text = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("docs/reference/*.rst"))
    listed = set(re.findall(r"^\.\. auto\w+:: koopnet\.([\w.]+)", text, re.MULTILINE))
    assert {*koopnet.__all__, *(f"mpo.{name}" for name in koopnet.mpo.__all__)} - listed == {"__version__"}


def test_every_warning_has_its_row():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs" / "warnings.md").read_text(encoding="utf-8"), re.MULTILINE)
    only_causes_of_failure = {"unrecorded", "ruled_out", "wrong_formula", "too_few_values", "equilibrium"}
    documented = set(re.findall(r"`(\w+)`", "".join(rows)))
    assert {*WORDING, *STOCHASTIC_WORDING, *CLASSICAL_WORDING} - documented == only_causes_of_failure
