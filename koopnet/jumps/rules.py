"""Jumps and rates as text for people to read."""

from collections.abc import Mapping

from koopnet.jumps.process import Change, Process

# A process prints no more rules than this.
MOST_RULES = 40


def rule_rows(process: Process) -> list[tuple[str, str]]:
    """Each jump and its rate. A fitted constant has its standard error beside it."""
    if process.fit is None:
        return list(process.rules)
    rows = []
    for (jump, rate), error in zip(process.rules, process.fit.errors, strict=True):
        value, times, factors = rate.partition("*")
        rows.append((jump, f"({value} ± {error:.2g})*{factors}" if times else f"{value} ± {error:.2g}"))
    return rows


def rule_lines(process: Process, most: int = MOST_RULES) -> list[str]:
    """The rules in two columns, and then the verdict."""
    rows = rule_rows(process)
    width = max((len(jump) for jump, _ in rows[:most]), default=0)
    lines = [f"{jump:{width}}  at  {rate}" for jump, rate in rows[:most]]
    lines += [f"… and {len(rows) - most:,} more, which rules() lists"] * (len(rows) > most)
    lines += [f"Rates are in 1/{process.time_unit}."] * bool(process.time_unit)
    return lines + ([f"Verdict: {process.fit.verdict}. {process.fit.summary}"] if process.fit else [])


def change_text(process: Process, change: Change, origins: Mapping[int, int]) -> str:
    """As in "a - 1, b + 1", or "x: well -> ill" for a site whose level before the jump is among `origins`."""
    parts, steps = [], dict(change)
    for site in sorted(steps.keys() | origins.keys()):
        name, labels, step = process.names[site], process.labels[site], steps.get(site, 0)
        if site in origins:
            parts.append(f"{name}: {labels[origins[site]]} -> {labels[origins[site] + step]}")
        else:
            size = step * (process.values(site)[1] - process.values(site)[0])
            parts.append(f"{name} {'+' if size > 0 else '-'} {abs(size):g}")
    return ", ".join(parts)
