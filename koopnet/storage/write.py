"""`save`, for models, generators and jump processes."""

import json
import os

import numpy as np

from koopnet.errors import KoopnetError
from koopnet.fitted.result import Result
from koopnet.jumps.process import Process
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.storage.archive import check_layout, header_bytes, write_archive
from koopnet.storage.atomic import path_text, replacing
from koopnet.storage.decode import decode
from koopnet.storage.generator import encode_generator
from koopnet.storage.header import DamageError, Entry
from koopnet.storage.jumps import encode_process
from koopnet.storage.model import encode_model
from koopnet.storage.own import stand_in
from koopnet.storage.parts import Arrays, Header


def save_model(result: Result, path: str | os.PathLike[str]) -> None:
    _save(path_text(path), *encode_model(result))


def save_generator(estimate: Estimate, path: str | os.PathLike[str]) -> None:
    _save(path_text(path), *encode_generator(estimate))


def save_process(process: Process, path: str | os.PathLike[str]) -> None:
    _save(path_text(path), *encode_process(process))


def _save(path: str, header: Header, arrays: Arrays) -> None:
    def fetch(name: str, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        check_layout(name, arrays[name].shape, arrays[name].dtype, shape, dtype)
        return arrays[name]

    try:  # what `load` would refuse is refused now, while the model still exists
        text = header_bytes(header)
        decode(Entry(json.loads(text)), fetch, stand_in)
    except DamageError as error:
        raise KoopnetError(f"{path} was not written, because it could not be loaded again: {error}") from None
    with replacing(path) as stream:
        write_archive(stream, text, arrays)
