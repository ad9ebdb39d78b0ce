"""`load`, for models, generators and jump processes."""

import os

from koopnet.api.generator import Generator
from koopnet.api.jumps import JumpProcess, jump_process_of
from koopnet.api.model import Model
from koopnet.api.records import model_of
from koopnet.dictionary.product import DictionaryLike
from koopnet.fitted.result import Result
from koopnet.jumps.process import Process
from koopnet.storage.atomic import path_text
from koopnet.storage.own import Supply, supply_from
from koopnet.storage.read import read_record


def load(path: str | os.PathLike[str], *, dictionary: DictionaryLike | None = None) -> Model | Generator | JumpProcess:
    """Read back, bit for bit, the model, generator or jump process that `save` wrote. Nothing in the file is evaluated.

    Args:
        path: the model file.
        dictionary: needed only if the bases held `Functions` of your own, which a file cannot keep. Pass what
            you fitted with, or just those `Functions`. All other functions come from the file.

    Raises:
        KoopnetError: the file is missing, foreign, damaged or of a newer format, or one of your functions is
            absent or gives other values than when it was saved.
    """
    name = path_text(path)
    return load_with(name, supply_from(dictionary, name))


def load_with(name: str, supply: Supply) -> Model | Generator | JumpProcess:
    """`load`, with `supply` providing the user's own functions."""
    record = read_record(name, supply)
    if isinstance(record, Process):
        return jump_process_of(record)
    return model_of(record) if isinstance(record, Result) else Generator(record)
