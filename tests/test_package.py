"""The package's shape: imports run one way, and the heavy ones wait until they are needed."""

import ast
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest

import koopnet
from koopnet.errors import require

PACKAGE = Path(koopnet.__file__).parent
LAYERS = [
    "dictionary",
    "readers",
    "data",
    "train",
    "dynamics",
    "koopman",
    "identify",
    "api",
    "mpo",
    "view",
    "plot",
    "storage",
    "cli",
]
MODULES = {
    ".".join(("koopnet", *path.relative_to(PACKAGE).with_suffix("").parts)).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports(node, in_functions):
    """The package's modules that this code imports when it runs."""
    if isinstance(node, ast.ImportFrom):
        names = (f"{node.module}.{alias.name}" for alias in node.names)
        return {name if name in MODULES else node.module for name in names} & MODULES.keys()
    typing_only = isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
    if typing_only or (isinstance(node, ast.FunctionDef) and not in_functions):
        return set()
    return {module for child in ast.iter_child_nodes(node) for module in imports(child, in_functions)}


def graph(in_functions):
    return nx.DiGraph({name: imports(ast.parse(path.read_bytes()), in_functions) for name, path in MODULES.items()})


def test_no_module_imports_itself_in_the_end():
    assert sorted(nx.simple_cycles(graph(in_functions=True), length_bound=6))[:3] == []


def test_layers_import_only_those_below():
    level = {name: LAYERS.index(part) for name in MODULES for part in name.split(".")[1:2] if part in LAYERS}
    assert [(a, b) for a, b in graph(in_functions=False).edges if level.get(a, 99) < level.get(b, 0)] == []


def test_importing_is_light():
    code = "import koopnet, sys; print([m for m in ('quimb', 'numba', 'pandas', 'matplotlib') if m in sys.modules])"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == "[]"
    )


def test_every_public_name_exists():
    assert all(getattr(koopnet, name) is not None for name in koopnet.__all__)
    assert not hasattr(koopnet, "no_such_name")


def test_a_missing_extra_is_named():
    with pytest.raises(koopnet.KoopnetError, match="'plot' extra"):
        require("no_such_module.pyplot", "plot")
