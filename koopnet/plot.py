"""Plots of models and generators. They need the `plot` extra, which is matplotlib.

Each takes `ax=` and returns the Axes, on a new figure if none is given; `summary` returns a Figure.
Networks are drawn by the `draw` methods of `Dictionary`, `Generator` and `Model`.
"""

from koopnet.view.series import simulation
from koopnet.view.sizes import bonds, singular_values
from koopnet.view.spectra import eigenfunction, implied_timescales, spectrum
from koopnet.view.summary import summary
from koopnet.view.weights import coefficients

__all__ = [
    "bonds",
    "coefficients",
    "eigenfunction",
    "implied_timescales",
    "simulation",
    "singular_values",
    "spectrum",
    "summary",
]
