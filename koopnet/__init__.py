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
    from koopnet.api.estimate import amuset, estimate_generator, global_svd
    from koopnet.api.estimator import Estimator as Estimator
    from koopnet.api.fit import fit
    from koopnet.api.generator import Generator
    from koopnet.api.model import Model
    from koopnet.api.timescales import implied_timescales
    from koopnet.data.chunks import Chunks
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
    from koopnet.readers import read
    from koopnet.readers.table import Table
    from koopnet.storage.read import load

_SUBMODULES = ("mpo", "plot", "systems")
_HOMES = {
    "data.chunks": ("Chunks",),
    "readers": ("read",),
    "readers.table": ("Table",),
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
    "api.fit": ("fit",),
    "api.estimator": ("Estimator",),  # not in __all__, so that `import *` works without scikit-learn
    "api.model": ("Model",),
    "api.estimate": ("amuset", "estimate_generator", "global_svd"),
    "api.generator": ("Generator",),
    "api.timescales": ("implied_timescales",),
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
