"""From a model file to the record that it holds."""

import os
import stat

from koopnet.errors import KoopnetError
from koopnet.fitted.result import Result
from koopnet.jumps.process import Process
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.storage.archive import Archive
from koopnet.storage.decode import decode
from koopnet.storage.header import DamageError
from koopnet.storage.own import Supply


def read_record(name: str, supply: Supply) -> Result | Estimate | Process:
    """The record of a model, a generator or a jump process, with `supply` providing the user's own functions."""
    try:
        if not stat.S_ISREG(os.stat(name).st_mode):  # opening a pipe could wait for ever
            raise KoopnetError(f"{name} is a folder, pipe or device. Give the path of a model file.")
        with open(name, "rb") as stream:
            archive = Archive(stream, name)
            return decode(archive.header, archive.array, supply)
    except DamageError as error:
        raise KoopnetError(f"{name} is damaged: {error}. Copy the file again, or save the model anew.") from None
    except OSError as error:
        raise KoopnetError(f"cannot read {name}: {(error.strerror or str(error)).lower()}. Check the path.") from error
    except MemoryError:
        raise KoopnetError(f"{name} does not fit in memory. Load it on a machine with more.") from None
