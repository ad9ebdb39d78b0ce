"""Simplifications of a law: setting a constant to a round value, or equal to another constant."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from koopnet.dictionary.expressions import (
    ZERO,
    Expression,
    call,
    constant,
    number,
    power,
    total,
    variable,
    whole_exponent,
)
from koopnet.dictionary.product import Dictionary
from koopnet.identify.nonlinear.law import Constants, Law, Product

# A change replaces nodes by others. A simplification adds how far it moves the constants, in standard errors.
Change = Mapping[Expression, Expression]
Simplification = tuple[float, Change]
# Constants that agree to this relative tolerance count as equal, whatever their standard errors.
INDISTINCT = 1e-6
# A phase with a larger standard error is not rounded: its argument is far from zero, so the frequency can absorb it.
LOOSE_PHASE = 0.1


def _roles(atoms: Iterable[Expression]) -> dict[int, tuple[str, Expression]]:
    """Return each constant's role (base, exponent, phase, ...) and the node that contains it."""
    roles: dict[int, tuple[str, Expression]] = {}
    for atom in atoms:
        for node in atom.nodes():
            for place, part in enumerate(node.parts):
                if part.kind == "constant":
                    roles[part.index] = ("base", "exponent")[place] if node.kind == "power" else node.kind, node
            if node.kind == "sin" and node.parts[0].kind == "sum":
                roles |= {part.index: ("phase", node) for part in node.parts[0].parts if part.kind == "constant"}
    return roles


def lettered(atom: Expression, taken: Sequence[str]) -> dict[int, str]:
    """Name each of the atom's constants by convention (K, n, phi, omega, ...), avoiding names that are `taken`."""
    offset = "K" if atom.kind == "power" and not atom.has("exp") else "c"
    usual = {"base": "K", "exponent": "n", "phase": "phi", "product": "omega" if atom.has("time") else "a"}
    letters: dict[int, str] = {}
    for k, (role, _) in _roles([atom]).items():
        names = (f"{usual.get(role, offset)}{count if count > 1 else ''}" for count in itertools.count(1))
        letters[k] = next(name for name in names if name not in taken and name not in letters.values())
    return letters


def simplifications(atoms: Sequence[Expression], constants: Constants, spread: np.ndarray) -> list[Simplification]:
    """List the simplifications, most plausible first. `spread` is a square root of the constants' covariance."""
    rows, roles = dict(zip(constants, spread, strict=True)), _roles(atoms)
    angles = {k for atom in atoms if atom.kind in ("sin", "cos") and not atom.has("time") for k in atom.constants}
    found: list[Simplification] = []
    for k, value in constants.items():
        error = float(np.linalg.norm(rows[k])) + 1e-300
        error += INDISTINCT * (1.0 if roles[k][0] == "phase" else abs(value))
        # A factor of 1 is natural for an angle. Elsewhere it depends on the units, so it needs a precise estimate.
        unit = k in angles or error < 0.003 * abs(value)
        if roles[k][0] == "phase" and error > LOOSE_PHASE:
            continue
        found += [(abs(value - target) / error, change) for target, change in _round(k, value, *roles[k], unit)]
        for other, own in constants.items():
            if other < k and roles[other][0] == roles[k][0] and skeleton(roles[other][1]) == skeleton(roles[k][1]):
                gap = math.remainder(value - own, math.pi) if roles[k][0] == "phase" else value - own
                error = float(np.linalg.norm(rows[k] - rows[other])) + INDISTINCT * abs(value) + 1e-300
                found.append((abs(gap) / error, {constant(k): constant(other)}))
    return sorted(found, key=lambda each: each[0] - 2 * (ZERO in each[1].values()))


def skeleton(node: Expression) -> Expression:
    """Return the expression with all constants made alike, so that expressions of one form compare equal."""
    return node.mapped(lambda part: constant(0) if part.kind == "constant" else part)


def _round(k: int, value: float, role: str, parent: Expression, unit: bool) -> Iterator[tuple[float, Change]]:
    if role == "phase":
        quarter = round(value / (math.pi / 2))
        rest = total(*(part for part in parent.parts[0].parts if part != constant(k)))
        yield quarter * math.pi / 2, {parent: call("cos" if quarter % 2 else "sin", rest)}
        return
    targets = {"sum": {0.0}, "product": {0.0, math.copysign(unit, value)}, "base": set()}.get(role)
    for target in sorted({float(round(value)), math.copysign(0.5, value)} if targets is None else targets):
        yield target, {constant(k): number(target)}


def tidied(law: Law) -> Law:
    """Normalise the signs inside odd and even functions, and reduce phases modulo π. The weights must be refitted."""
    constants = dict(law.constants)
    for atom in law.atoms:
        shared = any(atom.constants & other.constants for other in law.atoms if other != atom)
        if atom.kind in ("sin", "cos", "tanh", "cosh") and atom.constants and not shared:
            summands = atom.parts[0].parts if atom.parts[0].kind == "sum" else atom.parts
            if all(len(summand.constants) == 1 for summand in summands) and constants[min(summands[0].constants)] < 0:
                constants |= {k: -constants[k] for k in atom.constants}
            if atom.kind in ("sin", "cos"):
                constants |= {
                    s.index: math.remainder(constants[s.index], math.pi) for s in summands if s.kind == "constant"
                }
    return Law(law.terms, constants)


def replaced(term: Product, change: Change, dictionary: Dictionary) -> Product:
    """Apply `change` to a term, drop the factors that became numbers, and collect integer powers."""
    powers = Counter({variable(v): exponent for v, exponent in term[0]})
    for atom in term[1]:
        atom = atom.mapped(lambda node: change.get(node, node)) if change else atom
        exponent = whole_exponent(atom) if atom.kind == "power" else None
        if atom.has("variable", "time"):
            powers.update({atom: 1} if exponent is None else {atom.parts[0]: exponent})
    plain = {base: n for base, n in powers.items() if base.kind == "variable" and 0 < n < dictionary.shape[base.index]}
    atoms = (power(base, number(n)) for base, n in powers.items() if n and base not in plain)
    return tuple(sorted((base.index, n) for base, n in plain.items())), tuple(sorted(atoms))
