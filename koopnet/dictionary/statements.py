"""A text of equations cut into statements, and what the left side of each one names."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from koopnet.dictionary.parsing import (
    IDENTIFIER,
    NUMBER,
    PRIMES,
    QUOTED,
    Source,
    leibniz,
    order_of,
    primes,
    unquoted,
)

# What a model prints after its equations.
REMARK = re.compile(
    r"^[ \t]*(?:(?:warning|not measured|unit of time|time of one step|conserved"
    r"|note|observed|parameter [^\n]+?|input [^=\n]+?"
    r"|(?:noise|diffusion) of [^=\n]+?|field of [^=\n]+? values):|Verdict:).*",
    re.MULTILINE,
)
# The patterns that read a left side are not linear in time.
LONGEST_LEFT = 500
# The letters that may count the steps of a map.
STEP = r"\[\s*[knti]\s*"
# Where no names are known in advance, a left side is one name unless it has such an operator.
_OPERATOR = re.compile(rf"\*\s*[\w(`]|\s[-+−]\s|^[-−]|^{NUMBER}(?:\s|$)|`")
# The statement that gives some unknowns a value for each run. It has no sign.
EACH = re.compile(r"each\s*\((.*)\)", re.DOTALL)


class Statement(NamedTuple):
    """The spans of the operands, and the signs between them: =, +=, -=, <, > or ~."""

    spans: list[tuple[int, int]]
    signs: list[str]


class Left(NamedTuple):
    """What an equation gives, by its `kind`.

    That is the "rate" of the state `name`, or its "next" value, or its value "at" some `times`; the "value" of a
    helper or of a column; the "limit" of detection of a column; or an "implicit" rate, which stands among other terms.
    """

    kind: str
    name: str
    times: tuple[float, ...] = ()


def readable(name: str) -> str:
    """Put a name between backticks if it would be read as something else, as -x and CD4+ would."""
    stem = name.rstrip("'")
    odd = _OPERATOR.search(stem) or re.search(r"[-+−*/^(]$|[=<>~;]", stem)
    return f"`{stem}`{name[len(stem) :]}" if odd and "`" not in stem else name


def blanked(source: Source) -> str:
    """The text with spaces in place of comments and remarks."""
    text = REMARK.sub(lambda match: " " * len(match[0]), source.text)
    pattern = rf"{QUOTED}|{source.odd}|(?P<comment>(?<![^\s;])#.*)"
    return re.sub(pattern, lambda match: " " * len(match[0]) if match["comment"] else match[0], text)


def statements(source: Source) -> Iterator[Statement]:
    """They end at a semicolon, a comma, or the end of a line. A line without a sign may continue the one before."""
    text, start, depth, last = source.text + "\n", 0, 0, ""
    marks = rf"{QUOTED}|{source.odd}|(?P<sign>[<>]=?|[-+]=|[=~≤≥≈])|(?P<end>[;,\n])|(?P<other>\S)"
    continuation = re.compile(r"[ \t\r]*[-+−*/][^=<>~\n]*\n")
    spans: list[tuple[int, int]] = []
    signs: list[str] = []
    for match in re.finditer(marks, text):
        mark = match[0]
        if match["sign"]:
            spans.append((start, match.start()))
            signs.append({"≤": "<", "≥": ">", "≈": "~", "<=": "<", ">=": ">"}.get(mark, mark))
            start = match.end()
        elif match["end"]:
            unfinished = last in (*"+-−*/=(", "+=", "-=") or depth > 0 or continuation.match(text, match.end())
            listed = mark == "," and (depth > 0 or not signs or text[match.end()].isdigit())
            if not listed and not (mark == "\n" and unfinished and match.end() < len(text)):
                if signs or EACH.fullmatch(text[start : match.start()].strip()):
                    yield Statement([*spans, (start, match.start())], signs)
                elif last:
                    at = match.start() - len(text[start : match.start()].lstrip())
                    raise source.error(at, "this is not an equation, such as x' = -k*x")
                spans, signs, start, depth, last = [], [], match.end(), 0, ""
            continue
        depth, last = depth + (mark == "(") - (mark == ")"), mark


def stripped(source: Source, span: tuple[int, int]) -> tuple[str, int]:
    """The text of a span without the spaces around it, and where that starts."""
    text = source.text[span[0] : span[1]]
    return text.strip(), span[1] - len(text.lstrip())


def left_side(source: Source, span: tuple[int, int], *, any_name: bool) -> Left:
    """With `any_name`, the left sides are what names the variables, so they may have spaces and units."""
    text, at = stripped(source, span)

    def named(name: str) -> bool:
        plain = name in source.names or re.fullmatch(f"{QUOTED}|{IDENTIFIER}{PRIMES}*", name)
        return bool(plain or (any_name and name.isprintable() and name and not _OPERATOR.search(name)))

    if len(text) > LONGEST_LEFT:
        raise source.error(at, f"the left side has more than {LONGEST_LEFT} characters")
    if (match := re.fullmatch(rf"(.+?){STEP}\+\s*1\s*\]", text)) and named(match[1]):
        return Left("next", unquoted(match[1]))
    if (match := re.fullmatch(rf"(.+?)(?:\(((?:\s*-?{NUMBER}\s*(?:,|(?=\))))+)\)|\[0\])", text)) and named(match[1]):
        times = re.findall(f"-?{NUMBER}", match[2] or "0")
        return Left("at", unquoted(match[1]), tuple(float(time.replace("−", "-")) for time in times))
    if (match := re.fullmatch(r"limit\(\s*(.+?)\s*\)", text)) and text not in source.names and named(match[1]):
        return Left("limit", unquoted(match[1]))
    if match := re.fullmatch(leibniz(".+?"), text):
        name = match["of"] if match["of"] in source.names else re.sub(r"^\((.+)\)$", r"\1", match["of"])
        if named(name):
            return Left("rate", unquoted(name) + "'" * (order_of(match) - 1))
    if (match := re.fullmatch(rf"(.+?)\s*({PRIMES}+)(?:\(t\))?", text)) and named(match[1]):
        return Left("rate", unquoted(match[1]) + primes(match[2])[1:])
    if named(text):
        return Left("value", unquoted(text))
    rates = {unquoted(m["stem"]) + primes(m["primes"]) for m in source.name.finditer(text) if m["primes"]}
    rates |= {match["of"] + "'" * order_of(match) for match in source.rate.finditer(text)}
    orders = {name: len(name) - len(name.rstrip("'")) for name in rates}
    highest = [name for name in rates if orders[name] == max(orders.values())]
    if not rates and re.fullmatch(rf"(?:{QUOTED}|{source.odd}|{IDENTIFIER})\(.*\)", text):
        raise source.error(at, "the time of a first value or a dose must be a number, as in C(0) = 0 or G(12) += 100")
    if len(highest) != 1:
        raise source.error(
            at,
            "the left side must hold one highest derivative, as x' or m*x'' + c*x' do, or be a name to define. "
            "Put an unusual name between backticks, as in `1`'",
        )
    return Left("implicit", highest[0][:-1])
