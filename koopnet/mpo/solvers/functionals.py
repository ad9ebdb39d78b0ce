"""The quantity that a user adds up along a path: jumps, currents, a time integral, or the entropy production."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from koopnet.checks import finite_number
from koopnet.dictionary.expressions import ZERO
from koopnet.errors import KoopnetError, listing
from koopnet.mpo.lattice.operators import formula
from koopnet.mpo.lattice.systems import Diffusion, Functional, System


def functional_of(
    system: System, jumps: Any = None, integrand: Any = None, currents: Any = None, entropy: bool = False
) -> Functional:
    own = ZERO if integrand is None else formula(integrand, system.sites, "integrand")
    if isinstance(system, Diffusion):
        if jumps is not None:
            raise KoopnetError('a diffusion has no jumps. Its currents are written as currents={"x": "y", "y": "-x"}.')
        if not isinstance(currents := currents or {}, Mapping) or not set(currents) <= set(system.sites):
            raise KoopnetError(f"currents must be {{variable: formula}}, and the variables are {listing(system.names)}")
        fields = {system.sites.index(name): formula(text, system.sites, "currents") for name, text in currents.items()}
        return Functional(own, fields, entropy=entropy)
    process, counted = system.process, []
    if isinstance(jumps, str) and jumps == "all":
        counted, jumps = [(jump.change, dict[int, int](), 1.0) for jump in process.jumps], None
    if not isinstance(jumps := jumps or [], list | tuple) or not all(
        isinstance(j, tuple | list) and len(j) == 2 for j in jumps
    ):
        raise KoopnetError(
            f'jumps must be "all", or pairs of a change and its weight such as [({{"{system.names[0]}": 1}}, 1)]'
        )
    for given, weight in jumps:
        change, origins = process.change(given)
        if change not in system.jumps:
            raise KoopnetError(f"the process has no jump {given}. A jump is named by all that it changes.")
        counted.append((change, origins, finite_number(weight, f"the weight of {given}")))
    if currents is not None:
        change, origins = process.change(currents)
        back = tuple((site, -step) for site, step in change)
        if change not in system.jumps and back not in system.jumps:
            raise KoopnetError(f"the process has no jump {currents}. A jump is named by all that it changes.")
        ends = {site: level + dict(change).get(site, 0) for site, level in origins.items()}
        counted += [(change, origins, 1.0), (back, ends, -1.0)]
    return Functional(own, jumps=tuple(counted), entropy=entropy)


def check_walls(system: System, of: Functional) -> None:
    """A tilted current changes the condition at a reflecting wall, which the finite differences do not follow."""
    if isinstance(system, Diffusion):
        walled = np.isfinite(system.walls[system.order]).any(axis=1)
        if names := [name for i, name in enumerate(system.sites) if walled[i] and (of.entropy or i in of.currents)]:
            raise KoopnetError(
                f"a current cannot be tilted, nor the generator symmetrised, with bounds on {listing(names)}"
            )
