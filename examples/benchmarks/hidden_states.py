"""Random systems with some variables hidden: python hidden_states.py [--first SEED] [--count N].

Three runs with 1% noise are fitted. A fourth is forecast for one turn, from the turn before.
"""

import argparse
import time
import warnings

import numpy as np
from random_systems import PER_TURN, random_system

import koopnet
from koopnet.api.records import result_of

STRIDE, NOISE = 2, 0.01


def trial(seed: int) -> dict:
    system, rng = random_system(seed, runs=4), np.random.default_rng(seed)
    d, dt, turn = system.runs.shape[2], STRIDE * system.dt, PER_TURN // STRIDE
    seen = np.sort(rng.permutation(d)[rng.integers(1, d) :])
    *runs, fresh = (run[:, seen] for run in system.observed(STRIDE, NOISE))
    start = time.process_time()
    model = koopnet.fit(runs, dt)
    seconds, verdict = time.process_time() - start, result_of(model).verdict

    def error(truth: np.ndarray, steps: int) -> float:
        try:
            run = model.forecast(fresh[:turn], dt * np.arange(min(turn + steps, len(fresh))))
        except koopnet.BlowUpError:
            return np.inf
        return float(np.sqrt(np.mean(((run - truth[: len(run)])[turn:] / np.vstack(runs).std(axis=0)) ** 2)))

    return {
        "hidden": d - len(seen),
        "order": len(model.hidden_names) == d - len(seen),
        "error": error(system.runs[-1, ::STRIDE][:, seen], turn),
        "verdict": model.verdict,
        "broken": error(fresh, round(verdict.horizon / dt)) > 3 * verdict.error,
        "seconds": seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--verbose", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", koopnet.KoopnetWarning)
    rows = []
    for seed in range(options.first, options.first + options.count):
        rows.append(trial(seed))
        if options.verbose:
            print(seed, rows[-1], flush=True)
    print("| verdict | fits | right order | forecast within 5% | 3 times worse than stated |\n|---|--:|--:|--:|--:|")
    for verdict in ("trusted", "approximate", "failed"):
        own = [row for row in rows if row["verdict"] == verdict]
        counts = sum(r["order"] for r in own), sum(r["error"] < 0.05 for r in own), sum(r["broken"] for r in own)
        print(f"| {verdict} | {len(own)} | {' | '.join(map(str, counts))} |")
    seconds = [row["seconds"] for row in rows]
    print(f"median {np.median(seconds):.1f} s, slowest {max(seconds):.0f} s")


if __name__ == "__main__":
    main()
