"""The step of the search that goes beyond polynomials: the weak form proposes laws, and the likelihood judges them."""

from dataclasses import replace

import numpy as np

from koopnet.dictionary.expressions import whole_exponent
from koopnet.identify.candidate import Refined
from koopnet.identify.nonlinear.competing import doubts_of
from koopnet.identify.nonlinear.law import Evaluator, Law
from koopnet.identify.nonlinear.proposals import proposals
from koopnet.identify.nonlinear.simplify import Change, replaced, simplifications, skeleton
from koopnet.identify.nonlinear.to_problem import Laws, Poser, joined, laws_of, spelled
from koopnet.identify.nonlinear.weak_form import believed, noise_of
from koopnet.identify.states.relations import differences
from koopnet.identify.task import Task
from koopnet.identify.terms.refinement import overdispersed, thresholded
from koopnet.identify.terms.selection import candidates, select
from koopnet.identify.terms.series import series_like
from koopnet.statespace import budget
from koopnet.statespace.inference import variances
from koopnet.statespace.inference.fluxes import balanced
from koopnet.statespace.inference.likelihood import Fit
from koopnet.statespace.inference.optimise import optimise

ROUNDS = 3
# With fewer steps than this for each state, the many candidates would fit anything.
STEPS_PER_STATE = 10
# On noisy data the likelihood also tries so many of an equation's other laws, if the weak form's score is this near.
RIVALS, NEAR = 4, 15.0
# Beside a misfit that is not noise, a state counts as so many independent values.
VALUES_PER_STATE = 60
# Forcing that leaves this share of a step unexplained is not built upon.
MIMICKED = 0.01


def widened(task: Task, found: Refined) -> Refined:
    """The equations with terms beyond polynomials, if those fail or look like a series and such terms do better."""
    problem = found.problem
    if not _possible(task, found) or not _open(found):
        return found
    if problem.data.kind == "flow" and next(differences(task), None):  # whose error no term should mimic
        return found
    with problem.trace.stage("terms beyond polynomials", budget.LAWS_WORK, share=0.6):
        search = _Search(Poser(task, found))
        for _ in range(ROUNDS):
            if problem.trace.exhausted or not search.improved():
                break
    best = found if search.best is found else _settled(search.poser, search.best)
    rivals = [
        own for own in search.rivals if (np.abs(own.theta.values) >= problem.prior.threshold)[~own.theta.inner].all()
    ]
    return replace(best, doubts=(*found.doubts, *doubts_of(best, rivals)))


def _possible(task: Task, found: Refined) -> bool:
    """Other functions would only mimic a term that is forbidden, and the weak form knows nothing of sensors."""
    data, trace = found.problem.data, found.problem.trace
    fed = any(data.states <= row < 2 * data.states for row, _ in found.theta.keys)
    if not task.widening or task.knowledge.get("forbid") or fed or not np.isfinite(found.fit.score):
        return False
    return len(data.steps) >= STEPS_PER_STATE * data.states and trace.left > budget.UNIT


def _settled(poser: Poser, best: Refined) -> Refined:
    """Under any conserved sums, and with no more terms than a misfit or the user's threshold allows."""
    if poser.base.problem.prior.sums is not None:
        best = poser.posed(laws_of(best), best.fit, conserving=True)
        fit = optimise(best.likelihood, balanced(best.likelihood, best.fit))
        if not better(best := replace(best, fit=select(best.likelihood, fit, best.library)), poser.base):
            return poser.base
    if not best.complete:  # beside a misfit, shooting would pile up multiples of the atoms
        degree, keys = best.problem.prior.dictionary.degree, set(best.theta.keys)
        rows = (tuple(t for t in row if (i, t) in keys or degree(t) <= 1) for i, row in enumerate(best.library))
        best = replace(best, library=tuple(rows))
    return thresholded(overdispersed(best))


def _open(found: Refined) -> list[int]:
    """The equations to search."""
    free = _free(found)
    return [i for i in series_like(found) if i in free] if found.complete and free else free


def _free(found: Refined) -> list[int]:
    """Those that have no list of terms."""
    prior = found.problem.prior
    return [i for i in range(prior.states) if i not in prior.allowed]


def better(new: Refined, old: Refined) -> bool:
    """By the score; where neither leaves only noise, with penalties as for few independent values."""
    data = new.problem.data
    if not np.isfinite(new.fit.score):
        return False
    factor = 1.0 if _white(new) or _white(old) else max(data.count / (VALUES_PER_STATE * data.states), 1.0)

    def merit(found: Refined) -> float:
        prior = found.problem.prior
        penalty = prior.penalties(found.theta.keys, data.count).sum() + prior.price
        return float(found.fit.score + (factor - found.likelihood.overdispersion) * penalty)

    return merit(new) < merit(old)


def _atoms(laws: Laws) -> int:
    return len({atom for law in laws.values() for atom in law.atoms})


def _white(found: Refined) -> bool:
    """Whether the fit leaves measurement noise, and nothing else."""
    return found.complete and not found.numerical and not found.fit.exact


