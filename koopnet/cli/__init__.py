"""The `koopnet` command. Results go to standard output, and everything else to standard error."""

import atexit
import gc
import importlib
import sys
from collections.abc import Sequence

from koopnet.cli import console
from koopnet.cli.parser import parse
from koopnet.errors import KoopnetError

__all__ = ["main"]

MISTAKE = 2
# What a shell reports for a process that SIGINT or SIGPIPE ended.
INTERRUPTED = 130
BROKEN_PIPE = 141
# Importing and compiling make millions of objects that stay. At Python's 700, seeking cycles takes a tenth of a run.
OBJECTS_PER_COLLECTION = 200_000


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    if argv is None:  # the process is ours
        gc.set_threshold(OBJECTS_PER_COLLECTION)
        atexit.register(gc.freeze)  # or leaving would search them all once more
    try:
        if (options := parse(sys.argv[1:] if argv is None else argv)) is not None:
            command = importlib.import_module(f"koopnet.cli.{options.command}")  # only now, so that --help is instant
            with console.warnings_shown() as issued, console.compiling_announced():
                command.run(options, issued)
    except BrokenPipeError:
        return BROKEN_PIPE
    except (Exception, KeyboardInterrupt) as error:
        if _interrupted(error):
            console.tell("koopnet: interrupted")
            return INTERRUPTED
        if isinstance(error, MemoryError):
            console.tell("koopnet: error: out of memory. Use fewer rows or variables, or a smaller dictionary.")
        elif isinstance(error, KoopnetError):
            console.tell(f"koopnet: error: {console.with_flags(str(error))}")
        else:
            raise
        return MISTAKE
    return 0


def _interrupted(error: BaseException | None) -> bool:
    """Compiled code and half-done imports report Ctrl-C as the cause of some other error."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None
