"""What every stage of a fit works on."""

from dataclasses import dataclass, field

from koopnet.statespace.data.observations import Observations
from koopnet.statespace.model.flow_step import Step
from koopnet.statespace.model.parameters import Entries
from koopnet.statespace.model.prior import Prior
from koopnet.statespace.trace import Trace


@dataclass(frozen=True, eq=False)
class Problem:
    """The data, the kind of dynamics, and the candidates up to total degree `top_degree`.

    `sensors` are first estimates of any direct feedthrough.
    """

    data: Observations
    step: Step
    prior: Prior
    top_degree: int
    trace: Trace = field(default_factory=Trace)
    choose_interpolation: bool = False
    sensors: Entries = field(default_factory=dict)
