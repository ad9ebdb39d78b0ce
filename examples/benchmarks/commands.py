"""`koopnet fit FILE` without flags, on any files: python commands.py FILE [FILE ...].

Each command runs in a process of its own. Its processor time is given in units, the warm fit of examples/lorenz.csv.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import koopnet


def unit() -> float:
    table, seconds = koopnet.read(Path(__file__).parents[1] / "lorenz.csv"), []
    for _ in range(4):
        start = time.process_time()
        koopnet.fit(table)
        seconds.append(time.process_time() - start)
    return min(seconds)


def command(path: str) -> tuple[float, str]:
    """The processor time of the command, and what it found."""
    before = sum(os.times()[2:4])
    done = subprocess.run([sys.executable, "-m", "koopnet", "fit", path, "--json"], capture_output=True, text=True)
    seconds = sum(os.times()[2:4]) - before
    if done.returncode:
        return seconds, f"refused: {done.stderr.strip().splitlines()[-1][:150]}"
    report = json.loads(done.stdout)
    flags = [note.partition(":")[2] for note in report["data"]["notes"] if note.startswith("to repeat")]
    hertz = sorted({float(f"{f:.4g}") for each in report["equilibria"] or () for f in each["frequencies"] if f})
    terms, cycle = sum(map(len, report["equations"].values())), report["cycle"]
    steady = f", cycle {cycle['frequency']:.5g}" if cycle else ""
    return seconds, f"{report['verdict']}, {terms} terms, frequencies {hertz[:6]}{steady};{''.join(flags)}"


if __name__ == "__main__":
    one, costs = unit(), []
    print(f"one unit is {one:.3f} s")
    for path in sys.argv[1:]:
        seconds, found = command(path)
        costs.append(seconds / one)
        print(f"{Path(path).name}: {costs[-1]:.0f} units; {found}", flush=True)
    print(f"median: {statistics.median(costs):.0f} units")
