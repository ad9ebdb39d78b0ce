"""The commands and their flags. Nothing slow is imported here."""

import argparse
import csv
import glob
import math
import os
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from koopnet.cli import console
from koopnet.errors import KoopnetError
from koopnet.version import __version__

_FIT_EXAMPLES = """examples:
  koopnet fit data.csv
  koopnet fit run1.csv run2.csv --columns prey,predator --save model.koopnet
  koopnet fit assay.csv --equations "s' = -V*s/(K + s)"
  koopnet fit visits.csv --jumps --run patient --columns stage
  koopnet fit wake.dat --start 200 --json
  koopnet fit swing.csv --dictionary "theta=Monomials(1)+Fourier(1), omega=Monomials(1)"
"""
_SIMULATE_EXAMPLES = """examples:
  koopnet simulate model.koopnet --x0 -8,7,27 --stop 10 --dt 0.01
  koopnet simulate model.koopnet --x0 level=2 --inputs pump=0.5 --stop 60 --output run.csv
  koopnet simulate swing.koopnet --x0 "x=0.4,x'=0" --stop 20
  koopnet simulate tank.koopnet --record pump.csv --output level.csv
"""
_VALIDATE_EXAMPLES = """examples:
  koopnet validate model.koopnet second.csv --plot second.png
  koopnet validate tank.koopnet tanks.csv --columns yVal --inputs uVal
"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would stop working when a flag is added.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        raise KoopnetError(f"{message}. See `{self.prog} --help`.")

    def print_help(self, file: Any = None) -> None:
        console.result(self.format_help().rstrip())


def parse(argv: Sequence[str]) -> argparse.Namespace | None:
    """The options, or None if help or the version was asked for and has been printed."""
    parser = build(recorded=any(word.partition("=")[0] == "--record" for word in argv))
    try:
        options, rest = parser.parse_known_args(_joined_negatives(argv))
    except SystemExit:
        return None
    if options.version:
        console.result(f"koopnet {__version__}")
        return None
    if options.command in ("fit", "validate"):  # files may also follow the flags
        later = [word for word in rest if any(map(os.path.isfile, _expanded(word)))]
        options.files = [path for word in options.files + later for path in _expanded(word)]
        rest = [word for word in rest if word not in later]
    if rest:
        hint = "" if rest[0].startswith("-") else " A list is joined by commas, as in x,y, and is not a file."
        helper = " ".join(filter(None, ["koopnet", options.command, "--help"]))
        raise KoopnetError(f"unrecognized arguments: {' '.join(rest)}.{hint} See `{helper}`.")
    if options.command is None:
        parser.error("give a command: fit, show, simulate or validate")
    return options


def _joined_negatives(argv: Sequence[str]) -> list[str]:
    """argparse takes the values in `--x0 -8,7` and `--start -1e3` for flags, unless = joins them on."""
    words: list[str] = []
    for word in argv:
        if words and re.match(r"-\.?\d", word) and re.fullmatch(r"--[\w-]+", words[-1]):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def number(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number such as 0.05 or 1e-3")


def _whole(least: int) -> Callable[[str], int]:
    def whole(text: str) -> int:
        if not re.fullmatch(r"[0-9]{1,18}", text.strip()) or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
        return int(text)

    return whole


def items(text: str) -> list[str]:
    """A list joined by commas. An item that holds a comma stands in double quotes."""
    try:
        words = [word.strip() for word in next(csv.reader([text], skipinitialspace=True), [])]
    except csv.Error:
        words = []
    if not words or not all(words):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as a,b,c")
    return words


def build(*, recorded: bool = False) -> argparse.ArgumentParser:
    """With `recorded` inputs, `simulate` needs no first state and no last time."""
    parser = _Parser(prog="koopnet", description="Governing equations and Koopman spectra from time series.")
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")

    def command(name: str, summary: str, examples: str | None = None) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", epilog=examples
        )

    fit = command("fit", "find the equations and the spectrum of the data in files", _FIT_EXAMPLES)
    fit.usage = "koopnet fit FILE [FILE ...] [options]"
    fit.add_argument(
        "files", nargs="+", metavar="FILE", help="a text table, .xlsx, .npy, .npz, .mat, HDF5, Parquet, .xvg, "
        "COLVAR or .lvm file; several are runs of one system, or channels of one clock",
    )  # fmt: skip
    _reading(fit)
    _fitting(fit)
    add = fit.add_argument_group("results").add_argument
    add("--json", action="store_true", help="print one JSON object, with all the eigenvalues")
    add("--trace", action="store_true", help="also print what the search tried")
    add("--save", metavar="MODEL", help="write a model file")
    add("--plot", metavar="IMAGE", help="draw forecasts, weights and the spectrum in a .png, .pdf or .svg file")
    add("--progress", action=argparse.BooleanOptionalAction, help="show a bar (default: on a terminal, if slow)")

    show = command("show", "print what a model file holds")
    show.add_argument("model", metavar="MODEL", help="a file written by `koopnet fit --save` or by save()")
    show.add_argument("--json", action="store_true", help="print one JSON object, as `koopnet fit --json` does")
    show.add_argument("--trace", action="store_true", help="also print what the search tried")

    _simulating(command("simulate", "run a saved model, and write its states as CSV", _SIMULATE_EXAMPLES), recorded)

    validate = command("validate", "compare a saved model's free run with another record", _VALIDATE_EXAMPLES)
    validate.usage = "koopnet validate MODEL FILE [FILE ...] [options]"
    add = validate.add_argument
    add("model", metavar="MODEL", help="a file written by `koopnet fit --save` or by Model.save()")
    add("files", nargs="+", metavar="FILE", help="the record. Its columns are found by the model's names")
    add("--restart", type=number, metavar="T", help="start again from the data after each such time, as chaos needs")
    add("--json", action="store_true", help="print one JSON object")
    add("--plot", metavar="IMAGE", help="draw the free run beside the data in a .png, .pdf or .svg file")
    _reading(validate)
    return parser


def _expanded(word: str) -> list[str]:
    """The files that a pattern matches, as Windows passes `*.csv` on unchanged. A file's own name is no pattern."""
    if os.path.lexists(word) or not any(mark in word for mark in "*?"):
        return [word]
    return sorted(filter(os.path.isfile, glob.glob(os.path.expanduser(word).replace("[", "[[]")))) or [word]


