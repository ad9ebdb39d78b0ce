"""Adding snapshots to an estimate. Its moments stand for the old ones, which are not needed again."""

from typing import Any

from koopnet.data.pairs import HARMLESS_JITTER, Pairs, pairs_of
from koopnet.data.runs import Runs, in_order, normalize
from koopnet.errors import KoopnetError, listing, warn
from koopnet.koopman.amuset import Estimate, solve, trimmed
from koopnet.koopman.moments import gather
from koopnet.progress import bar


def updated(estimate: Estimate, x: Any, t: Any, *, y: Any = None, progress: bool | None = None) -> Estimate:
    """The estimate from the old pairs and these together, on the old frame and standardisation."""
    names = estimate.standard.dictionary.names
    states, inputs = names[: len(names) - estimate.inputs], names[len(names) - estimate.inputs :]
    runs = in_order(normalize(x, t, y=y), states)
    if runs.input_names != inputs:
        raise KoopnetError(
            f"the generator's inputs are [{listing(inputs)}], and the new data's are [{listing(runs.input_names)}]. "
            "Pass a table with the same inputs, as from koopnet.read(path, inputs=...)."
        )
    pairs = _at_interval(runs, estimate.dt)
    standard, frame = estimate.standard, estimate.frame
    modes = len(estimate.log.eigenvalues) if estimate.partial else frame.rank
    with bar(progress, "generator", len(pairs), "pair") as ticker:
        added = gather(pairs, standard, frame, [range(len(pairs))], guide=estimate.moments, advance=ticker.update)
        found, _ = solve(
            standard,
            frame,
            estimate.moments + added,
            estimate.dt,
            estimate.keep_degree,
            estimate.inputs,
            estimate.stochastic,
            tuple(dict.fromkeys(estimate.notes + pairs.notes)),
            modes,
        )
    warn(*found.warnings)
    return trimmed(found, modes)


def _at_interval(runs: Runs, dt: float) -> Pairs:
    """The pairs that are dt apart, which may be several steps."""
    pairs = pairs_of(runs)
    lag = max(round(dt / pairs.dt), 1)
    if abs(lag * pairs.dt / dt - 1) > HARMLESS_JITTER:
        raise KoopnetError(
            f"the new snapshots are {pairs.dt:.6g} apart, and the generator's pairs are {dt:.6g} apart. "
            "Sample them at that interval or a whole fraction of it, or estimate a new generator."
        )
    return pairs if lag == 1 else pairs_of(runs, lag)
