"""Plots of models and generators. They need the `plot` extra, which is matplotlib.

Each takes `ax=` and returns the Axes, on a new figure if none is given; `summary` returns a Figure, and
`bode` takes and returns two Axes.
Networks are drawn by the `draw` methods of `Dictionary`, `Generator` and `Model`.
"""

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from koopnet.api.generator import Generator
from koopnet.api.linearization import Linearization
from koopnet.api.model import Model
from koopnet.api.records import estimate_of, result_of
from koopnet.api.timescales import ImpliedTimescales
from koopnet.data.fields import projected
from koopnet.dictionary.product import checked_names
from koopnet.dictionary.terms import Equations
from koopnet.drawing.chain import drawing_width
from koopnet.drawing.showing import show
from koopnet.drawing.style import short_names
from koopnet.errors import KoopnetError
from koopnet.koopman.spectra.modes import Mode, Modes
from koopnet.mpo import Committor, SlowModes, Stationary
from koopnet.train.chains import operator_cores, state_cores
from koopnet.view import bode as response
from koopnet.view import chains, fields, rare, series, sizes, spectra, weights
from koopnet.view import summary as overview
from koopnet.view.forecasts import excerpt

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductOperator, MatrixProductState

Train: TypeAlias = "Generator | Model | MatrixProductState | MatrixProductOperator"

__all__ = [
    "bode",
    "bonds",
    "chain",
    "coefficients",
    "committor",
    "eigenfunction",
    "field",
    "implied_timescales",
    "marginals",
    "simulation",
    "singular_values",
    "spectrum",
    "summary",
    "sweeps",
]


def simulation(
    model: Model,
    x: Any,
    t: Any = None,
    *,
    u: Any = None,
    run: int = 0,
    variables: Sequence[str] | None = None,
    restart: float | None = None,
    ax: Any = None,
) -> Any:
    """One run of data, and the model's simulation: in a lane for each variable, or for many as space-time images.

    A fitted model starts from the state that it estimates over the first rows, any other from the first complete row.

    Args:
        model: the equations. A random process follows its drift.
        x, t, u: the data, in any form that `fit` takes.
        run: which run to show.
        variables: the states, hidden or not, and inputs to show in lanes.
        restart: start again from the data after each such time, as a chaotic system needs.
    """
    result = result_of(model, "this simulates")
    x, t = projected(result.pod, x, t, None, result.names)[:2]
    data = excerpt(result, x, t, u, run)
    return _judged(series.simulation(result, data, x, variables=variables, restart=restart, ax=ax), model)


def coefficients(
    source: Model | Generator, truth: Equations | None = None, *, threshold: float | None = None, ax: Any = None
) -> Any:
    """The weight of each term, with two standard errors on each side if it has them.

    Terms get a labelled row each while they fit the Axes; otherwise they are grouped by equation.

    Args:
        source: a model, or a generator.
        truth: {name: {term: weight}}, shown as rings. A term that one side lacks stands at zero there.
        threshold: the smallest of a generator's weights to show, as in `Generator.terms`.
    """
    if isinstance(source, Model):
        if threshold is not None:
            raise KoopnetError("threshold= picks terms from a Generator; a Model has chosen its terms already")
        rows = weights.model_rows(result_of(source), truth)
    else:
        estimate = estimate_of(source, "this plots")
        rows = weights.generator_rows(estimate, source.terms() if threshold is None else source.terms(threshold), truth)
    discrete = isinstance(source, Model) and source.discrete
    return _judged(weights.coefficients(source.dictionary, rows, truth is not None, discrete=discrete, ax=ax), source)


def summary(model: Model, x: Any, t: Any = None, *, u: Any = None) -> Any:
    """A matplotlib Figure of the verdict, `simulation`, `coefficients` and, if there is a generator, `spectrum`.

    The simulation restarts from the data at the verdict's horizon, so that an exact chaotic model looks right.
    x, t and u are the data in any form that `fit` takes, such as a table from `read`.
    """
    return overview.summary(result_of(model, "this sums up"), x, t, u=u)


