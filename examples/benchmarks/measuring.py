"""What the benchmarks share: a clock, a memory gauge, a distance, and simulated Lorenz-96 data."""

import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from koopnet import systems
from koopnet.linalg import threads

# With --cpu, processor time: set OMP_NUM_THREADS=1, and the ratios hold on a busy machine too.
clock = time.process_time if "--cpu" in sys.argv else time.perf_counter


def describe() -> str:
    return f"{'processor' if clock is time.process_time else 'wall'} time, {threads()} BLAS thread(s)"


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least time of some calls, and the last one's result."""
    seconds = []
    for _ in range(repeats):
        start = clock()
        result = function()
        seconds.append(clock() - start)
    return min(seconds), result


def peak_megabytes() -> float:
    """This process's peak resident memory. Linux's getrusage would count the parent's too."""
    if sys.platform == "linux":
        return status_megabytes("VmHWM")
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def status_megabytes(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def distance(found: dict, wanted: dict) -> float:
    """The norm of the difference of two sets of weights, as `Dictionary.parse_equations` gives them."""
    return float(np.linalg.norm([found.get(key, 0.0) - wanted.get(key, 0.0) for key in found.keys() | wanted.keys()]))


def runge_kutta(system: systems.System, x: np.ndarray, dt: float, steps: int = 1) -> np.ndarray:
    """The states x, (d, m), a time dt later."""
    h = dt / steps
    for _ in range(steps):
        a = system.rhs(x)
        b = system.rhs(x + h / 2 * a)
        c = system.rhs(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + system.rhs(x + h * c))
    return x


def on_attractor(system: systems.System, count: int, seed: int = 0) -> np.ndarray:
    """Independent states of a Lorenz-96 system, (d, count)."""
    return runge_kutta(system, np.random.default_rng(seed).normal(2, 3, (len(system.names), count)), 2.0, 100)


def fill_with_runs(runs: np.ndarray, dt: float) -> None:
    """Fill (runs, snapshots, d) with Lorenz-96 trajectories, all advanced together."""
    system = systems.lorenz96(runs.shape[2])
    x = on_attractor(system, len(runs))
    for start in range(0, runs.shape[1], 100):
        stretch = []
        for _ in range(min(100, runs.shape[1] - start)):
            stretch.append(x)
            x = runge_kutta(system, x, dt)
        runs[:, start : start + 100] = np.transpose(stretch, (2, 0, 1))