def _reading(parser: argparse.ArgumentParser) -> None:
    """One flag for each keyword of `koopnet.read`."""
    about = "Needed only where the file does not say. A column is a name, or a position from 1."
    add = parser.add_argument_group("reading", about).add_argument
    listed: dict[str, Any] = {"type": items, "action": "extend", "metavar": "A,B"}
    add("--time", metavar="COLUMN", help="the column of times")
    add("--dt", type=number, help="the interval between rows; it overrides the file's")
    add("--columns", **listed, help="the variables (default: every numeric column that varies)")
    add("--inputs", **listed, help="the columns that drive the system")
    add("--run", **listed, help="the column that tells runs apart, or several that do so together")
    add("--start", type=number, metavar="T", help="the earliest time to keep")
    add("--stop", type=number, metavar="T", help="the latest time to keep")
    add("--names", **listed, help="a name for each column of the file, or for each variable taken")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/2024 is 1 February")
    add("--decimal", metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", metavar="NAME", help="the encoding of a text file, such as cp1251")
    add("--sheet", **listed, help="the worksheet, or several as runs")
    add("--variable", **listed, help="the arrays of a .mat, .npz or HDF5 file")
    add("--transpose", action=argparse.BooleanOptionalAction, help="whether the variables are in rows")
    add("--field", action=argparse.BooleanOptionalAction, help="whether an array holds snapshots of a field")
    add("--header-line", type=int, metavar="N", help="the line that names the columns, counted from 1")
    add(
        "--replicates",
        action=argparse.BooleanOptionalAction,
        help="keep the rows as they are, also several at one time (default: with --equations)",
    )


def _fitting(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("equations").add_argument
    add(
        "--equations",
        metavar="TEXT",
        help="""your own formula, such as "s' = -V*s/(K + s)", or a file that holds it. Unknown names are fitted, """
        'and "+ ..." lets the search add terms',
    )
    add(
        "--noise",
        type=items,
        action="extend",
        metavar="KIND",
        help="fit the formula classically, with noise that is constant, relative or counts; or with known standard "
        "deviations: NUMBER, COLUMN, or NAME=NUMBER and NAME=COLUMN for each variable",
    )
    add(
        "--dictionary",
        action="append",
        metavar="[NAME=]BASIS",
        help="Monomials(n), Legendre(n), Chebyshev(n), Hermite(n), Fourier(n) or Gaussians(n), joined by +, for one "
        "variable or for all the others (default: polynomials of a degree chosen from the data)",
    )
    add(
        "--hidden", type=_whole(0), metavar="N", help="the number of states that were not measured (default: as needed)"
    )
    add("--time-limit", type=number, metavar="SECONDS", help="end the search then, with the best equations so far")
    add(
        "--interpolation",
        choices=("held", "linear", "cubic"),
        help="how the inputs run between samples (default: the likeliest)",
    )
    add("--pod", type=_whole(1), metavar="N", help="reduce a field to this many POD modes (default: from the data)")
    add("--stochastic", action="store_true", help="the data are a random process: find its drift and diffusion")
    add(
        "--jumps", action="store_true", help="the data are counts or labelled states: find a jump process and its rates"
    )
    add("--discrete", action="store_true", help="find a map, x[k+1] = F(x[k]); without times, each row is one step")
    add("--threshold", type=number, metavar="W", help="drop weights smaller than this")
    add("--max-terms", type=_whole(1), metavar="N", help="the most terms in each equation")
    add("--allow", action="append", metavar="[NAME:]TERMS", help="the only candidate terms, such as x,y,x*y")
    add("--forbid", action="append", metavar="[NAME:]TERMS", help="terms that may not appear")
    add("--conserve", action="append", metavar="SUM", help="a sum that the equations must keep, such as S+I+R")
    add("--fixed", action="append", metavar="NAME:TERM=W", help="a weight that is known, such as x:v=1")
    add = parser.add_argument_group("generator").add_argument
    add("--keep-degree", type=_whole(0), metavar="N", help="keep all terms up to this total degree exactly")
    add("--max-bond", type=_whole(1), metavar="N", help="the largest bond")
    add("--cutoff", type=number, metavar="SHARE", help="the share of the singular values that a site may discard")
    add("--standardize", action=argparse.BooleanOptionalAction, help="centre and scale while fitting (default: yes)")
    add("--seed", type=_whole(0), metavar="N", help="chooses the snapshots from which the frame is built")


def _simulating(parser: argparse.ArgumentParser, recorded: bool) -> None:
    add = parser.add_argument
    listed: dict[str, Any] = {"type": items, "action": "extend", "metavar": "VALUES"}
    add("model", metavar="MODEL", help="a file written by `koopnet fit --save` or by Model.save()")
    add("--x0", **listed, required=not recorded, help="the first state, with or without hidden states: 1,2 or x=1,y=2")
    add("--inputs", **listed, help="the inputs, held constant, in the same forms")
    add("--record", metavar="FILE", help="take the times and the inputs from this file; --inputs then names columns")
    add("--start", type=number, default=0.0, metavar="T", help="the first time (default: 0)")
    add("--stop", type=number, required=not recorded, metavar="T", help="the last time")
    add("--dt", type=number, help="the interval between rows (default: a thousandth of the span, or a map's step)")
    add("--seed", type=_whole(0), metavar="N", help="of a jump process's random path (default: a new path each time)")
    add("-o", "--output", metavar="FILE", help="write to this file and not to standard output")