def bode(source: Model | Linearization, omega: ArrayLike | None = None, *, ax: Any = None) -> Any:
    """Gain and phase from each input to each measured variable, against the frequency in cycles. Returns two Axes.

    Args:
        source: the result of `Model.linearize`; or a model, which is linearised at rest under its mean inputs.
        omega: rising angular frequencies. By default they reach a decade beyond the poles on each side.
        ax: two Axes, for the gain and the phase.
    """
    if not isinstance(source, Model | Linearization):
        raise KoopnetError(f"this plots a Model or its linearisation, not {type(source).__name__}")
    linear = source.linearize() if isinstance(source, Model) else source
    omega = response.frequencies(linear.poles, linear.dead_times, linear.step) if omega is None else omega
    gains, omega = linear.frequency_response(omega), np.atleast_1d(np.asarray(omega, dtype=float))
    if not len(omega) or omega[0] <= 0 or (np.diff(omega) <= 0).any():
        raise KoopnetError("omega must be positive and rising, for a logarithmic axis")
    labels = [f"from {u} to {y}" for y in short_names(linear.output_names) for u in short_names(linear.input_names)]
    lags = np.tile(linear.dead_times, len(linear.output_names))
    return response.bode(omega, gains.reshape(len(omega), -1), lags, labels, linear.time_unit, ax)


def spectrum(source: Generator | Model, *, modes: Modes | None = None, ax: Any = None) -> Any:
    """The eigenvalues of L, coloured by their residual on the data, and the aliasing limit ±π/dt.

    Args:
        source: a generator, or a fitted model.
        modes: a choice from `generator.modes`, perhaps with residuals on other data. By default all.
    """
    return spectra.spectrum(estimate_of(source, "this plots"), modes=modes, ax=ax)


def eigenfunction(
    source: Generator | Model,
    mode: int | Mode | None = None,
    *,
    x: ArrayLike | None = None,
    variables: Sequence[str] | None = None,
    part: str = "real",
    ax: Any = None,
) -> Any:
    """An eigenfunction over two variables, or over one as a curve.

    Args:
        source: a generator, or a fitted model.
        mode: one of `generator.modes`, or a position in `eigenvalues`. By default the best resolved that is
            not constant.
        x: (m, d) states at which to show it, such as the data. Without them it is shown on a grid about the
            data's mean, with the other variables at their means; away from the data that is an extrapolation.
        variables: the names on the axes; by default the first two.
        part: "real", "imag", "abs" or "phase".
    """
    return spectra.eigenfunction(estimate_of(source, "this plots"), mode, x=x, variables=variables, part=part, ax=ax)


def field(
    source: Generator | Model, what: int | Mode | ArrayLike | None = None, *, part: str = "real", ax: Any = None
) -> Any:
    """A Koopman mode or a snapshot of a field, in its own shape: a curve, an image, or the middle slice of a volume.

    Args:
        source: a generator or a model of a field.
        what: one of `generator.modes`, or a position in `eigenvalues`; by default the largest resolved mode. Or an
            array, such as a forecast snapshot or one of `pod.modes`. A run of a 1-D field gives a space-time image.
        part: "real", "imag", "abs" or "phase".
    """
    if not isinstance(source, Generator | Model) or source.pod is None:
        raise KoopnetError("this plots a Generator or a Model of a field, whose `pod` is not None")
    if what is None or isinstance(what, Mode | Integral):
        return fields.koopman_mode(estimate_of(source, "this plots"), what, part, ax)  # type: ignore[arg-type]
    return fields.picture(source.pod, what, part, ax)


def implied_timescales(timescales: ImpliedTimescales, *, ax: Any = None) -> Any:
    """The result of `koopnet.implied_timescales` against the lag. A timescale is to be trusted where it is level."""
    if not hasattr(timescales, "lag_times"):
        raise KoopnetError(f"this plots the result of koopnet.implied_timescales, not {type(timescales).__name__}")
    return spectra.implied_timescales(timescales.lag_times, timescales.timescales, ax=ax)


