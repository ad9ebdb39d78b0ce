"""The package's shape: imports run one way, and the heavy ones wait until they are needed."""

import ast
import functools
import re
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest

import koopnet
from koopnet.errors import require

PACKAGE = Path(koopnet.__file__).parent
# From the bottom up. Those on one line do not import each other.
LAYERS = [
    "complexes errors moved naming terminal version",
    "optimiser xarrays",
    "checks linalg memory progress tensors",
    "drawing systems",
    "dictionary",
    "readers",
    "data",
    "train dynamics",
    "koopman",
    "statespace experiments",
    "fitted",
    "identify jumps",
    "view storage",
    "api",
    "mpo",
    "plot",
    "cli",
    "__main__",
]
# The same inside the packages that have folders. "*" stands for the package's own modules that are not named.
INNER_LAYERS = {
    "statespace": ["*", "model", "data", "steps", "inference"],
    "identify": [
        *(
            "request",
            "initial",
            "network",
            "candidates",
            "terms",
            "nonlinear states formulas",
            "linear",
            "stochastic report",
            "*",
        ),
    ],
    "dynamics": ["*", "compiled", "solvers"],
    "koopman": ["estimation exact", "refinement reading", "spectra", "local"],
}
MODULES = {
    ".".join(("koopnet", *path.relative_to(PACKAGE).with_suffix("").parts)).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports(node, for_typing):
    """The package's modules that this code imports, inside functions too."""
    if isinstance(node, ast.Import):
        return {alias.name for alias in node.names} & MODULES.keys()
    if isinstance(node, ast.ImportFrom):
        names = (f"{node.module}.{alias.name}" for alias in node.names)
        return {name if name in MODULES else node.module for name in names} & MODULES.keys()
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING" and not for_typing:
        return set()
    statements = (child for child in ast.iter_child_nodes(node) if not isinstance(child, ast.expr))
    return {module for child in statements for module in imports(child, for_typing)}


@functools.cache
def tree(module):
    return ast.parse(MODULES[module].read_bytes())


def graph(for_typing):
    return nx.DiGraph({name: imports(tree(name), for_typing) for name in MODULES})


def test_no_module_imports_itself_in_the_end():
    assert [cycle for cycle in nx.strongly_connected_components(graph(for_typing=False)) if len(cycle) > 1] == []


def test_layers_import_only_those_below():
    level = {f"koopnet.{part}": k for k, layer in enumerate(LAYERS) for part in layer.split()} | {"koopnet": 99}
    parts = {name: ".".join(name.split(".")[:2]) for name in MODULES}
    edges = graph(for_typing=True).edges
    assert [(a, b) for a, b in edges if parts[a] != parts[b] and level[parts[a]] <= level[parts[b]]] == []


@pytest.mark.parametrize("package", INNER_LAYERS)
def test_the_folders_of_a_package_import_only_those_below(package):
    level = {part: k for k, layer in enumerate(INNER_LAYERS[package]) for part in layer.split()}
    inside = {name: name.split(".")[2] for name in MODULES if name.startswith(f"koopnet.{package}.")}
    parts = {name: part if part in level else "*" for name, part in inside.items()}
    edges = graph(for_typing=True).subgraph(parts).edges
    assert [(a, b) for a, b in edges if parts[a] != parts[b] and level[parts[a]] <= level[parts[b]]] == []


def test_the_outer_packages_read_no_private_field():
    found = [
        f"{name}: {ast.unparse(node)}"
        for name in MODULES
        if name.split(".")[1:2] in (["view"], ["drawing"], ["storage"], ["cli"], ["mpo"], ["plot"])
        for node in ast.walk(tree(name))
        if re.fullmatch(r"_[a-z]\w*", attribute(node))
    ]
    assert found == []


def attribute(node):
    """The attribute of another object that this code reads, if any."""
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
        return getattr(node.args[1], "value", "") if isinstance(node.args[1], ast.Constant) else ""
    return node.attr if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self" else ""


def test_importing_is_light():
    code = "import koopnet, sys; print([m for m in ('quimb', 'numba', 'pandas', 'matplotlib') if m in sys.modules])"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == "[]"
    )


def test_a_plain_fit_on_the_command_line_imports_only_what_it_uses():
    unused = "quimb", "pandas", "networkx", "matplotlib", "scipy.optimize", "scipy.interpolate", "scipy.integrate"
    unused += "scipy.special", "scipy.sparse"
    code = f"import sys, koopnet.cli; koopnet.cli.main(); print([m for m in {unused} if m in sys.modules])"
    command = [sys.executable, "-c", code, "fit", str(PACKAGE.parent / "examples" / "lorenz.csv")]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[-1] == "[]"


def test_every_public_name_exists():
    assert all(getattr(koopnet, name) is not None for name in koopnet.__all__)
    assert not hasattr(koopnet, "no_such_name")


def test_a_missing_extra_is_named():
    with pytest.raises(koopnet.KoopnetError, match="'plot' extra"):
        require("no_such_module.pyplot", "plot")
