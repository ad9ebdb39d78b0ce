"""The sweep of every alternating algorithm: solve for one core, split off a basis, and pass the rest on."""

from typing import Protocol

import numpy as np

from koopnet.train.chains import Cores


class Update(Protocol):
    """The part of an algorithm that works on one site. It keeps the environments of the other sites."""

    def solved(self, site: int, core: np.ndarray) -> np.ndarray:
        """The best core, given all the others."""

    def split(self, site: int, core: np.ndarray, rightwards: bool) -> tuple[np.ndarray, np.ndarray]:
        """Factor a core (behind, n, ahead) into a basis (behind, n, new) and weights (new, ahead).

        The update also takes the basis into its environments.
        """


def sweep(cores: Cores, update: Update, rightwards: bool = True, solve: bool = True) -> None:
    """Visit each site from one end to the other, and change `cores` in place.

    A core may have a leading axis over several trains that share all other cores. That axis travels with the weights.
    """

    def facing(core: np.ndarray) -> np.ndarray:
        return core if rightwards else core.swapaxes(-3, -1)

    sites = list(range(len(cores)))[:: 1 if rightwards else -1]
    for site, following in zip(sites, [*sites[1:], None], strict=True):
        if solve:
            cores[site] = update.solved(site, cores[site])
        if following is not None:
            basis, weights = update.split(site, facing(cores[site]), rightwards)
            ahead = facing(cores[following])
            joined = weights @ ahead.reshape(*ahead.shape[:-2], -1)
            cores[site], cores[following] = facing(basis), facing(joined.reshape(*joined.shape[:-1], *ahead.shape[-2:]))