def bonds(source: Train, *, ax: Any = None) -> Any:
    """The size of the bond after each site of a generator, an MPS or an MPO.

    A generator's are split into the terms kept exactly and the columns filled from data.
    """
    return sizes.bonds(_train(source), ax=ax)


def singular_values(source: Train, *, ax: Any = None) -> Any:
    """Singular values, each set relative to its largest.

    For an MPS or an MPO, those at each bond. For a generator, those of the data on the frame, whose fall is
    the condition of the fit; and at each site that was filled from data, those that were kept and dropped.
    """
    return sizes.singular_values(_train(source), ax=ax)


def _judged(ax: Any, source: Model | Generator) -> Any:
    """The Axes, with a model's verdict under them."""
    if isinstance(source, Model) and source.verdict is not None:
        ax.xaxis.label.set_text(f"{ax.get_xlabel()}\nverdict: {source.verdict}")
    return ax


def chain(
    source: "MatrixProductState | MatrixProductOperator", names: Sequence[str] | None = None, *, ax: Any = None
) -> Any:
    """An MPS or an MPO as a chain of tensors, with the size and the entanglement entropy of each bond.

    Args:
        source: any quimb MPS or MPO with open ends.
        names: one for each site; by default their numbers.
    """
    if not hasattr(source, "singular_values") or not hasattr(source, "L"):
        raise KoopnetError(f"this draws an MPS or an MPO, such as model.liouvillian(), not {type(source).__name__}")
    cores = (operator_cores if hasattr(source, "upper_ind") else state_cores)(source, "the chain")
    sites = [str(site) for site in range(len(cores))] if names is None else checked_names(names)
    if len(sites) != len(cores):
        raise KoopnetError(f"names has {len(sites)} entries, and the chain has {len(cores)} sites")
    return show(chains.chain_scene(cores, sites, drawing_width(ax)), ax)


def sweeps(result: SlowModes | Committor, *, ax: Any = None) -> Any:
    """How the sweeps of `mpo.slow_modes` or `mpo.committor` converged, and where bond and basis were enlarged."""
    if isinstance(result, Committor):
        return rare.sweeps([result.sweeps], "flux", ax)
    return rare.sweeps(_checked(result, SlowModes, "slow_modes or mpo.committor").sweeps, "rate", ax)


def marginals(stationary: Stationary, variables: Sequence[str] | None = None, *, ax: Any = None) -> Any:
    """The stationary density of each variable, or of those named: curves for up to six, and otherwise strips."""
    names = _named(variables, _checked(stationary, Stationary, "stationary").names)
    return rare.marginals({name: stationary.marginal(name) for name in names}, ax)


def committor(result: Committor, variables: Sequence[str] | None = None, *, ax: Any = None) -> Any:
    """A committor over one or two variables, by default the first and last site, averaged over all the others."""
    sites = _checked(result, Committor, "committor").sites
    names = _named(variables, sorted({sites[0], sites[-1]}, key=result.names.index))
    means = result.mean_given(*names)
    return rare.committor({name: result.grids[name] for name in names}, means, len(names) < len(sites), ax)


def _checked(result: Any, kind: type, maker: str) -> Any:
    if not isinstance(result, kind):
        raise KoopnetError(f"this plots the result of mpo.{maker}, not {type(result).__name__}")
    return result


def _named(variables: Sequence[str] | None, default: Sequence[str]) -> Sequence[str]:
    return default if variables is None else checked_names([variables] if isinstance(variables, str) else variables)


def _train(source: Any) -> Any:
    """A generator's record, or a quimb chain."""
    if isinstance(source, Generator | Model):
        return estimate_of(source)
    if not hasattr(source, "singular_values") or not hasattr(source, "L"):
        raise KoopnetError(f"this plots a Generator, a fitted Model, an MPS or an MPO, not {type(source).__name__}")
    if source.L < 2 or source.cyclic:
        raise KoopnetError("this plots the bonds of an open chain of at least two sites")
    return source
