"""How the variance of a sensor's noise depends on the signal."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Growth:
    """A variance in proportion to ((|signal| + floor) / level) ** power: 1 for counts, and 2 for relative noise."""

    power: int = 0
    floor: float = 0.0
    level: float = 1.0

    def __call__(self, signal: np.ndarray) -> np.ndarray:
        return ((np.abs(signal) + self.floor) / self.level) ** self.power

    def __str__(self) -> str:
        return ("constant", "as of counts", "relative")[self.power]
