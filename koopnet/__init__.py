"""Governing equations and Koopman spectra from sampled time series.

`fit` finds sparse equations, `estimate_generator` the Koopman generator as a tensor network, and `read` takes
either's data from a file. Names are imported on first use, so that `import koopnet` is instant.
"""

import ast
import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

from koopnet import moved

# The one list of exports. Type checkers read it as it stands, and `_homes` reads it for the lazy imports.
if TYPE_CHECKING:
    from koopnet import mpo as mpo
    from koopnet import plot as plot
    from koopnet import systems as systems
    from koopnet.api.estimate import amuset as amuset
    from koopnet.api.estimate import estimate_generator as estimate_generator
    from koopnet.api.estimate import global_svd as global_svd
    from koopnet.api.estimator import Estimator as Estimator
    from koopnet.api.fit import fit as fit
    from koopnet.api.generator import Generator as Generator
    from koopnet.api.inference import compare as compare
    from koopnet.api.jumps import JumpProcess as JumpProcess
    from koopnet.api.jumps import fit_jumps as fit_jumps
    from koopnet.api.load import load as load
    from koopnet.api.model import Model as Model
    from koopnet.api.timescales import implied_timescales as implied_timescales
    from koopnet.data.chunks import Chunks as Chunks
    from koopnet.dictionary.bases import Basis as Basis
    from koopnet.dictionary.bases import Chebyshev as Chebyshev
    from koopnet.dictionary.bases import Fourier as Fourier
    from koopnet.dictionary.bases import Functions as Functions
    from koopnet.dictionary.bases import Gaussians as Gaussians
    from koopnet.dictionary.bases import Hermite as Hermite
    from koopnet.dictionary.bases import Legendre as Legendre
    from koopnet.dictionary.bases import Monomials as Monomials
    from koopnet.dictionary.product import Dictionary as Dictionary
    from koopnet.errors import BlowUpError as BlowUpError
    from koopnet.errors import KoopnetError as KoopnetError
    from koopnet.errors import KoopnetWarning as KoopnetWarning
    from koopnet.readers import read as read
    from koopnet.readers.table import Table as Table
    from koopnet.version import __version__ as __version__


def _homes() -> dict[str, str]:
    """{export: its module}."""
    source = ast.parse(pkgutil.get_data(__name__, "__init__.py") or b"")
    block: list[Any] = next(node for node in source.body if isinstance(node, ast.If)).body
    return {alias.name: line.module for line in block for alias in line.names}


moved.install()
_HOMES = _homes()
# Without Estimator, so that `import *` works without scikit-learn.
__all__ = sorted(_HOMES.keys() - {"Estimator"})


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'koopnet' has no attribute {name!r}")
    if _HOMES[name] == __name__:
        return importlib.import_module(f"{__name__}.{name}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
