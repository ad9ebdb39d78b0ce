"""Jumps and rates as text for people to read."""

from collections.abc import Mapping

from koopnet.jumps.process import Change, Process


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
