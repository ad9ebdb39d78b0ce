"""Between the public classes and the frozen records inside them, for the packages above `api`."""

from typing import Any

from koopnet.api.generator import Generator
from koopnet.api.model import Model
from koopnet.errors import KoopnetError
from koopnet.fitted.result import Result
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.koopman.reading.network import Trains


def model_of(result: Result) -> Model:
    model = Model.__new__(Model)
    model._result = result
    return model


def result_of(model: Any, use: str = "this takes") -> Result:
    """A model's record. `use` starts the message for anything else."""
    if not isinstance(model, Model):
        raise KoopnetError(f"{use} a Model, as from koopnet.fit, not {type(model).__name__}")
    return model._result


def generator_of(source: Any, use: str = "this takes") -> Generator:
    """A generator, or that of a model."""
    if not isinstance(source, Generator | Model):
        raise KoopnetError(f"{use} a Generator or a fitted Model, not {type(source).__name__}")
    return source.generator if isinstance(source, Model) else source


def estimate_of(source: Any, use: str = "this takes") -> Estimate:
    """The record of a generator, or of a model's generator."""
    return generator_of(source, use)._estimate


def trains_of(generator: Generator) -> Trains:
    """Both trains and the centre, with every mode. The generator keeps them."""
    return generator._whole._trains
