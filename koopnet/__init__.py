"""Governing equations and Koopman spectra from sampled time series.

`fit` finds sparse equations, `estimate_generator` the Koopman generator as a tensor network, and `read` takes
either's data from a file. Names are imported on first use, so that `import koopnet` is instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

from koopnet.errors import BlowUpError, KoopnetError, KoopnetWarning
from koopnet.version import __version__

if TYPE_CHECKING:
    from koopnet import mpo, plot, systems
    from koopnet.data.chunks import Chunks
    from koopnet.data.readers import read
    from koopnet.data.table import Table
    from koopnet.dictionary.bases import (
        Basis,
        Chebyshev,
        Fourier,
        Functions,
        Gaussians,
        Hermite,
        Legendre,
        Monomials,
    )
    from koopnet.dictionary.product import Dictionary
    from koopnet.equations.api import fit
    from koopnet.equations.estimator import Estimator as Estimator
    from koopnet.equations.model import Model
    from koopnet.generator.api import amuset, estimate_generator, global_svd
    from koopnet.generator.generator import Generator
    from koopnet.generator.timescales import implied_timescales
    from koopnet.storage.read import load

_SUBMODULES = ("mpo", "plot", "systems")
_HOMES = {
    "data.chunks": ("Chunks",),
    "data.readers": ("read",),
    "data.table": ("Table",),
    "dictionary.bases": (
        "Basis",
        "Chebyshev",
        "Fourier",
        "Functions",
        "Gaussians",
        "Hermite",
        "Legendre",
        "Monomials",
    ),
    "dictionary.product": ("Dictionary",),
    "equations.api": ("fit",),
    "equations.estimator": ("Estimator",),  # not in __all__, so that `import *` works without scikit-learn
    "equations.model": ("Model",),
    "generator.api": ("amuset", "estimate_generator", "global_svd"),
    "generator.generator": ("Generator",),
    "generator.timescales": ("implied_timescales",),
    "storage.read": ("load",),
}

__all__ = [
    "Basis",
    "BlowUpError",
    "Chebyshev",
    "Chunks",
    "Dictionary",
    "Fourier",
    "Functions",
    "Gaussians",
    "Generator",
    "Hermite",
    "KoopnetError",
    "KoopnetWarning",
    "Legendre",
    "Model",
    "Monomials",
    "Table",
    "__version__",
    "amuset",
    "estimate_generator",
    "fit",
    "global_svd",
    "implied_timescales",
    "load",
    "mpo",
    "plot",
    "read",
    "systems",
]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"koopnet.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"koopnet.{module}"), name)
    raise AttributeError(f"module 'koopnet' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
