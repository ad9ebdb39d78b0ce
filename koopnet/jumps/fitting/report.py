"""A fitted model as a `Process`: its rules in words, its doubts and its verdict."""

import itertools
import math
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from koopnet.errors import listing
from koopnet.jumps.fitting.checking import Misfit
from koopnet.jumps.fitting.library import (
    AT_LEAST,
    EQUAL,
    FALLING,
    HILL,
    MOST_CELLS,
    Atom,
    Factor,
    Group,
    Library,
    Model,
    hill_slopes,
)
from koopnet.jumps.process import Fit, Jump, Process, product_at
from koopnet.jumps.rules import change_text
from koopnet.jumps.snapshots import MISSING, Pairs

# A misfit that is a larger correlation than this makes the fit a failure.
GROSS = 0.3
# A constant whose standard error is above this share of it is barely determined.
UNCERTAIN = 0.5
# A jump that would happen this often in a step leaves little trace of its rate, unless the error is below this share.
FAST, FAST_ERROR = 1.5, 0.2
WORDING = {
    "long_step": "the step is too long to tell the rates of {names}: a snapshot says little or nothing about the next, "
    "so faster rates would fit as well. Sample more finely.",
    "misfit": "the process does not predict held-out changes of {name} within their scatter (a correlation of "
    "{size:.2f} is left), so the standard errors are too small. A jump of many sites, a variable that was not "
    "recorded, rates that differ between runs or drift in time, or snapshots that were timed by the changes may be "
    "the cause.",
    "not_markov": "the changes of {name} depend on the step before (a correlation of {size:.2f}), which no Markov "
    "process allows. There are hidden states, errors in the recorded states, or runs that differ in their rates. The "
    "rates are averages that hold for this interval only.",
    "uncertain_rates": "the data barely determine the rate of {rules}. There are too few such jumps; add data.",
    "unvisited": "some states are never visited: {states}. The data say nothing of the rates there, which are zero or "
    "carried over from other states.",
    "unchanging": "no jump was found for {names}, which never or hardly ever changed. A jump may be too rare to show.",
}


class Checks(NamedTuple):
    """The held-out pairs and their simulated successors, what the checks found, and the sites without memory."""

    held_out: Pairs
    simulated: np.ndarray
    misfit: Misfit | None
    memory: Misfit | None
    forgetful: list[int]


class Estimate(NamedTuple):
    model: Model
    covariance: np.ndarray

    @property
    def errors(self) -> Model:
        return dict(zip(self.model, np.sqrt(np.abs(np.diag(self.covariance))).tolist(), strict=True))


def reported(library: Library, estimate: Estimate, wider: Estimate, log_likelihood: float, checks: Checks) -> Process:
    groups, spreads = list(estimate.model), estimate.errors | wider.errors
    order = sorted(range(len(groups)), key=lambda k: (len(groups[k]) == 1, _example(library, groups[k])[0]))
    model = {groups[k]: estimate.model[groups[k]] for k in order}
    values, errors = np.array(list(model.values())), np.array([spreads[group] for group in model])
    words = [_rule(library, group) for group in model]
    rules = tuple(
        (jump, f"{value:.4g}{factors and '*'}{factors}") for (jump, factors), value in zip(words, values, strict=True)
    )
    names = tuple(f"{jump}{factors and ' | '}{factors}" for jump, factors in words)
    process = replace(library.process(model), rules=rules)
    doubts = _doubts(library, process, model, names, errors / values, checks)
    hopeless = len(checks.forgetful) > len(process.names) / 2 or (checks.misfit and checks.misfit.size > GROSS)
    verdict = "failed" if hopeless else "approximate" if doubts.keys() - {"unvisited", "unchanging"} else "trusted"
    x, y = checks.held_out.x, checks.held_out.y
    known = (x != MISSING) & (y != MISSING)
    seen, predicted = (np.sum((x != after) & known) / max(known.sum(), 1) for after in (y, checks.simulated))
    summary = (
        f"From {len(library.pairs):,} pairs of snapshots. In held-out pairs {seen:.1%} of the values changed, and the "
        f"process predicts {predicted / len(checks.simulated):.1%}."
    )
    for (group, value), (jump, _) in zip(model.items(), words, strict=True):
        if slopes := hill_slopes(group):
            hill = next(factor for factor in min(group).factors if factor.kind == HILL)
            threshold, power = (f"± {spreads[slope] / value:.2g}" for slope in slopes)
            summary += f" The Hill function of {jump} has the threshold {hill.a:g} {threshold}"
            summary += f" and the power {abs(hill.b)} {power}."
    if wider is estimate:
        jumps, covariance = tuple[Jump, ...](), estimate.covariance[np.ix_(order, order)]
    else:
        jumps, covariance = library.process(wider.model).jumps, wider.covariance
    start, step = tuple(library.pairs.filled[0].tolist()), float(np.median(library.pairs.dt))
    fit = Fit(names, values, errors, jumps, covariance, verdict, summary, doubts, float(log_likelihood), start, step)
    return replace(process, fit=fit)


