"""The search for non-polynomial terms: the weak form proposes laws, and the likelihood chooses among them."""

from dataclasses import replace

import numpy as np

from koopnet.dictionary.expressions import whole_exponent
from koopnet.dynamics.polynomials import is_monomial
from koopnet.identify.candidates.candidate import Candidate
from koopnet.identify.candidates.compare import leans_on_the_clock, likelier
from koopnet.identify.nonlinear.competing import doubts_of
from koopnet.identify.nonlinear.law import Evaluator, Law
from koopnet.identify.nonlinear.proposals import proposals
from koopnet.identify.nonlinear.simplify import Change, replaced, simplifications, skeleton
from koopnet.identify.nonlinear.to_problem import CandidateBuilder, Laws, joined, laws_of, spelled
from koopnet.identify.nonlinear.weak_form import clipped_to_data, noise_of
from koopnet.identify.request.columns import differences
from koopnet.identify.terms.refinement import with_higher_penalty, within_limits
from koopnet.identify.terms.selection import select, subsets_of
from koopnet.identify.terms.series import series_like
from koopnet.statespace import budget
from koopnet.statespace.inference import variances
from koopnet.statespace.inference.fluxes import balanced
from koopnet.statespace.inference.likelihood import Fit
from koopnet.statespace.inference.optimise import optimise
from koopnet.statespace.model.parameters import Weight

ROUNDS = 3
# With fewer steps than this for each state, the many candidates would fit anything.
STEPS_PER_STATE = 10
# On noisy data the likelihood also tries up to `RUNNERS_UP` runners-up, if their weak-form score is within `NEAR`.
RUNNERS_UP, NEAR = 4, 15.0
# The search stops at a model with functions of time whose relative one-step error is above this.
MIMICKED = 0.01


def obstacle(candidate: Candidate) -> str | None:
    data, task = candidate.data, candidate.task
    if candidate.shelved and not candidate.complete:
        return None
    if not _free(candidate):
        return "dictionary= gives the terms" if task.spec.own_dictionary else "every equation has its terms listed"
    if not np.isfinite(candidate.fit.score):
        return "the equations cannot be integrated"
    if len(data.steps) < STEPS_PER_STATE * data.states:
        return "there are too few steps"
    if task.trace.left <= budget.UNIT:
        return "no work is left"
    if not _open(candidate):
        return "the polynomials explain the data, and are no series"
    if data.kind == "flow" and next(differences(task.data, task.names), None):
        return "a column was made by differencing, whose error no term should mimic"
    return None


def with_sound_laws(candidate: Candidate) -> Candidate:
    """Try laws before the polynomials are refined. Shelve a result that is incomplete or relies on explicit time."""
    found = with_laws(candidate)
    if found.polynomial and (not found.complete or leans_on_the_clock(found)):
        return replace(candidate, shelved=found)
    return found


def with_laws(candidate: Candidate) -> Candidate:
    """Replace polynomials that fit badly, or that look like a Taylor series, by likelier non-polynomial terms."""
    trace = candidate.task.trace
    if candidate.shelved and not candidate.complete:
        return replace(candidate.shelved, polynomial=candidate, history=candidate.history)
    with trace.stage("", budget.LAWS_WORK, share=0.6):
        search = _Search(CandidateBuilder(candidate))
        for _ in range(ROUNDS):
            if trace.exhausted or not search.improved():
                break
    best = candidate if search.best is candidate else _finished(search.builder, search.best)
    threshold = candidate.prior.threshold
    others = [own for own in search.compared if (own.theta.is_constant | (abs(own.theta.values) >= threshold)).all()]
    return best.with_doubts(*doubts_of(best, others))


def _finished(builder: CandidateBuilder, best: Candidate) -> Candidate:
    """Impose any conserved sums, and prune the terms to allow for a systematic misfit and the user's limits."""
    if builder.base.prior.sums is not None:
        best = builder.posed(laws_of(best), best.fit, conserving=True)
        fit = optimise(best.likelihood, balanced(best.likelihood, best.fit))
        if not likelier(best := replace(best, fit=select(best.likelihood, fit, best.library)), builder.base):
            return builder.base
    if not best.complete:  # with a misfit, multiple shooting would pile up multiples of the atoms
        degree, keys = best.prior.dictionary.degree, set(best.theta.keys)
        library = (key for key in best.library if key in keys or not isinstance(key, Weight) or degree(key.term) <= 1)
        best = replace(best, library=tuple(library))
    return replace(within_limits(with_higher_penalty(best)), polynomial=builder.base)


def _open(candidate: Candidate) -> list[int]:
    """List the equations to search: all free ones, or in a complete fit those with a series or with listed terms."""
    free, prior = _free(candidate), candidate.prior
    if not candidate.complete or not free:
        return free
    return sorted({i for i in series_like(candidate) if i in free} | {i for i in free if i in prior.allowed})


def _free(candidate: Candidate) -> list[int]:
    """List the equations that may hold terms with unknown constants."""
    prior, any_term = candidate.prior, not candidate.task.spec.own_dictionary
    patterns = prior.patterns if is_monomial(candidate.task.dictionary) else {}
    return [i for i in range(prior.states) if patterns.get(i) or (any_term and i not in prior.allowed)]


def _atoms(laws: Laws) -> int:
    return len({atom for law in laws.values() for atom in law.atoms})


