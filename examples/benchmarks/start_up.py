"""The README's command from an empty cache and a full one, and `simulate` with a sampled input.

    python start_up.py [EARLIER]

EARLIER is a checkout to compare with, as from `git worktree add EARLIER be179d9`. Times are processor times of whole
processes, with one BLAS thread.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
COMMAND = ["-m", "koopnet", "fit", str(ROOT / "examples" / "lorenz.csv")]
COLD, WARM = 3, 7
# Prints the seconds for a row of a driven Duffing oscillator.
SIMULATE = """
import time, numpy as np, koopnet
model = koopnet.Model({"x": {"v": 1}, "v": {"x": -1, "x**3": -0.5, "v": -0.2, "u": 1}}, input_names=["u"])
t = 0.05 * np.arange(5000)
u, seconds = np.random.default_rng(0).normal(size=(len(t), 1)), []
for _ in range(3):
    start = time.process_time()
    model.simulate([0.1, 0], t, u=u)
    seconds.append(time.process_time() - start)
print(min(seconds) / len(t))
"""


def run(arguments: list[str], checkout: Path, cache: str) -> tuple[float, str]:
    """The processor time of a Python process, and its output."""
    settings = {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": cache, "OMP_NUM_THREADS": "1"}
    with subprocess.Popen(
        [sys.executable, *arguments],
        env=os.environ | settings,
        cwd=checkout,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"python {' '.join(arguments)} failed in {checkout}")
    return usage.ru_utime + usage.ru_stime, output


def main() -> None:
    earlier = Path(sys.argv[1]).resolve() if len(sys.argv) > 1 else None
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        for checkout in filter(None, [ROOT, earlier]):  # as pip does on installing
            run(["-m", "compileall", "-q", "koopnet"], checkout, folder)
        for k in range(COLD):  # side by side, so that both meet the same load
            jobs = [(COMMAND, ROOT, f"{folder}/own{k}"), (["-c", "import quimb.tensor"], ROOT, f"{folder}/quimb{k}")]
            (own, _), (peer, _) = pool.map(lambda job: run(*job), jobs)
            print(f"first run: {own:.1f} s; quimb's first import: {peer:.1f} s; ratio {own / peer:.2f}", flush=True)
        sides = [(ROOT, f"{folder}/own0"), *([(earlier, f"{folder}/earlier")] if earlier else [])]
        if earlier:
            print(f"first run of the earlier checkout: {run(COMMAND, *sides[1])[0]:.1f} s", flush=True)
        rounds = [[run(COMMAND, *side)[0] for side in sides] for _ in range(WARM)]
        later = [statistics.median(seconds) for seconds in zip(*rounds, strict=True)]
        rows = [float(run(["-c", SIMULATE], *side)[1]) for side in sides]
    print(f"later runs: {later[0]:.2f} s; simulate: {1e6 * rows[0]:.2f} µs a row")
    if earlier:
        print(f"earlier: {later[1]:.2f} s, so now {later[0] / later[1]:.2f} of it")
        print(f"earlier: {1e6 * rows[1]:.0f} µs a row, so now {rows[1] / rows[0]:.0f} times faster")


if __name__ == "__main__":
    main()
