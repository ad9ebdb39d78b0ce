"""Fitting the train to the dynamics: learned functions join the frame where they predict held-out pairs better."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from koopnet.data.pairs import Pairs
from koopnet.dictionary.product import Dictionary
from koopnet.errors import KoopnetError
from koopnet.koopman.estimation import guards
from koopnet.koopman.estimation.amuset import TOLERATED_INFLUENCE, Estimate, on_frame
from koopnet.koopman.estimation.framing import PAIRS_PER_TERM, FrameOptions, affordable_degree, protected_degree
from koopnet.koopman.estimation.moments import folds
from koopnet.linalg import one_thread
from koopnet.memory import available
from koopnet.progress import bar
from koopnet.train.als import Train, whitening
from koopnet.train.joining import joined
from koopnet.train.learning import Sample, learned_train
from koopnet.train.objectives import NEGLIGIBLE, Features, Rate, is_better
from koopnet.train.slow import slow_functions

# Pairs from which functions are learned, for a random process and for a flow, within this many floats (400 MB).
RANDOM_PAIRS, FLOW_PAIRS, SAMPLE_FLOATS = 60_000, 10_000, 50_000_000
# Learning takes about this many times the memory of its sample.
SAMPLE_COPIES = 5
# With fewer pairs, those held out cannot judge.
FEWEST_PAIRS = 200
# Unless learning is forced, a row is left alone if the frame misses less than this share of it.
WORTH_LEARNING = 0.01
# Unless it is forced, the search for rows ends after this many in a row have brought nothing.
PATIENCE = 3
# A warning asks for a larger basis if that would make the slowest timescale this many times longer.
CRAMPED = 1.1


@dataclass(frozen=True, eq=False)
class _Found:
    """One search's result: a train if it beats the frame, the probe whose row it is, and what the user should know."""

    train: Train | None
    row: int | None = None
    notes: tuple[str, ...] = ()


