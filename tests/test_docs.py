"""The README and the docs: every Python block runs and gives the results it quotes, and every link leads somewhere.

A comment `# → value` after an expression quotes its result, as a Python literal; prose may follow a semicolon. A float
must agree to the digits quoted, `...` stands for anything, and the rest must be equal.
"""

import ast
import re
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from surface import blocks, pages

import koopnet

ROOT = Path(__file__).parents[1]
PAGES = pages(ROOT)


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


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_snippets_run_as_quoted(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "snippet"}
    for number, block in enumerate(blocks(page), 1):
        run(block, f"{page.name}, block {number}", namespace)
    assert namespace["koopnet"] is koopnet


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
