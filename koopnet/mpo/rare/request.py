"""A model checked to be a diffusion that can be solved, and its landscape."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from koopnet.api.records import result_of
from koopnet.dictionary.bases import Basis
from koopnet.dictionary.expressions import Expression
from koopnet.dictionary.notation import PLAIN
from koopnet.dictionary.product import Dictionary
from koopnet.dynamics.field import Field
from koopnet.dynamics.separable import separable
from koopnet.errors import KoopnetError, listing, warn
from koopnet.fitted.result import Result
from koopnet.mpo.rare.axes import walls_of
from koopnet.mpo.rare.landscape import Landscape, landscape, site_order
from koopnet.mpo.rare.potential import potential_of


def diffusion_of(model: Any, bounds: Any) -> tuple[Result, np.ndarray]:
    """The model's record, and its walls (d, 2)."""
    result = result_of(model, "this solves a JumpProcess or")
    if result.field.step:
        raise KoopnetError("this solves a random process in continuous time, and this model is a map")
    if not any((result.diffusion or {}).values()):
        raise KoopnetError("this model has no noise. Fit with stochastic=True, or write it with diffusion=.")
    if result.field.inputs:
        raise KoopnetError(
            f"this model depends on the inputs {listing(result.field.input_names)}, so it has no one stationary state. "
            "Write its equations with their values put in."
        )
    if result.field.timed:
        raise KoopnetError("these equations depend on time, so they have no stationary state")
    result = _without_atoms(result) if result.field.dictionary.atoms else result
    return result, walls_of(bounds, result.field.names, result.field.angles(result.diffusion))


def _without_atoms(result: Result) -> Result:
    """The same process, with functions of one variable in its bases in place of the atoms."""
    field = result.field

    def refuse(node: Expression) -> NoReturn:
        raise KoopnetError(
            f"the equations hold {PLAIN.formula(node, field.names)}, which is no sum of products of functions of one "
            "variable, as a tensor train needs. model.simulate(paths=) draws random paths."
        )

    if result.errors is not None:
        warn("the errors of this fit are left out of the solver's, because its terms had to be multiplied out")
    parts = separable(field, result.diffusion, refuse)
    dictionary = Dictionary([Basis(functions, "its terms") for functions in parts.functions], field.names)
    drift = {(row[0], term): weight for (row, term), weight in parts.weights.items() if len(row) == 1}
    diffusion = {(row[0], row[1], term): weight for (row, term), weight in parts.weights.items() if len(row) == 2}
    return replace(result, field=Field.of(dictionary, field.states, drift), diffusion=diffusion, errors=None)


def origin_of(result: Result, walls: np.ndarray) -> np.ndarray:
    """A point at which the equations hold: the mean of the data if there were any, and within the walls."""
    origin = np.zeros(len(walls)) if result.estimate is None else np.array(result.estimate.standard.shift)
    closed = np.isfinite(walls).all(axis=1)
    origin[closed] = walls[closed].mean(axis=1)
    return np.clip(origin, *walls.T)


def landscape_of(
    result: Result, walls: np.ndarray, sets: Sequence[np.ndarray] = (), driven: Sequence[int] = ()
) -> Landscape:
    """Raises `IrreversibleError` if there is no potential. With a site order as `driven`, it takes the nearest."""
    potential = potential_of(result, origin_of(result, walls), bool(driven))
    order = list(driven) or site_order(potential)
    return landscape(potential.reordered(order), walls[order], [limits[order] for limits in sets])
