"""`load`, for models and generators."""

import os
import stat

from koopnet.api.generator import Generator
from koopnet.api.model import Model
from koopnet.dictionary.product import DictionaryLike
from koopnet.errors import KoopnetError
from koopnet.storage.archive import Archive
from koopnet.storage.atomic import path_text
from koopnet.storage.decode import decode
from koopnet.storage.header import DamageError
from koopnet.storage.own import Supply, supply_from


def load(path: str | os.PathLike[str], *, dictionary: DictionaryLike | None = None) -> Model | Generator:
    """Read back, bit for bit, the model or generator that `save` wrote. Nothing in the file is evaluated.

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


def load_with(name: str, supply: Supply) -> Model | Generator:
    """`load`, with `supply` providing the user's own functions."""
    try:
        if not stat.S_ISREG(os.stat(name).st_mode):  # opening a pipe could wait for ever
            raise KoopnetError(f"{name} is a folder, pipe or device. Give the path of a model file.")
        with open(name, "rb") as stream:
            archive = Archive(stream, name)
            parts = decode(archive.header, archive.array, supply)
    except DamageError as error:
        raise KoopnetError(f"{name} is damaged: {error}. Copy the file again, or save the model anew.") from None
    except OSError as error:
        raise KoopnetError(f"cannot read {name}: {(error.strerror or str(error)).lower()}. Check the path.") from error
    except MemoryError:
        raise KoopnetError(f"{name} does not fit in memory. Load it on a machine with more.") from None
    return Model._of(*parts) if isinstance(parts, tuple) else Generator(parts)
