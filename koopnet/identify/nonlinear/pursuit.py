"""Matching pursuit: find the function, constants and multiplier that best explain the residual of a law."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from koopnet.dictionary.expressions import Expression
from koopnet.dictionary.terms import Term
from koopnet.identify.nonlinear.law import Law, Product
from koopnet.identify.nonlinear.regression import WeakRegression
from koopnet.identify.nonlinear.shapes import Shape
from koopnet.identify.nonlinear.weak_form import WeakForm


class Grid:
    """Every shape at every starting value, with functions of time last. `numbering` gives new constants an index."""

    def __init__(self, shapes: Sequence[Shape], form: WeakForm, first: int) -> None:
        self.members = [(shape, k) for shape in shapes for k in range(shape.starts.shape[1])]
        values = np.concatenate([shape.values(form.points) for shape in shapes])
        sizes = np.abs(values).max(axis=1, keepdims=True)
        self._values = np.ascontiguousarray(np.where(np.isfinite(sizes) & (sizes > 0), values / sizes, 0.0).T)
        timeless = sum(shape.starts.shape[1] for shape in shapes if not shape.atoms[0].has("time"))
        self._timeless, self._quadrature = np.ascontiguousarray(self._values[:, :timeless]), form.quadrature
        self.families = np.unique([shape.family for shape, _ in self.members], return_inverse=True)[1]
        self.numbering = itertools.count(first)

    def columns(self, multiplier: np.ndarray, *, timed: bool) -> np.ndarray:
        """Return the weak-form column of each member times `multiplier`, with functions of time only if `timed`."""
        return (self._quadrature * multiplier).tocsr() @ (self._values if timed else self._timeless)

    def instance(self, member: int) -> tuple[tuple[Expression, ...], dict[int, float]]:
        """Return the member's atoms with newly numbered constants, and the starting values of those constants."""
        shape, start = self.members[member]
        fresh = [next(self.numbering) for _ in shape.starts]
        constants = dict(zip(fresh, shape.starts[:, start].tolist(), strict=True))
        return tuple(atom.renumbered(fresh) for atom in shape.atoms), constants


class Scanner:
    """Scores all of a grid's members at once, for one equation."""

    def __init__(self, equation: WeakRegression, grid: Grid) -> None:
        self.equation, self.grid = equation, grid
        self._blocks: dict[Term, np.ndarray] = {}
        inside = {shape: equation.penalties.inside(shape.atoms, equation.values) for shape in dict(grid.members)}
        self._inside = np.array([inside[shape] for shape, _ in grid.members])

    def _block(self, term: Product, law: Law) -> np.ndarray:
        """Return the columns of all members times `term`. The many functions of time multiply one factor at most."""
        if not term[1] and term[0] in self._blocks:
            return self._blocks[term[0]]
        equation, factors = self.equation, sum(power for _, power in term[0]) + len(term[1])
        values = equation.evaluator.plain(term, law.constants)
        block = equation.rows.rotated(self.grid.columns(values, timed=factors <= 1))
        equation.trace.spend(
            block.shape[1] * (len(values) + len(block) ** 2 / 15 * (equation.rows.rotation is not None))
        )
        return block if term[1] else self._blocks.setdefault(term[0], block)

    def additions(
        self, law: Law, contexts: Sequence[tuple[Law, int]], family: int | None = None
    ) -> Iterator[tuple[int, Law]]:
        """Yield (family, law) for each context plus one new term, from its `count` best families or from `family`.

        A context is a base law and a count. The new term is a grid member times a monomial or a term of `law`.
        """
        equation, grid = self.equation, self.grid
        multipliers: list[Product] = [(term, ()) for term in equation.multipliers]
        multipliers += [term for term in law.terms if term not in multipliers and family is None]
        blocks = [self._block(term, law) for term in multipliers]
        places = [np.arange(block.shape[1]) for block in blocks]
        if family is not None:
            places = [own[grid.families[own] == family] for own in places]
            blocks = [np.hstack([block[:, own] for block, own in zip(blocks, places, strict=True)])]
        members, owners = np.concatenate(places), np.repeat(np.arange(len(places)), list(map(len, places)))
        totals = (
            np.array([equation.penalties.term(term, equation.values) for term in multipliers])[owners]
            + self._inside[members]
        )
        kinds = 2 * grid.families[members] + ((owners > 0) & (family is None))  # a bare member gets its own trial
        for (context, count), misfits in zip(
            contexts, self._misfits([own for own, _ in contexts], blocks), strict=True
        ):
            order = np.argsort(equation.values * np.log(misfits + equation.floor) + totals)
            for column in order[np.sort(np.unique(kinds[order], return_index=True)[1])[:count]]:
                (monomial, own), (atoms, constants) = multipliers[owners[column]], grid.instance(members[column])
                terms = [*context.terms, (monomial, own + atoms)]
                yield (
                    int(grid.families[members[column]]),
                    Law.of(terms, {**law.constants, **context.constants, **constants}),
                )

    def _misfits(self, contexts: Sequence[Law], blocks: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield each context's misfit after adding each column, with all else refitted to first order."""
        equation = self.equation
        spans = [equation.span(context) for context in contexts]
        stacked = np.vstack([np.vstack([residual, basis.T]) for basis, residual in spans]) * equation.weighting
        products = np.hstack([stacked @ block for block in blocks])
        norms = np.concatenate([np.einsum("r,rc,rc->c", equation.precision, block, block) for block in blocks])
        equation.trace.spend(len(norms) * (stacked.size / 20 + len(equation.target) / 2 + 100 * len(contexts)))
        parts = np.split(products, np.cumsum([1 + basis.shape[1] for basis, _ in spans])[:-1])
        for (_, residual), part in zip(spans, parts, strict=True):
            rest = norms - np.einsum("kc,kc->c", part[1:], part[1:])
            gains = np.where(rest > 1e-14 * norms, part[0] ** 2 / (rest + 1e-14 * norms + 1e-300), 0.0)
            yield np.maximum(residual @ residual - gains, 0.02 * gains)  # the grid is too coarse to predict more
