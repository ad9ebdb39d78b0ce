"""What every stage of a fit works on."""

from dataclasses import dataclass, field

from koopnet.statespace.data.observations import Observations
from koopnet.statespace.model.parameters import SensorWeight
from koopnet.statespace.model.prior import Prior
from koopnet.statespace.steps.interface import Step
from koopnet.statespace.trace import Trace


@dataclass(frozen=True, eq=False)
class Problem:
    """The data, the kind of dynamics, and the candidates up to total degree `top_degree`.

    `feedthrough` holds first estimates of the multiples of the inputs that the sensors add, if the data show any.
    """

    data: Observations
    step: Step
    prior: Prior
    top_degree: int
    trace: Trace = field(default_factory=Trace)
    feedthrough: dict[SensorWeight, float] = field(default_factory=dict)