def _doubts(
    library: Library, process: Process, model: Model, names: tuple[str, ...], errors: np.ndarray, checks: Checks
) -> dict[str, str]:
    """{code: warning}, given the name and the relative error of each constant."""
    pairs, fast = library.pairs, set(checks.forgetful)
    facts: dict[str, dict[str, object]] = {}
    for (group, value), error in zip(model.items(), errors, strict=True):
        if error > FAST_ERROR and not any(library.counts[site] for site in min(group).moved):
            rates = value * product_at(library.tables(min(group)), pairs.filled) * pairs.dt
            fast.update(min(group).moved if rates.any() and np.median(rates[rates > 0]) > FAST else ())
    if fast:
        facts["long_step"] = {"names": listing(process.names[site] for site in sorted(fast))}
    for code, found in (("misfit", checks.misfit), ("not_markov", checks.memory)):
        if found:
            facts[code] = {"name": process.names[found.site], "size": found.size}
    if not fast and (vague := [name for name, error in zip(names, errors, strict=True) if error > UNCERTAIN]):
        facts["uncertain_rates"] = {"rules": listing((f"({name})" for name in vague), 3)}
    if states := _unvisited(library, process):
        facts["unvisited"] = {"states": listing(states, 4)}
    moved = {site for jump in process.jumps for site, _ in jump.change}
    if still := [name for site, name in enumerate(process.names) if site not in moved]:
        facts["unchanging"] = {"names": listing(still)}
    return {code: WORDING[code].format(**own) for code, own in facts.items()}


def _unvisited(library: Library, process: Process) -> list[str]:
    """The coded states that no snapshot shows: of one site, between its codes, or of the sites that a rate reads."""
    rows, found = np.vstack([library.pairs.x, library.pairs.y]).T.copy(), []
    coded = [site for site, is_count in enumerate(library.counts) if not is_count]
    for site in coded:
        codes = [label for label in process.labels[site] if isinstance(label, int)]
        if codes and codes != [-1, 1] and np.ptp(codes) < 2 * len(codes):
            found += [f"{process.names[site]} = {k}" for k in range(min(codes), max(codes)) if k not in codes]
    read = (tuple(site for site in jump.sites if site in coded) for jump in process.jumps)
    for sites in sorted({*((site,) for site in coded), *filter(None, read)}, key=len):
        shape = [process.levels[site] for site in sites]
        if math.prod(shape) <= MOST_CELLS and (len(sites) == 1 or not found):
            own = rows[list(sites), :: 1 if len(sites) == 1 else rows.shape[1] // 20_000 + 1]
            uses = np.bincount(
                np.ravel_multi_index(own[:, own.min(axis=0) != MISSING], shape), minlength=math.prod(shape)
            )
            for state in itertools.compress(np.ndindex(*shape), uses == 0):
                parts = (f"{process.names[s]} = {process.labels[s][k]}" for s, k in zip(sites, state, strict=True))
                found.append(" with ".join(parts))
    return found


def _example(library: Library, group: Group) -> tuple[tuple[object, ...], Atom]:
    """A key that puts rules in a natural order, and an atom that stands for the group."""
    atom = min(group, key=lambda atom: (np.ptp(atom.moved + atom.context), atom))
    if len(group) > 1:
        return (len(atom.change), _rule(library, group, atom)), atom
    origins = [f.a for f in atom.factors if f.kind == EQUAL and f.site in atom.moved]
    return (len(atom.change), atom.moved, origins, atom), atom


def _rule(library: Library, group: Group, atom: Atom | None = None) -> tuple[str, str]:
    """The jump, and the factors of its rate. A shared rule calls its sites x[i], x[i+1] or x[j]."""
    atom, space, where = atom or _example(library, group)[1], library.space, ""
    names = list(space.names)
    if len(group) > 1:
        roles = library.roles(atom) or {}
        letters = dict(zip(atom.moved + atom.context, "ijklmnopqrstuvw", strict=False))
        for site, role in roles.items():
            names[site] = f"x[i{role:+}]".replace("+0", "") if library.neighbours.chain else f"x[{letters[site]}]"
        others = ", ".join(list(letters.values())[1:]) * (not library.neighbours.chain)
        where = f" for each neighbour {others}" * bool(others) + f" ({len(group)} places)"
    along = library.roles(atom) if len(group) > 1 and library.neighbours.chain else None
    origins = {f.site: int(f.a) for f in atom.factors if f.site in atom.moved and not library.counts[f.site]}
    factors = sorted(
        (f for f in atom.factors if f.site not in origins), key=lambda f: along[f.site] if along else f.site
    )
    jump = change_text(replace(space, names=tuple(names)), atom.change, origins)
    return jump + where, "*".join(_factor(space, factor, names[factor.site]) for factor in factors)


def _factor(space: Process, factor: Factor, name: str) -> str:
    """As a formula that `JumpProcess` reads."""
    site, kind, a, b = factor
    if kind == EQUAL:
        return f"[{name}={space.labels[site][int(a)]}]"
    name = name if re.fullmatch(r"(?!\d)\w+|x\[.*\]", name) else f"`{name}`"
    x = f"({name} + {-int(space.labels[site][0])})" if space.labels[site][0] else name
    if kind == FALLING:
        return "*".join(f"({x} - {k})" if k else x for k in range(int(a)))
    if kind == HILL:
        power = f"^{abs(b)}" * (abs(b) > 1)
        return f"{x}{power}/({a:g}{power} + {x}{power})" if b > 0 else f"1/(1 + ({x}/{a:g}){power})"
    return f"step({x} - {a - 0.5:g})" if kind == AT_LEAST else f"max({a:g} - {x}, 0)"
