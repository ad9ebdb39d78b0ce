"""What a release promises. In a release's checkout, `python tests/surface.py . > released-COMMIT.json` records it."""

import dataclasses
import importlib
import inspect
import json
import re
import sys
from pathlib import Path

import numpy as np

import koopnet
from koopnet.cli import parser

# Of a Dictionary, the other members are for the library's own use.
DICTIONARY = ("shape", "size", "index", "mps", "data_tensor", "draw")
PROTOCOLS = ("__init__", "__call__", "__len__", "__iter__", "__getitem__", "__add__", "_repr_html_")


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def pages(root):
    return [root / "README.md", *sorted((root / "docs").glob("*.md"))]


def parameters(function):
    """Each as "position or kind, name=default". Only those that can be passed by position are tied to one."""
    found = []
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        kind = f"{place} {p.kind.name}" if p.kind <= p.POSITIONAL_OR_KEYWORD else p.kind.name
        default = float(p.default) if isinstance(p.default, np.floating) else p.default
        found.append(f"{kind} {p.name}" + ("" if default is p.empty else f"={default!r}"))
    return found


def members(label, cls):
    found = {label: []}
    if dataclasses.is_dataclass(cls):
        found |= {f"{label}.{field.name}": [] for field in dataclasses.fields(cls) if not field.name.startswith("_")}
    for base in reversed(cls.__mro__):
        for name, member in vars(base).items() if base.__module__.startswith("koopnet") else ():
            if name in PROTOCOLS or (name in DICTIONARY if cls is koopnet.Dictionary else not name.startswith("_")):
                found[f"{label}.{name}"] = parameters(member) if inspect.isfunction(member) else []
    return found


def returned():
    """Objects whose classes users meet only as results."""
    system = koopnet.systems.van_der_pol()
    x = np.random.default_rng(0).uniform(-1, 1, (60, 2))
    y = x + 0.01 * np.array([system.rhs(row) for row in x])
    modes = koopnet.estimate_generator(x, 0.01, y=y, dictionary=koopnet.Monomials(1)).modes()
    return {
        "System": system,
        "Modes": modes,
        "Mode": modes[0],
        "global_svd()": koopnet.global_svd(x, dictionary=koopnet.Monomials(1)),
        "amuset()": koopnet.amuset(x, y, dictionary=koopnet.Monomials(1)),
        "implied_timescales()": koopnet.implied_timescales(np.cumsum(x, axis=0), 1.0, lags=[1], keep_degree=1),
    }


def surface():
    """{name, member or command: its parameters or flags}."""
    names = {name: getattr(koopnet, name) for name in [*koopnet.__all__, "Estimator"]}
    for module in ("mpo", "plot", "systems"):
        home = importlib.import_module(f"koopnet.{module}")
        own = [n for n, v in vars(home).items() if getattr(v, "__module__", "") == home.__name__ and n[0] != "_"]
        names |= {f"{module}.{name}": getattr(home, name) for name in getattr(home, "__all__", own)}
    found = {}
    for label, value in names.items():
        is_class = inspect.isclass(value)
        found |= members(label, value) if is_class else {label: parameters(value) if callable(value) else []}
    for label, value in returned().items():
        found |= {name: held for name, held in members(label, type(value)).items() if "__init__" not in name}
    top = parser.build()
    for command, own in {"": top, **top._subparsers._group_actions[0].choices}.items():
        found[f"$ koopnet {command}".strip()] = [
            f"{flag} nargs={action.nargs} required={action.required} default={action.default!r}"
            for action in own._actions
            for flag in action.option_strings or [action.dest]
        ]
    return found


if __name__ == "__main__":
    programs = {page.name: blocks(page) for page in pages(Path(sys.argv[1])) if blocks(page)}
    print(json.dumps({"surface": surface(), "programs": programs}, indent=1))
