"""The search for one equation's law: a best-first search that keeps the best few laws and extends each in turn."""

import math
from collections.abc import Iterable, Sequence

from koopnet.dictionary.expressions import Expression
from koopnet.dictionary.product import Dictionary
from koopnet.identify.nonlinear import moves
from koopnet.identify.nonlinear.law import Law
from koopnet.identify.nonlinear.pursuit import Grid, Scanner
from koopnet.identify.nonlinear.regression import SYSTEMATIC, WeakRegression
from koopnet.identify.nonlinear.simplify import Change, replaced, simplifications, skeleton, tidied

# For each pass: the most weights and constants in a law, the effective sample size under a systematic misfit, and the
# fraction of the remaining work. A small law cannot grow into a series, so its terms may pass a weaker test.
SIZES = ((9, 3 * SYSTEMATIC, 0.4), (14, 2 * SYSTEMATIC, 0.6), (30, SYSTEMATIC, 1.0))
# One step tries `TRIED` new terms on each base law, follows up `PURSUED` families, and refines `FINISHED` trials.
TRIED, PURSUED, FINISHED = 14, 10, 6
# The most functions of time in a law. More would merely be a Fourier series of the record.
WAVES = 2
# The number of laws that are kept, and of consecutive steps that may fail to lower the best score by `GAIN`.
KEPT_LAWS, PATIENCE, GAIN = 12, 3, 3.0
# A law that leaves the first fraction of the signal's variance unexplained is useless. Below the second, it is close.
HOPELESS, CLOSE = 0.1, 1e-3


def _best(laws: Iterable[Law], count: int | None = None) -> list[Law]:
    return sorted((law for law in laws if math.isfinite(law.score)), key=lambda law: law.score)[:count]


def _form(law: Law) -> tuple[Expression, ...]:
    return tuple(sorted(map(skeleton, law.atoms)))


def _waves(law: Law) -> int:
    return sum(atom.has("time") for atom in law.atoms)