class _Search:
    """The rounds of the search. `best` is the best model so far, and `compared` lists all that were compared."""

    def __init__(self, builder: CandidateBuilder) -> None:
        self.builder, self.best, self.trace = builder, builder.base, builder.base.problem.trace
        self.compared: list[Candidate] = []

    def improved(self) -> bool:
        """Run one round of proposing and fitting, and say whether another round may improve the model."""
        before = self.best
        laws = laws_of(before)
        thorough = not before.noisy
        every = thorough and before is not self.builder.base
        equations = _free(before) if every else _open(before)
        with self.trace.stage("", share=0.75):
            shortlists = proposals(before, laws, equations, thorough=thorough)
        if not any(
            law.atoms for shortlist in shortlists.values() for law in shortlist if law.score < shortlist[0].score + NEAR
        ):
            self.trace.note("terms beyond polynomials", "none fit")
            return False
        trial = self._fitted(joined(laws, {i: shortlist[0] for i, shortlist in shortlists.items()}), None)
        if trial.noisy or before.noisy or not before.problem.data.measured.all():
            trial = self._compared(trial, shortlists)
        trial = self._simplified(trial).noted()
        self.trace.note("terms proposed", "; ".join(spelled(trial)))
        self.compared += [before, trial]
        if not trial.problem.prior.form_penalty > self.builder.base.problem.prior.form_penalty or not likelier(
            trial, before
        ):
            return False
        self.best = trial
        # Where a state is missing, functions of time mimic it, and each round would add more of them.
        mimics = trial.problem.prior.dictionary.timed and trial.likelihood.relative_error(trial.fit) > MIMICKED
        return not trial.fit.exact and not trial.noisy and not mimics

    def _fitted(self, laws: Laws, start: Fit | None) -> Candidate:
        """Fit these laws by maximum likelihood, and select their terms again if only noise is left."""
        found = self.builder.posed(laws, start or self.best.fit)
        fit = optimise(found.likelihood, found.fit if start else _restarted(found))
        found = replace(found, fit=fit)
        if np.isfinite(fit.score) and (fit.exact or found.noisy):
            found = replace(found, fit=select(found.likelihood, fit, found.library))
        kept = laws_of(found)
        return (
            self._fitted(kept, found.fit) if _atoms(kept) < _atoms(laws) else found
        )  # refitted so that dropped atoms are not penalised

    def _compared(self, best: Candidate, shortlists: dict[int, list[Law]]) -> Candidate:
        """Try each equation's runners-up by likelihood, and its shortest law too, since the weak form blurs jumps."""
        for i, shortlist in shortlists.items():
            others = [law for law in shortlist[1:] if law.score < shortlist[0].score + NEAR][:RUNNERS_UP]
            shortest = min(shortlist, key=lambda law: law.size if law.atoms else np.inf)
            for law in others + [shortest] * all(shortest is not law for law in (shortlist[0], *others)):
                if self.trace.exhausted:
                    return best
                trial = self._fitted(joined(laws_of(best), {i: law}), best.fit if best.noisy else None)
                self.compared += [best, trial]
                best = trial if likelier(trial, best) else best
        return best

    def _simplified(self, found: Candidate) -> Candidate:
        """Round constants, or share them between equations, for as long as the penalised likelihood improves."""
        refused: set[str] = set()
        while np.isfinite(found.fit.score) and not self.trace.exhausted and found.theta.free_constants:
            laws, wide = laws_of(found), subsets_of(found.likelihood, found.fit)
            constants = {k: value for law in laws.values() for k, value in law.constants.items()}
            spread = wide.spread(found.theta)[found.theta.is_constant] * found.residuals.memory**0.5
            spread = spread[[k - len(found.theta.constants) for k in constants]]
            atoms = [atom for law in laws.values() for atom in law.atoms]
            for distance, change in simplifications(atoms, constants, spread)[:6]:
                # Each change renumbers the constants, so a rejected change is remembered by form and rough value.
                name = str([(skeleton(node), f"{constants[k]:.2g}") for node in change for k in node.constants])
                if distance < (4 if found.noisy else 30) and name not in refused:
                    changed = _changed(found, laws, change, constants)
                    trial = changed and self._fitted(changed, found.fit)
                    if trial and likelier(trial, found):
                        found = trial
                        break
                    refused.add(name)
            else:
                break
        return found


def _changed(found: Candidate, laws: Laws, change: Change, constants: dict[int, float]) -> dict[int, Law] | None:
    """Apply `change` to the laws and refit their weights. Return None if it brings a pole or a forbidden term."""
    dictionary, data = found.problem.prior.dictionary, found.problem.data
    evaluator = Evaluator(dictionary, data.at(found.fit.states)[:: len(data.values) // 500 + 1])
    changed = dict(laws)
    for i, law in laws.items():
        other = Law.of([replaced(term, change, dictionary) for term in law.terms], constants)
        if other.terms != law.terms:
            if not all(found.prior.permits_product(i, *term) for term in other.terms):
                return None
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


def _restarted(found: Candidate) -> Fit:
    """Return a start within the noise of the data, with a process variance that matches the new one-step errors."""
    data, fit = found.problem.data, found.fit
    noise = noise_of(data, np.sqrt(fit.variances[0]))
    fit = replace(fit, states=clipped_to_data(data, fit.states, noise))
    linear = found.likelihood.linearized(fit).linear
    process = np.quantile(np.abs(linear.defects[data.steps]) / data.scale, 0.9, axis=0) + np.sqrt(variances.LEAST)
    return replace(fit, variances=np.array([np.maximum(noise, 0.1 * process), process]) ** 2)