class _Search:
    """`best` so far, and its `rivals`: every fit that was compared."""

    def __init__(self, poser: Poser) -> None:
        self.poser, self.best, self.trace = poser, poser.base, poser.base.problem.trace
        self.rivals: list[Refined] = []

    def improved(self) -> bool:
        """Make a round, and say whether another may bring more."""
        before = self.best
        laws = laws_of(before)
        thorough = not _white(before)
        every = thorough and before is not self.poser.base
        equations = _free(before) if every else _open(before)
        with self.trace.stage("", share=0.75):
            pools = proposals(before, laws, equations, thorough=thorough)
        if not any(law.atoms for pool in pools.values() for law in pool if law.score < pool[0].score + NEAR):
            self.trace.note("terms beyond polynomials", "none fit")
            return False
        trial = self._fitted(joined(laws, {i: pool[0] for i, pool in pools.items()}), None)
        if _white(trial) or _white(before) or not before.problem.data.measured.all():
            trial = self._compared(trial, pools)
        trial = self._simplified(trial).noted()
        self.trace.note("terms proposed", "; ".join(spelled(trial)))
        self.rivals += [before, trial]
        if not trial.problem.prior.price > self.poser.base.problem.prior.price or not better(trial, before):
            return False
        self.best = trial
        # Where a state is missing, functions of time mimic it, and each round would add more of them.
        mimics = trial.problem.prior.dictionary.timed and trial.likelihood.relative_error(trial.fit) > MIMICKED
        return not trial.fit.exact and not _white(trial) and not mimics

    def _fitted(self, laws: Laws, start: Fit | None) -> Refined:
        """Optimised; and where that leaves only noise, with its terms selected again."""
        found = self.poser.posed(laws, start or self.best.fit)
        fit = optimise(found.likelihood, found.fit if start else _restarted(found))
        found = replace(found, fit=fit)
        if np.isfinite(fit.score) and (fit.exact or _white(found)):
            found = replace(found, fit=select(found.likelihood, fit, found.library))
        kept = laws_of(found)
        return (
            self._fitted(kept, found.fit) if _atoms(kept) < _atoms(laws) else found
        )  # which no longer pays for the others

    def _compared(self, best: Refined, pools: dict[int, list[Law]]) -> Refined:
        """Each equation's close rivals in turn; and its shortest law, since the weak form blurs a jump."""
        for i, pool in pools.items():
            others = [law for law in pool[1:] if law.score < pool[0].score + NEAR][:RIVALS]
            shortest = min(pool, key=lambda law: law.size if law.atoms else np.inf)
            for law in others + [shortest] * all(shortest is not law for law in (pool[0], *others)):
                if self.trace.exhausted:
                    return best
                trial = self._fitted(joined(laws_of(best), {i: law}), best.fit if _white(best) else None)
                self.rivals += [best, trial]
                best = trial if better(trial, best) else best
        return best

    def _simplified(self, found: Refined) -> Refined:
        """With constants made round, or shared between equations, while that does as well."""
        refused: set[str] = set()
        while np.isfinite(found.fit.score) and not self.trace.exhausted and found.theta.inner.any():
            laws, wide = laws_of(found), candidates(found.likelihood, found.fit)
            constants = {k: value for law in laws.values() for k, value in law.constants.items()}
            spread = wide.spread(found.theta)[found.theta.inner] * found.residuals.memory**0.5
            spread = spread[[k - len(found.theta.constants) for k in constants]]
            atoms = [atom for law in laws.values() for atom in law.atoms]
            for distance, change in simplifications(atoms, constants, spread)[:6]:
                # The constants are numbered anew after each change, so a refusal is known by form and rough value.
                name = str([(skeleton(node), f"{constants[k]:.2g}") for node in change for k in node.constants])
                if distance < (4 if _white(found) else 30) and name not in refused:
                    changed = _changed(found, laws, change, constants)
                    trial = changed and self._fitted(changed, found.fit)
                    if trial and (better(trial, found) or (trial.fit.exact and found.fit.exact)):
                        found = trial
                        break
                    refused.add(name)
            else:
                break
        return found


def _changed(found: Refined, laws: Laws, change: Change, constants: dict[int, float]) -> dict[int, Law] | None:
    """The laws after a change of their atoms, with the weights that keep their values; None if that makes a pole."""
    dictionary, data = found.problem.prior.dictionary, found.problem.data
    evaluator = Evaluator(dictionary, data.at(found.fit.states)[:: len(data.values) // 500 + 1])
    changed = dict(laws)
    for i, law in laws.items():
        other = Law.of([replaced(term, change, dictionary) for term in law.terms], constants)
        if other.terms != law.terms:
            if _has_pole(other, evaluator, constants) and not _has_pole(law, evaluator, constants):
                return None
            old, new = (np.transpose([evaluator.plain(term, constants) for term in own.terms]) for own in (law, other))
            rows = np.isfinite(old).all(axis=1) & np.isfinite(new).all(axis=1)
            sizes = np.linalg.norm(new[rows], axis=0) + 1e-300
            changed[i] = replace(other, weights=np.linalg.lstsq(new[rows] / sizes, old[rows] @ law.weights)[0] / sizes)
    return changed


def _has_pole(law: Law, evaluator: Evaluator, constants: dict[int, float]) -> bool:
    """Whether a denominator changes its sign among the data."""
    powers = (node for atom in law.atoms for node in atom.nodes() if node.kind == "power")
    bases = (node.parts[0](evaluator.points, constants) for node in powers if (whole_exponent(node) or 0) < 0)
    return any(np.min(base) <= 0 <= np.max(base) for base in bases)


def _restarted(found: Refined) -> Fit:
    """At the data, to within their noise, and with a process error that fits the new equations' steps from there."""
    data, fit = found.problem.data, found.fit
    noise = noise_of(data, np.sqrt(fit.variances[0]))
    fit = replace(fit, states=believed(data, fit.states, noise))
    linear = found.likelihood.linearized(fit).linear
    process = np.quantile(np.abs(linear.defects[data.steps]) / data.scale, 0.9, axis=0) + np.sqrt(variances.LEAST)
    return replace(fit, variances=np.array([np.maximum(noise, 0.1 * process), process]) ** 2)