class Explorer:
    """The state of the search for one equation. `shortlist` holds the best law of each form, best first."""

    def __init__(self, equation: WeakRegression, grid: Grid, dictionary: Dictionary) -> None:
        self.equation, self.grid, self.dictionary, self.scanner = equation, grid, dictionary, Scanner(equation, grid)
        self.shortlist: list[Law] = []
        self._first: Law | None = None
        self._expanded: set[tuple[Expression, ...]] = set()

    @property
    def done(self) -> bool:
        """Whether a small law explains the data."""
        return (
            bool(self.shortlist)
            and self.equation.explained(self.shortlist[0])
            and self.shortlist[0].size < SIZES[0][0] - 1
        )

    def run(self, start: Law, *, thorough: bool, measured: bool) -> None:
        """Search from `start` under a rising limit on size, since a long series can mimic any law on smooth data.

        A state that is not `measured` was estimated by the last fit and favours it, so only a much simpler law may win.
        """
        equation = self.equation
        for size, values, share in SIZES:
            equation.limit(size, values if thorough and measured else SYSTEMATIC)
            self._expanded = set()
            laws, self.shortlist = [*self.shortlist[:4], start], []
            self._add(map(self._finished, laws))
            if not self.shortlist:
                continue
            self._first = self._first or self.shortlist[0]
            best, plain = self.shortlist[0], equation.explained(self.shortlist[0]) and not self.shortlist[0].atoms
            if plain and best.size <= 3 and not equation.noisy:
                break
            with equation.trace.stage("", share=share):
                if thorough and not (plain and best.size <= 3):
                    self._search(pursuing=True)
                else:
                    self._expand(best, pursuing=False)
            if equation.explained(self.shortlist[0]) and self.shortlist[0].size < size - 1:
                break
            if equation.trace.exhausted or not (
                self._promising or equation.explained(self.shortlist[0]) or self._close
            ):
                break
        if equation.systematic > SYSTEMATIC and not equation.noisy:
            equation.limit(equation.size, SYSTEMATIC)
            laws, self.shortlist = self.shortlist[:4], []
            self._add(map(self._finished, laws))

    @property
    def _left(self) -> float:
        """The fraction of the signal's variance that the best law leaves unexplained."""
        return self.shortlist[0].misfit / (float(self.equation.target @ self.equation.target) + 1e-300)

    @property
    def _close(self) -> bool:
        return self._left < CLOSE and _waves(self.shortlist[0]) < 2

    @property
    def _promising(self) -> bool:
        """Whether non-polynomial terms have cut the misfit greatly. They do not if a state or an input is missing."""
        assert self._first is not None
        bar = HOPELESS * (1, 0.03, 0)[min(_waves(self.shortlist[0]), 2)]  # functions of time mimic a missing state
        return self._left < bar and self.shortlist[0].misfit < self.equation.fitted(self._first, 0).misfit / 3

    def offer(self, laws: Sequence[Law]) -> None:
        """Try the atoms of other equations' laws in this one, since equations often share a flux or a denominator."""
        best, equation, trials = self.shortlist[0], self.equation, []
        for other in laws:
            fresh = {k: next(self.grid.numbering) for k in other.constants}
            constants = {**best.constants, **{fresh[k]: value for k, value in other.constants.items()}}
            groups = sorted({tuple(atom.renumbered(fresh) for atom in atoms) for _, atoms in other.terms if atoms})
            for own in ((), best.terms):
                law = equation.fitted(Law.of([*own, *(((), atoms) for atoms in groups)], constants), 0)
                trials.append(self._finished(equation.selected(law, held=True)))
        self._add(trials)
        if self.shortlist[0].score < equation.fitted(best).score - GAIN:
            self._search(pursuing=False)

    def _search(self, *, pursuing: bool) -> None:
        equation, idle = self.equation, 0
        while not equation.trace.exhausted:
            before = self.shortlist[0]
            if idle >= (PATIENCE if (self._promising or self._close) and not equation.explained(before) else 1):
                break
            if (law := next((own for own in self.shortlist if _form(own) not in self._expanded), None)) is None:
                break
            self._expanded.add(_form(law))
            self._expand(law, pursuing=pursuing)
            pursuing, idle = False, 0 if self.shortlist[0].score < equation.fitted(before).score - GAIN else idle + 1

    def _expand(self, law: Law, *, pursuing: bool) -> None:
        equation, numbering = self.equation, self.grid.numbering
        contexts = [(own, TRIED) for own in [law, *moves.backgrounds(equation, law)]]
        contexts[2:3] = [
            (own, (1 + pursuing + (not law.atoms)) * TRIED) for own, _ in contexts[2:3]
        ]  # the context with the linear terms gets more trials
        added = self.scanner.additions(law, contexts + [(own, TRIED // 2) for own in moves.gaps(equation, law)])
        near = [*moves.extended(equation, law, law.atoms, 2, numbering), *moves.saturated(equation, law, numbering)]
        trials = _best(equation.fitted(trial, 4) for trial in [*(own for _, own in added), *near])
        # `_finished` prunes the many polynomials that inflate a score, so some trials are chosen by misfit alone.
        closest = sorted(trials[FINISHED:], key=lambda trial: trial.misfit)[: FINISHED // 2]
        self._add(map(self._finished, trials[:FINISHED] + closest))
        if pursuing and not self.done:
            firsts = {
                equation.fitted(own, 4): family
                for family, own in self.scanner.additions(law, contexts[2:4] or contexts)
            }
            leaders = {firsts[trial]: trial for trial in reversed(_best(firsts))}
            pursued = (self._pursued(firsts[trial], trial) for trial in _best(leaders.values(), PURSUED))
            self._add(map(self._finished, _best(pursued, FINISHED)))
        if len((best := self.shortlist[0]).atoms) > 1:
            fewer = (equation.fitted(moves.exchanged(best, atom, (), {}), 5) for atom in best.atoms)
            self._add(map(self._finished, _best(fewer, 2)))

    def _pursued(self, family: int, law: Law) -> Law:
        """Add more terms of one family. In a neural network or a piecewise linear law, one alone may gain little."""
        equation = self.equation
        best, idle = (law := equation.fitted(law, 10)), 0
        while (
            idle < 2
            and 2 * len(law.atoms) < equation.size
            and not equation.explained(law)
            and not equation.trace.exhausted
        ):
            trials = [own for _, own in self.scanner.additions(law, [(law, 1)], family)]
            trials += moves.extended(equation, law, law.atoms[-1:], 1, self.grid.numbering)
            if not (found := _best(equation.fitted(trial, 8) for trial in trials)):
                break
            best, idle = (law, 0) if (law := found[0]).score < best.score else (best, idle + 1)
        return best

    def _changed(self, law: Law, change: Change) -> Law:
        return self.equation.fitted(
            Law.of([replaced(term, change, self.dictionary) for term in law.terms], law.constants)
        )

    def _simplified(self, law: Law) -> Law:
        """Round constants, or make them equal, for as long as that lowers the score."""
        refused: list[Change] = []
        while math.isfinite(law.score):
            near = simplifications(law.atoms, law.constants, law.spread)
            for change in [own for distance, own in near if distance < 4 and own not in refused][:4]:
                if (trial := self._changed(law, change)).score < law.score:
                    law = trial
                    break
                refused.append(change)
            else:
                break
        return law

    def _finished(self, law: Law) -> Law:
        """Fit the law's constants, select its terms and simplify it."""
        equation = self.equation
        law = equation.selected(equation.fitted(tidied(law)))
        if tuple(replaced(term, {}, self.dictionary) for term in law.terms) != law.terms:
            law = self._changed(law, {})
        simpler = self._simplified(law)
        return law if simpler is law else equation.selected(simpler)

    def _add(self, laws: Iterable[Law]) -> None:
        """Merge these laws into the kept ones, and reweight the rows by the residuals of the best."""
        shortlist = _best(
            law for law in [*self.shortlist, *laws] if law.size <= self.equation.size and _waves(law) <= WAVES
        )
        self.shortlist = _best({_form(law): law for law in reversed(shortlist)}.values(), KEPT_LAWS)
        for _ in range(3):
            if not self.shortlist or not self.equation.reweigh(self.shortlist[0]):
                break
            self.shortlist = _best(map(self._finished, self.shortlist[: KEPT_LAWS // 2])) or self.shortlist
