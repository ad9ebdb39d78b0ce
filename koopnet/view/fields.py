"""Pictures in a field's own shape: its Koopman modes, its POD modes, and snapshots."""

from typing import Any

import numpy as np

from koopnet.checks import real_array, whole_number
from koopnet.data.pod import Pod
from koopnet.drawing import style
from koopnet.drawing.axes import TICK_SIZE, axes_for, finished, verbatim
from koopnet.errors import KoopnetError
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.koopman.spectra.leading import leading
from koopnet.koopman.spectra.modes import Mode, in_place

# An axis this short holds the components of a vector field, which are drawn one above the other.
MOST_COMPONENTS = 4
# An image that is more than this many times as long as it is wide is stretched to fit.
MOST_ASPECT = 6.0
PANELS = 3
_PARTS = {"real": np.real, "imag": np.imag, "abs": np.abs, "phase": np.angle}


def leading_modes(estimate: Estimate, count: int) -> list[Mode]:
    """The resolved modes that carry most of the field, one of each conjugate pair."""
    found = in_place(estimate, estimate.log.residuals)
    resolved = [found[line.index] for line in leading(estimate, 4 * PANELS)]
    sizes = {mode: float(np.nanmean(np.abs(v) ** 2)) for mode in resolved if (v := mode.koopman_mode) is not None}
    return sorted(sizes, key=lambda mode: -sizes[mode])[:count]


def koopman_mode(estimate: Estimate, mode: int | Mode | None, part: str, ax: Any) -> Any:
    """A Koopman mode: by default the largest that is resolved."""
    if mode is None and (mode := next(iter(leading_modes(estimate, 1)), None)) is None:
        raise KoopnetError("the data resolve no Koopman mode of this field. Choose one, or pass pod.modes[0].")
    if not isinstance(mode, Mode):
        found = in_place(estimate, estimate.log.residuals)
        if whole_number(mode, "mode") >= len(found):
            raise KoopnetError(f"mode is {mode}, but the modes run from 0 to {len(found) - 1}")
        mode = found[mode]
    if (values := mode.koopman_mode) is None or estimate.pod is None or values.shape != estimate.pod.shape:
        raise KoopnetError("this mode has no shape in the field: its dictionary lacks the state, or it is another's")
    return picture(estimate.pod, values, part, ax, f"λ = {style.complex_text(mode.eigenvalue)}")


def picture(pod: Pod, values: Any, part: str, ax: Any, title: str = "") -> Any:
    """One snapshot as a curve or an image; or many snapshots of a 1-D field, as a space-time image."""
    if not isinstance(part, str) or part not in _PARTS:
        raise KoopnetError(f"part must be one of {', '.join(map(repr, _PARTS))}, not {part!r}")
    array = _PARTS[part](values if np.iscomplexobj(values) else real_array(values, "values").astype(float))  # type: ignore[operator]
    history = len(pod.shape) == 1 and array.shape[1:] == pod.shape
    if not history and array.shape not in (pod.shape, (pod.mean.size,)):
        raise KoopnetError(f"this draws one snapshot, of shape {pod.shape}, and not an array of shape {array.shape}")
    array, note = (array, "") if history else _plane(array.reshape(pod.shape))
    label, ax = part if np.iscomplexobj(values) or part != "real" else "value", axes_for(ax)
    verbatim(ax.set_title(", ".join(filter(None, [title, note])), fontsize=TICK_SIZE + 1))
    if array.ndim == 1 or (len(array) <= MOST_COMPONENTS and not history):
        ax.set_prop_cycle(color=[style.BLUE, style.VERMILION, style.GREEN, style.ORANGE])
        ax.plot(array.T, linewidth=1.0)
        return finished(ax, "column", label)
    known = array[np.isfinite(array)]
    low, high = np.quantile(known, [0.001, 0.999]) if len(known) else (0.0, 1.0)  # outliers would wash the rest out
    signed = min(-low, high) > 0.25 * max(-low, high)
    top = np.pi if part == "phase" else max(-low, high)
    cmap = "twilight" if part == "phase" else style.DIVERGING if signed else style.SEQUENTIAL
    low, high = (-top, top) if signed or part == "phase" else (low, high)
    square = not history and max(array.shape) <= MOST_ASPECT * min(array.shape)
    image = ax.imshow(array, cmap=cmap, vmin=low, vmax=high, aspect="equal" if square else "auto")
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0.0, 0.03, 1.0)), label=label)  # as high as the image
    return finished(ax, "column", "snapshot" if history else "row")


def _plane(array: np.ndarray) -> tuple[np.ndarray, str]:
    """At most two axes, and how they were made: components are stacked, and a volume is cut through the middle."""
    array, notes = np.atleast_1d(array.squeeze()), []
    if array.ndim > 1 and array.shape[-1] <= MOST_COMPONENTS < array.shape[0]:
        array = np.moveaxis(array, -1, 0)
    stacked = array.ndim > 2 and len(array) <= MOST_COMPONENTS
    while array.ndim > 2 + stacked:
        notes.append(f"slice {array.shape[stacked] // 2}")
        array = array.take(array.shape[stacked] // 2, axis=int(stacked))
    if stacked:
        notes.append(f"{len(array)} components, stacked")
        array = np.vstack(list(array))
    return array, ", ".join(notes)


def panels(figure: Any, pod: Pod, estimate: Estimate | None) -> None:
    """A row of the largest Koopman modes or, where none is resolved, of the first POD modes."""
    found = [] if estimate is None else leading_modes(estimate, PANELS)
    for k, ax in enumerate(figure.subplots(1, len(found) or min(pod.rank, PANELS), squeeze=False)[0]):
        if estimate is not None and found:
            koopman_mode(estimate, found[k], "real", ax)
        else:
            picture(pod, pod.modes[k], "real", ax, f"POD mode {k + 1}")
