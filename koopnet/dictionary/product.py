"""The dictionary ψ(x) = ψ₁(x₁) ⊗ … ⊗ ψ_d(x_d)."""

import copy
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from koopnet.checks import finite_number, points
from koopnet.dictionary.bases import Basis
from koopnet.dictionary.expressions import Expression
from koopnet.dictionary.formulas import time_name
from koopnet.dictionary.notation import EXACT
from koopnet.dictionary.terms import ATOM, Equations, Spelling, Term, divisors, terms_of_degree
from koopnet.drawing.chain import dictionary_scene, drawing_width
from koopnet.drawing.showing import show
from koopnet.errors import KoopnetError, listing
from koopnet.tensors import quimb
from koopnet.terminal import printed

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState

    from koopnet.dictionary.data_tensor import DataTensor


class Dictionary:
    """All products of one basis function for each variable.

    Args:
        bases: one basis for every variable, or a list or dict of one each.
        names: the variables.
    """

    # Further factors of a model's terms, which are no part of the tensor product.
    atoms: tuple[Expression, ...] = ()

    def __init__(self, bases: "DictionaryLike", names: Sequence[str]) -> None:
        self.names = checked_names(names)
        self.bases = _one_each(bases, self.names)
        self._spelling = Spelling(self.names, self.bases)

    __str__ = printed

    def __repr__(self) -> str:
        same = len(set(self.bases)) == 1
        return f"Dictionary({self.bases[0] if same else list(self.bases)}, names={list(self.names)})"

    def __eq__(self, other: object) -> bool:
        own = self.names, self.bases, self.atoms
        return isinstance(other, Dictionary) and own == (other.names, other.bases, other.atoms)

    def __hash__(self) -> int:
        return hash((self.names, self.bases))

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each variable's basis."""
        return tuple(map(len, self.bases))

    @property
    def size(self) -> int:
        """The number of terms, as a Python integer that cannot overflow."""
        return math.prod(self.shape)

    def index(self, term: str) -> int:
        """Where a term stands in dense forms, which follow `np.kron`."""
        position = 0
        for size, digit in zip(self.shape, self.digits(self.parse(term)), strict=True):
            position = position * size + digit
        return position

    def mps(self, x: ArrayLike) -> "MatrixProductState":
        """ψ(x) at one point, as a product state with indices k0, k1, …"""
        point, _ = points(x, self.names)
        if len(point) != 1:
            raise KoopnetError(f"mps takes one point, not {len(point)}; data_tensor takes many")
        return quimb().MPS_product_state([factor[:, 0] for factor in self.factors(point)])

    def data_tensor(self, x: ArrayLike) -> "DataTensor":
        """Ψ(X): one (n, m) tensor for each variable, all sharing the open snapshot index "j".

        Its `to_mps()` is the same tensor as an MPS. Put it first when you join it with another network.
        """
        from koopnet.dictionary.data_tensor import DataTensor, check_open_index

        check_open_index()
        factors = self.factors(points(x, self.names)[0])
        return DataTensor([quimb().Tensor(f, (f"k{i}", "j"), [f"I{i}", "PSI"]) for i, f in enumerate(factors)])

    def draw(self, *, ax: Any = None) -> Any:
        """Draw ψ(x) as a network; returns the matplotlib Axes."""
        return show(dictionary_scene(self.names, self.shape, list(map(str, self.bases)), drawing_width(ax)), ax)

    # The rest works on `Term` tuples, for the library's own use.

    def with_atoms(self, atoms: Iterable[Expression]) -> "Dictionary":
        other = copy.copy(self)
        other.atoms = tuple(atoms)
        return other

    @property
    def timed(self) -> bool:
        """Whether an atom depends on time. Points then have the time as a last column, after the inputs."""
        return any(atom.has("time") for atom in self.atoms)

    @property
    def time_name(self) -> str:
        return time_name(self.names)

    def split(self, term: Term) -> tuple[Term, list[Expression]]:
        """The term's factors from the bases, and its atoms."""
        return tuple(f for f in term if f[0] != ATOM), [self.atoms[index] for v, index in term if v == ATOM]

    def variables(self, term: Term) -> set[int]:
        """The variables that a term depends on."""
        return {each for v, index in term for each in (self.atoms[index].variables if v == ATOM else (v,))}

    def parse(self, text: str) -> Term:
        return self._spelling.read(text)

    def label(self, term: Term, constants: Sequence[str] = ()) -> str:
        """The term's spelling, with the numbers in it exact. `constants` names the unknowns in its atoms."""
        if term and term[-1][0] == ATOM:
            return str(EXACT.term(self, term, constants))
        return self._spelling.write(term)

    def digits(self, term: Term) -> list[int]:
        """The term's index in each variable's basis."""
        digits = [0] * len(self.names)
        for variable, index in term:
            digits[variable] = index
        return digits

    def degree(self, term: Term) -> int:
        return sum(1 if v >= ATOM else self.bases[v].functions[index].degree for v, index in term)

    def ordered(self, terms: Iterable[Term]) -> list[Term]:
        """The distinct terms by degree, then as one writes them: x², xy, y²."""
        return sorted(set(terms), key=lambda t: (self.degree(t), [(v, -self.degree(((v, i),)), i) for v, i in t]))

    def closure(self, terms: Iterable[Term]) -> list[Term]:
        """The terms with their divisors: a set whose span does not change when variables are shifted."""
        return self.ordered(divisor for term in terms for divisor in divisors(term, self.bases))

    def up_to(self, degree: int, variables: Iterable[int] | None = None) -> list[Term]:
        """Every term of total degree at most `degree`."""
        chosen = range(len(self.names)) if variables is None else list(variables)
        top = min(degree, sum(max(f.degree for f in self.bases[v].functions) for v in chosen))
        return self.ordered(t for k in range(top + 1) for t in terms_of_degree(k, self.bases, chosen))

    @property
    def top_degree(self) -> int:
        return sum(max(function.degree for function in basis.functions) for basis in self.bases)

    def count(self, degree: int, variables: Iterable[int] | None = None) -> int:
        """len(self.up_to(degree)), without listing them."""
        if variables is None and degree >= self.top_degree:
            return self.size
        counts = np.ones(1, dtype=object)
        for basis in self.bases if variables is None else [self.bases[v] for v in variables]:
            own = np.bincount([function.degree for function in basis.functions])[: degree + 1]
            counts = np.convolve(counts, own.astype(object))[: degree + 1]
        return int(counts.sum())

    def state_term(self, variable: int) -> Term | None:
        index = self.bases[variable].state_index
        return None if index is None else ((variable, index),)

    def variable(self, name: str) -> int:
        if name not in self.names:
            raise KoopnetError(f"{name!r} is not a variable. The variables are {listing(self.names, 12)}.")
        return self.names.index(name)

    def parse_equations(self, equations: Equations, what: str = "equations") -> dict[tuple[int, Term], float]:
        """{name: {term: weight}} as {(variable, term): weight}."""
        if not isinstance(equations, Mapping) or not all(isinstance(row, Mapping) for row in equations.values()):
            raise KoopnetError(f'{what} must look like {{"x1": {{"x1*x2": -0.12}}}}')
        parsed: dict[tuple[int, Term], float] = {}
        for name, row in equations.items():
            for text, weight in row.items():
                key = (self.variable(name), self.parse(text))
                parsed[key] = parsed.get(key, 0.0) + finite_number(weight, f"the weight of {text!r} in {name!r}")
        return parsed

    def factors(self, x: np.ndarray) -> list[np.ndarray]:
        """ψ_i(x_i) for each variable, shape (n_i, m), from x of shape (m, d)."""
        with np.errstate(all="ignore"):
            return [self.finite(i, basis(x[:, i]), x[:, i]) for i, basis in enumerate(self.bases)]

    def finite(self, variable: int, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The values of a variable's basis at x, refused where they are not numbers."""
        if not np.isfinite(values).all():
            index, row = np.argwhere(~np.isfinite(values))[0]
            raise KoopnetError(
                f"{self.label(((variable, index),))} is not finite at {self.names[variable]} = {x[row]:.6g}. "
                "Use a basis that is defined over all the data, or rescale the variable."
            )
        return values

    def evaluate(self, terms: Sequence[Term], x: np.ndarray) -> np.ndarray:
        """The terms' values, shape (len(terms), m)."""
        atoms = {ATOM: np.array([atom(x) for atom in self.atoms])}
        return products(terms, dict(enumerate(self.factors(x))) | atoms)

    def placed(self, x: np.ndarray) -> "Dictionary":
        """This dictionary with its counted Gaussians spread over the data x."""
        ranges = zip(self.bases, np.nanmin(x, axis=0), np.nanmax(x, axis=0), strict=True)
        return Dictionary([basis.placed(low, high) for basis, low, high in ranges], self.names)


DictionaryLike = Basis | Sequence[Basis] | Mapping[str, Basis] | Dictionary


def products(terms: Sequence[Term], factors: Sequence[np.ndarray] | Mapping[int, np.ndarray]) -> np.ndarray:
    """Multiply out terms from each variable's (n_i, m) values, whose first row is 1."""
    values = np.ones((len(terms), factors[0].shape[1]))
    for row, term in zip(values, terms, strict=True):
        for variable, index in term:
            row *= factors[variable][index]
    return values


def checked_names(names: Iterable[str]) -> tuple[str, ...]:
    """Variable names that are distinct, non-empty text."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise KoopnetError(f"names must be a list with one name for each variable, not {names!r}")
    listed = tuple(names)
    if not listed or not all(isinstance(name, str) and name.strip() for name in listed):
        raise KoopnetError(f"each variable needs a name that is non-empty text, but the names are {listed!r}")
    if repeated := [name for name, count in Counter(listed).items() if count > 1]:
        raise KoopnetError(f"more than one variable is named {listing(map(repr, repeated))}. Names must differ.")
    return tuple(map(str, listed))


def _one_each(bases: DictionaryLike, names: tuple[str, ...]) -> tuple[Basis, ...]:
    if isinstance(bases, Dictionary):
        bases = dict(zip(bases.names, bases.bases, strict=True)) if set(bases.names) == set(names) else bases.bases
    if isinstance(bases, Basis):
        return (bases,) * len(names)
    if isinstance(bases, Mapping):
        if set(bases) != set(names):
            raise KoopnetError(
                f"the dictionary has bases for {listing(bases)}, but the variables are {listing(names)}. "
                "Give one basis for each."
            )
        bases = [bases[name] for name in names]
    if not isinstance(bases, Sequence) or not all(isinstance(basis, Basis) for basis in bases):
        raise KoopnetError(f"dictionary must be a basis such as Monomials(2), or a list or dict of them, not {bases!r}")
    if len(bases) != len(names):
        raise KoopnetError(f"the dictionary has {len(bases)} bases for {len(names)} variables ({listing(names)})")
    return tuple(bases)