def learning_plan(
    learn: bool | None, options: FrameOptions, dictionary: Dictionary, pairs: int, *, restricted: bool = False
) -> tuple[bool, FrameOptions]:
    """Whether to learn, and the options of the frame that learned functions join: the variables, and no other fill."""
    if learn is not None and not isinstance(learn, bool | np.bool_):
        raise KoopnetError(f"learn must be True, False or None, not {learn!r}")
    if not learn:
        return learn is None and options.automatic and not restricted, options
    if restricted:
        raise KoopnetError("graph says which variables may meet, and learn=True searches them all. Pass one of them.")
    if options.cutoff is not None:
        raise KoopnetError("cutoff truncates by variance, and learn=True chooses bonds on held-out pairs. Pass one.")
    degree = options.keep_degree
    if degree is None and options.max_bond is not None:  # half of the room is left for learning
        degree = affordable_degree(dictionary, min(options.max_bond // 2, pairs // PAIRS_PER_TERM))
    options = replace(options, keep_degree=None if degree is None else max(degree, 1))
    protected_degree(dictionary, options, pairs)  # refuses a max_bond that is too small
    return True, replace(options, max_bond=None)


def learned(
    base: Estimate,
    pairs: Pairs,
    *,
    forced: bool,
    max_bond: int | None,
    modes: int | None,
    seed: int,
    progress: bool | None,
) -> Estimate:
    """The estimate on the frame of `base` and of learned functions: slow ones for a random process, else the rows."""
    frame, standard, rows = base.frame, base.standard, _unpredicted_rows(base, forced)
    if frame.rank == standard.dictionary.size or not (base.stochastic or rows):
        return base
    if len(pairs) < FEWEST_PAIRS:
        return (
            _noted(base, f"{len(pairs)} pairs are too few to learn from: it takes {FEWEST_PAIRS}.") if forced else base
        )
    floats = min(SAMPLE_FLOATS, available() // (8 * SAMPLE_COPIES))
    size = min(RANDOM_PAIRS if base.stochastic else FLOW_PAIRS, floats // (2 * sum(frame.shape)))
    starts, ends = pairs.sample(max(size, FEWEST_PAIRS), seed)
    parts = [np.concatenate([np.arange(span.start, span.stop) for span in spans]) for spans in folds(len(starts))]
    points = np.concatenate([end[part] for end in (starts, ends) for part in parts])
    factors, fitted = [factor.reshape(len(factor), 2, -1) for factor in standard.factors(points)], len(parts[0])

    def features(part: slice) -> np.ndarray:
        return frame.project([f[..., part].reshape(len(f), -1) for f in factors]).reshape(frame.rank, 2, -1)

    rng, functions, own_rows = np.random.default_rng(seed), [], []
    notes: tuple[str, ...] = ()
    with one_thread(), bar(progress, "learning", None if base.stochastic else len(rows), "function") as ticker:
        sample = Sample.of(factors, fitted)
        if base.stochastic:
            search = _slow(sample, features, rng)
        else:
            search = _rows(base, sample, features(slice(None)), rows, forced, rng)
        for found in search:
            ticker.update()
            notes += found.notes
            if found.train is None:
                continue
            functions.append(sample.in_basis(found.train))
            if max_bond is not None and max(joined(frame, functions).bonds) > max_bond:
                functions.pop()
                notes += (f"learned functions that did not fit in max_bond={max_bond} were left out. Raise it.",)
            elif found.row is not None:
                own_rows.append(found.row)
        wide = joined(frame, functions) if functions else frame
    base = _noted(base, *dict.fromkeys(notes))
    if wide.rank == frame.rank:
        return base
    with bar(progress, "generator", len(pairs), "pair") as ticker:
        result = on_frame(
            pairs, standard, wide, base.process, base.keep_degree, base.notes, modes, starts, ticker.update
        )
    if not forced and not base.stochastic and _aliased(result) > max(_aliased(base), TOLERATED_INFLUENCE):
        return base
    return replace(result, learned=wide.rank - frame.rank, learned_rows=tuple(sorted(own_rows)))


def _noted(estimate: Estimate, *notes: str) -> Estimate:
    return replace(estimate, notes=estimate.notes + notes, warnings=estimate.warnings + notes)


def _aliased(estimate: Estimate) -> float:
    probes = guards.probes(estimate.standard, estimate.frame, estimate.inputs)[1]
    return guards.influence(estimate.log, estimate.reduced, probes, guards.near_cut(estimate.log, estimate.dt))


def _unpredicted_rows(base: Estimate, forced: bool) -> list[int]:
    """The probes that are worth learning, the worst predicted first. A delayed copy has no law of its own."""
    if base.stochastic:
        return []
    misfit = base.reduced.misfit(guards.probes(base.standard, base.frame, base.inputs)[1] @ base.reduced.expand)
    misfit = misfit[: len(misfit) // (1 + len(base.delays))]
    return [int(k) for k in np.argsort(-misfit) if forced or misfit[k] > WORTH_LEARNING]


def _rows(
    base: Estimate, sample: Sample, features: np.ndarray, rows: list[int], forced: bool, rng: np.random.Generator
) -> Iterator[_Found]:
    """For each of the probes `rows`, its time derivative as a train."""
    fitted, failures = sample.fitted, 0
    probes = np.tensordot(guards.probes(base.standard, base.frame, base.inputs)[1][rows], features, 1)
    middles = features.mean(axis=1, keepdims=True)
    middles = np.tensordot(whitening(middles[..., :fitted]), middles[:, 0], 1)

    def beside_frame(values: np.ndarray) -> np.ndarray:
        return values - (middles[:, :fitted] @ values[:fitted] / fitted) @ middles

    for row, (before, after) in zip(rows, probes, strict=True):
        step = np.sqrt(np.mean((after - before) ** 2))
        if not step > NEGLIGIBLE * before.std() > 0:
            continue
        # The trapezoidal rule is itself off by (ω dt)² / 12, where ω may be three times the variable's own.
        own = (step / before.std()) ** 4 / 144
        objective = Rate((after - before) / step, fitted, max(own, 100 * NEGLIGIBLE))
        missed = beside_frame(objective.target)
        rival = float(np.mean(missed[fitted:] ** 2))
        lacking = min(rival, float(np.mean(missed[:fitted] ** 2)))  # the rest of the rival's loss is overfitting
        if lacking <= max(objective.floor, 0.0 if forced else max(WORTH_LEARNING**2, 3**4 * own)):
            continue
        train = learned_train(sample, objective, objective.optimum(sample.singles), rival, rng)
        new = beside_frame(train.values(sample.sites)[0].mean(axis=0))
        left = missed - new * (new[:fitted] @ missed[:fitted]) / (new[:fitted] @ new[:fitted] + NEGLIGIBLE * fitted)
        better = is_better(left[fitted:] ** 2, missed[fitted:] ** 2)
        yield _Found(train if better else None, row)
        if (failures := 0 if better else failures + 1) == PATIENCE and not forced:
            return


def _slow(sample: Sample, features: Features, rng: np.random.Generator) -> Iterator[_Found]:
    """The slow functions, with a warning if the bases keep the slowest from being slower."""
    for place, (best, unlimited) in enumerate(slow_functions(sample, features, rng)):
        note = (
            "the slowest timescale is too short: a polynomial of sums of the variables decays "
            f"{best.loss / max(unlimited.loss, NEGLIGIBLE):.2g} times more slowly than any function found in this "
            "dictionary. Use larger bases, such as Monomials(5)."
        )
        cramped = place == 0 and is_better(CRAMPED * unlimited.losses, best.losses)
        yield _Found(best.train, notes=(note,) if cramped else ())
