"""The verdict on a classical fit, from its residuals, and the warnings for which those give evidence."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from koopnet.errors import listing
from koopnet.experiments.estimates import Estimates
from koopnet.experiments.residuals import NEGLIGIBLE, SIGNIFICANT, Findings, findings
from koopnet.fitted.diagnostics import FORMULA_REMEDY, Diagnostic
from koopnet.fitted.result import Verdict
from koopnet.identify.formulas.identifiability import unidentifiable
from koopnet.identify.formulas.minima import AS_LIKELY, SAME, Minima
from koopnet.identify.formulas.multistart import implausibility
from koopnet.statespace.data.observations import EXACT

# A formula has failed if it leaves a pattern of this share of the spread, or any residuals of the second share.
USELESS_PATTERN, USELESS = 0.7, 1.25
# Residuals beyond this share of the spread may hide a misfit, even if they show no pattern.
LOUD = 0.4
# A constant is uncertain if it is less than two standard errors from zero.
UNCERTAIN = 0.5
MOST_WARNINGS = 3


def judged(
    minima: Minima, of_search: list[Diagnostic], *, inflate: bool
) -> tuple[Estimates, Verdict, list[Diagnostic]]:
    """Choose among equally good minima, and judge the fit. With `inflate`, errors allow for correlated residuals."""
    best, rested, rivals = _plainest(minima)
    found, experiment = findings(best), best.experiment
    if inflate and found.chance < SIGNIFICANT:
        best = replace(best, inflation=max((1 + found.correlation) / (1 - found.correlation), 1.0))
    share = "under 0.001%" if found.size < NEGLIGIBLE else f"{float(f'{100 * found.size:.2g}'):g}%"
    pattern = "follow a pattern" if found.systematic else "show no pattern"
    basis = f"the residuals are {share} of the spread, and {pattern}"
    stopped = [Diagnostic.of("stopped", how=minima.trace.stopped)] * bool(minima.trace.stopped)
    causes = []
    if (best.freedoms < 0.5)[~experiment.noise.known].any():
        basis = "the unknowns can fit any such values"
        causes = [Diagnostic.of("no_freedom", values=len(experiment.seen[0]), unknowns=len(best.values))]
    elif found.size > (USELESS_PATTERN if found.systematic else USELESS):
        causes = [*stopped, Diagnostic.of("wrong_formula")]
    if causes:
        return (
            best,
            Verdict("failed", found.size, basis=basis),
            [Diagnostic.of("failed", forecast=basis, cause=causes[0].message)],
        )
    doubts = [*stopped, *of_search * (found.size > NEGLIGIBLE), *_doubts(best, found, rivals)]
    if not rested and not doubts and found.size > EXACT:
        doubts = [Diagnostic.of("no_convergence", how="it took the most steps allowed")]
    advice = {
        "forecast": basis,
        "remedy": FORMULA_REMEDY,
        "knowledge": "known values",
        "narrowing": "give guesses and bounds",
    }
    word = "approximate" if doubts else "trusted"
    return best, Verdict(word, found.size, basis=basis), [doubt.advising(**advice) for doubt in doubts[:MOST_WARNINGS]]


def _plainest(minima: Minima) -> tuple[Estimates, bool, list[Estimates]]:
    """Of the minima that fit equally well, prefer one with few negative constants, near the guesses, and small.

    Return it, whether its descent came to rest, and the others that are as plausible.
    """
    experiment, likeliest = minima.experiment, minima.refined[0][0]
    count = len(experiment.formula.unknowns)

    def gap(own: Estimates) -> float:
        return 0.0 if findings(own).size < findings(likeliest).size + EXACT else own.deviance - likeliest.deviance

    def key(own: Estimates) -> tuple[float, int]:
        return implausibility(experiment.formula, experiment.constants(own.values[None])[0, 0, :count])

    close = [pair for pair in minima.refined if gap(pair[0]) < AS_LIKELY]
    fewest = min(key(own)[1] for own, _ in close)
    close = [
        pair for pair in close if key(pair[0])[1] == fewest or any(own.guess for own in experiment.formula.unknowns)
    ]
    tied = [pair for pair in close if gap(pair[0]) < gap(close[0][0]) + SAME / 10]
    best, rested = min(
        tied, key=lambda pair: (key(pair[0]), np.log(np.hypot(pair[0].values, pair[0].units)).sum().round())
    )
    return best, rested, [own for own, _ in close if key(own) <= key(best)]


def _doubts(best: Estimates, found: Findings, rivals: list[Estimates]) -> Iterator[Diagnostic]:
    experiment, formula = best.experiment, best.experiment.formula
    names, errors = np.array(experiment.names, dtype=object), best.parameter_errors
    named = experiment.constant_of < len(formula.unknowns)
    if found.systematic:
        yield Diagnostic.of("pattern", errors="have been widened" if best.inflation > 1 else "may be far too small")
    elif found.too_large:
        yield Diagnostic.of("excess_noise", factor=found.excess**0.5)
    elif found.size > LOUD and not experiment.noise.known.all():
        yield Diagnostic.of("large_residuals", share=found.size)
    if places := [
        (row, i) for row, i in experiment.ignored if experiment.measured[row, i] or experiment.laws[i] != "relative"
    ]:
        runs = [f" in run {experiment.run[row] + 1}" * (len(experiment.runs) > 1) for row, _ in places]
        said = (
            f"{formula.states[i]} at t = {experiment.times[row]:.6g}{run}"
            for (row, i), run in zip(places, runs, strict=True)
        )
        yield Diagnostic.of("left_out", values=listing(said, 4))
    if (flat := named & np.isinf(errors)).any():
        yield unidentifiable(formula, list(names[flat]), max(best.linear.flat.shape[1], 1))
    for other in rivals if not flat.any() else ():
        gaps = np.abs(other.values - best.values)
        if (apart := named & (gaps > 4 * errors) & (gaps > 0.01 * np.abs(best.values))).any():
            values = (f"{name} = {value:.4g}" for name, value in zip(names[apart], other.values[apart], strict=True))
            yield Diagnostic.of("competing_values", values=listing(values))
            break
    if (bound := (best.values == experiment.bounds).any(axis=0)).any() or (tied := _tied(best)):
        reached = [f"{name} = {value:.6g}" for name, value in zip(names[bound], best.values[bound], strict=True)]
        yield Diagnostic.of("at_bound", values=listing(reached or tied))
    shares = np.where(named & ~flat & ~bound, errors / (np.abs(best.values) + 1e-300), 0.0)
    if not found.systematic and (worst := [p for p in np.argsort(-shares) if shares[p] > UNCERTAIN]):
        yield Diagnostic.of("uncertain_weights", terms=listing((f"{names[p]} (±{shares[p]:.0%})" for p in worst), 4))


def _tied(best: Estimates) -> list[str]:
    """List the bounds between two unknowns that are reached."""
    names, pairs = best.experiment.names, best.experiment.orders.tolist()
    return [f"{names[a]} = {names[b]}" for a, b in pairs if best.values[a] == best.values[b]]
