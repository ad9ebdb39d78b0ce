"""How often the intervals, bands and verdicts of short formula fits hold: python calibration.py [RECORDS] [CASE ...].

Each case is simulated from its closed form with fresh noise, and fitted with no keyword but the formula, unless it
says otherwise. Intervals and bands are those of 95%.
"""

import sys
import warnings
from collections import Counter

import numpy as np

import koopnet

HOURS = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 9, 12, 24])
ORAL = "G' = -ka*G; C' = ka*G/V - ke*C; G(0) = 4; C(0) = 0; ka > ke"
DOSED = {"ka": 1.8, "ke": 0.15, "V": 0.4}
BLOOD = 10 * 1.8 / 1.65 * (np.exp(-0.15 * HOURS) - np.exp(-1.8 * HOURS))
T = np.linspace(0, 10, 12)
GROWN, GROWTH = 200 / (1 + 19 * np.exp(-0.8 * T)), {"r": 0.8, "K": 200}
CHAIN = np.column_stack([np.exp(-0.5 * T), 0.5 / 0.3 * (np.exp(-0.2 * T) - np.exp(-0.5 * T))])


def normal(deviation):
    return lambda rng, x: x + deviation * rng.normal(size=x.shape)


def relative(rng, x):
    return x * np.exp(0.15 * rng.normal(size=x.shape))


def counted(rng, x):
    return rng.poisson(x)


# The times, the noiseless values, their names, the formula, its true constants, the noise, and any keywords.
CASES = {
    "constant": (HOURS, BLOOD, ["C"], ORAL, DOSED, normal(0.4), {}),
    "relative": (HOURS, BLOOD, ["C"], ORAL, DOSED, relative, {"noise": "relative"}),
    "relative-unsaid": (HOURS, BLOOD, ["C"], ORAL, DOSED, relative, {}),
    "below-a-limit": (HOURS, BLOOD, ["C"], ORAL + "; limit(C) = 2.5", DOSED, normal(0.4), {}),
    "counts": (T, GROWN, ["n"], "n' = r*n*(1 - n/K)", GROWTH, counted, {"noise": "counts"}),
    "counts-unsaid": (T, GROWN, ["n"], "n' = r*n*(1 - n/K)", GROWTH, counted, {}),
    "two-columns": (T, CHAIN, ["A", "B"], "A' = -a*A; B' = a*A - b*B", {"a": 0.5, "b": 0.2}, normal([0.01, 0.05]), {}),
}


def main():
    warnings.simplefilter("ignore")
    records = int(sys.argv[1]) if sys.argv[1:] else 200
    print("case             intervals  bands  failed  called a misfit")
    for name in sys.argv[2:] or CASES:
        t, clean, names, text, truth, noisy, keywords = CASES[name]
        counts, clean = Counter(), clean.reshape(len(t), -1)
        for seed in range(records):
            x = noisy(np.random.default_rng(seed), clean)
            model = koopnet.fit(x, t, names=names, equations=text, **keywords)
            (low, high), ends = model.bands(x, t), model.intervals()
            counts["intervals"] += np.mean([ends[key][0] < value < ends[key][1] for key, value in truth.items()])
            counts["bands"] += np.mean((low < clean) & (clean < high))
            counts["failed"] += model.verdict == "failed"
            counts["misfit"] += not {"pattern", "excess_noise", "left_out"}.isdisjoint(model.diagnostics)
        shares = [counts[key] / records for key in ("intervals", "bands", "failed", "misfit")]
        print("{:16} {:9.1%} {:6.1%} {:7.1%} {:16.1%}".format(name, *shares), flush=True)


if __name__ == "__main__":
    main()
