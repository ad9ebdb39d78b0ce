"""Former names of modules, so that objects which an earlier release pickled still load.

A pickle names the module of each class in it. `install` lets Python import these old names as aliases of the new ones.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# Only modules whose classes reach users are listed.
MOVED = {
    "koopnet.dynamics.equilibria": "koopnet.dynamics.solvers.equilibria",
    "koopnet.identify.result": "koopnet.fitted.result",
    "koopnet.koopman.amuset": "koopnet.koopman.estimation.amuset",
    "koopnet.koopman.logarithm": "koopnet.koopman.estimation.logarithm",
    "koopnet.koopman.modes": "koopnet.koopman.spectra.modes",
    "koopnet.koopman.moments": "koopnet.koopman.estimation.moments",
    "koopnet.koopman.reduced": "koopnet.koopman.estimation.reduced",
    "koopnet.koopman.singular": "koopnet.koopman.spectra.singular",
}


class _Aliases:
    """The finder and the loader of the names in `MOVED`."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def install() -> None:
    """Add the aliases after Python's own finders, which therefore handle every other import as before."""
    sys.meta_path.append(_Aliases())
