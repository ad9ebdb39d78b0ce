"""Time and memory of `koopnet.read` beside `pandas.read_csv`, on simulated tables of ten columns.

    python examples/benchmarks/reading.py [ROWS]

Each figure comes from a fresh process: the least wall time of three reads, and the growth of the peak
resident memory over the first. Needs polars, to write the files. Linux and macOS only.
"""

import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
from measuring import peak_megabytes

from koopnet.readers import read

REPEATS = 3
# The arguments that read_csv needs for each kind of file.
STYLES = {
    "commas, 6 decimals": {},
    "commas, 17 digits": {},
    "semicolons, decimal commas, CRLF": {"sep": ";", "decimal": ","},
    "timestamps": {"parse_dates": ["time"]},
    "a comment among the rows": {"comment": "#"},
}


def write(path: Path, rows: int, style: str) -> None:
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 9)), columns=list("abcdefghj"))
    frame = frame if style.endswith("17 digits") else frame.round(6)
    t = np.arange(rows)
    frame.insert(0, "time", pd.to_datetime(1000 * t, unit="ms") if style == "timestamps" else t / 100)
    text = pl.DataFrame(
        {name: column.to_numpy() for name, column in frame.items()}
    ).write_csv()  # many times faster than pandas at writing
    if "sep" in STYLES[style]:
        text = text.replace(",", ";").replace(".", ",").replace("\n", "\r\n")
    if "comment" in STYLES[style]:
        middle = text.index("\n", len(text) // 2)
        text = f"{text[:middle]}\n# paused{text[middle:]}"
    path.write_bytes(text.encode())


def measure(path: Path, style: str, with_pandas: bool) -> tuple[float, float]:
    before, seconds, memory = peak_megabytes(), [], 0.0
    for _ in range(REPEATS):
        start = time.perf_counter()
        pd.read_csv(path, **STYLES[style]) if with_pandas else read(path)
        seconds.append(time.perf_counter() - start)
        memory = memory or peak_megabytes() - before
    return min(seconds), memory


def main() -> None:
    rows = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
    context = multiprocessing.get_context("spawn")
    print(f"{rows} rows: read, read_csv, their ratio; then read's growth from a tenth of the rows")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        small, large = Path(folder, "small.csv"), Path(folder, "large.csv")
        for style in STYLES:
            pool.submit(write, small, rows // 10, style).result()
            pool.submit(write, large, rows, style).result()
            tenth, ours, theirs = (
                pool.submit(measure, path, style, with_pandas).result()
                for path, with_pandas in ((small, False), (large, False), (large, True))
            )
            print(
                f"{style:34} {ours[0]:5.2f} s {ours[1]:4.0f} MB   {theirs[0]:5.2f} s {theirs[1]:4.0f} MB   "
                f"{ours[0] / theirs[0]:.2f}   time ×{ours[0] / tenth[0]:.1f}  memory ×{ours[1] / max(tenth[1], 1):.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
