"""Other snapshots for an estimate: pairing them as its own were, and adding them to its moments."""

from typing import Any

from koopnet.checks import whole_number
from koopnet.data.fields import projected
from koopnet.data.pairs import HARMLESS_JITTER, Pairs, commonest_interval, pairs_of
from koopnet.data.runs import in_order, in_unit
from koopnet.errors import KoopnetError, listing
from koopnet.koopman.estimation.amuset import Estimate, solved_again, trimmed
from koopnet.koopman.estimation.moments import gather
from koopnet.progress import bar


def pairs_for(
    estimate: Estimate, x: Any, t: Any, y: Any, lag: int | None = None, *, same_interval: bool = True
) -> Pairs:
    """The pairs of other data, with the estimate's delays. By default they are as near `dt` apart as the data allow."""
    names = estimate.standard.dictionary.names
    x, t, y, _ = projected(estimate.pod, x, t, y, names)
    runs = in_unit(estimate.time_unit, estimate.dt / estimate.lag, x, t, y=y)
    runs, inputs = in_order(runs, estimate.measured), names[len(names) - estimate.inputs :]
    if runs.input_names != inputs:
        raise KoopnetError(
            f"the generator's inputs are [{listing(inputs)}], and the new data's are [{listing(runs.input_names)}]. "
            "Pass a table with the same inputs, as from koopnet.read(path, inputs=...)."
        )
    step = commonest_interval(runs)[0]

    def steps(time: float, what: str) -> int:
        count = max(round(time / step), 1)
        if abs(count * step / time - 1) > HARMLESS_JITTER:
            raise KoopnetError(
                f"the new snapshots are {step:.6g} apart, and the generator's {what} are {time:.6g} apart. "
                "Sample them at that interval or a whole fraction of it, or estimate a new generator."
            )
        return count

    if same_interval:
        lag = steps(estimate.dt, "pairs")
    elif lag is None:
        lag = 1 if y is not None else max(round(estimate.dt / step), 1)
    delays = tuple(steps(delay * estimate.dt / estimate.lag, "delays") for delay in estimate.delays)
    return pairs_of(runs, whole_number(lag, "lag", 1), delays)


def updated(estimate: Estimate, pairs: Pairs, progress: bool | None = None) -> Estimate:
    """The estimate from the old pairs and these together, on the old frame. Its moments stand for the old pairs."""
    standard, frame = estimate.standard, estimate.frame
    modes = len(estimate.log.eigenvalues) if estimate.partial else frame.rank
    with bar(progress, "generator", len(pairs), "pair") as ticker:
        added = gather(pairs, standard, frame, [range(len(pairs))], guide=estimate.moments, advance=ticker.update)
        notes = tuple(dict.fromkeys(estimate.notes + pairs.notes))
        found = solved_again(estimate, estimate.moments + added, notes, modes)
    return trimmed(found, modes)
