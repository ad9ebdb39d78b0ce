"""Random rigs beside a textbook ARX model: python rigs.py [KIND ...] [--count N] [--verbose].

Each plant has one to five stable states, perhaps a zero or a dead time, and one nonlinear part of the given kind. It is
driven by random steps or by smooth noise, and read with 1% of noise. The error is that of a free run under new inputs.
"""

import argparse
import time
import warnings

import numpy as np
from scipy import signal

import koopnet

ROWS, FINE, SKIP = 1500, 10, 100
KINDS = "linear", "hammerstein", "wiener", "series"
CURVES = {
    "tanh": lambda v: np.tanh(1.2 * v),
    "limits": lambda v: np.clip(v, -1.2, 0.8),
    "dead zone": lambda v: v - np.clip(v, -0.5, 0.5),
    "square": lambda v: v + 0.2 * v**2,
    "exp": lambda v: np.exp(0.5 * v),
}


def block(random, order):
    """Return a random filter of unit gain, in fine steps."""
    poles = []
    while len(poles) < order:
        rate = np.exp(random.uniform(np.log(0.04), np.log(0.6)))
        if order - len(poles) > 1 and random.random() < 0.6:
            damping = np.exp(random.uniform(np.log(0.03), np.log(0.8)))
            poles += [rate * (-damping + sign * 1j * np.sqrt(1 - damping**2)) for sign in (1, -1)]
        else:
            poles.append(-rate)
    zeros = [-random.uniform(0.1, 1) * random.choice([-1, 1])] * int(order > 1 and random.random() < 0.3)
    a, b, c, d = signal.zpk2ss(zeros, poles, np.real(np.prod(poles) / np.prod(zeros)))
    system = signal.cont2discrete((a, b, c, d), 1 / FINE)
    return lambda u: signal.dlsim(system, u)[1][:, 0]


def record(kind, seed):
    """Return a description, and the inputs and the true outputs of two records, one after the other."""
    random = np.random.default_rng([KINDS.index(kind), seed])
    if smooth := random.random() < 0.5:
        u = signal.sosfilt(signal.butter(6, 0.2 / FINE, output="sos"), random.normal(size=2 * ROWS * FINE))
    else:
        u = random.normal(size=2 * ROWS // 12).repeat(12 * FINE)
    u, lag = u / u.std(), random.choice([0, 0, random.integers(FINE, 12 * FINE)])
    orders = {"linear": (random.integers(1, 6), 0), "series": random.integers(1, 3, 2)}.get(kind)
    orders = (random.integers(1, 4), 0)[:: 1 if kind == "wiener" else -1] if orders is None else orders
    name, v = "no curve" if kind == "linear" else list(CURVES)[seed % len(CURVES)], np.roll(u, lag)
    v = block(random, orders[0])(v) if orders[0] else v
    v = v if kind == "linear" else CURVES[name](v / v.std())
    y = block(random, orders[1])(v) if orders[1] else v
    about = f"orders {orders[0]}+{orders[1]}, {name}, dead time {lag / FINE:g}, {'smooth' if smooth else 'steps'}"
    return about, u[::FINE].reshape(2, -1), y[::FINE].reshape(2, -1)


def arx(u, y, new_u, new_y):
    """Return the free run of the ARX model, of order up to 30, whose free run on the fitted data is best."""

    def run(weights, order, u, y):
        a, b = np.r_[1, -weights[:order]], weights[order:-1]
        state = signal.lfiltic([1], a, y[SKIP - 1 :: -1])
        return signal.lfilter([1], a, (np.convolve(u, b)[: len(u)] + weights[-1])[SKIP:], zi=state)[0]

    fits = []
    for order in (1, 2, 3, 4, 6, 8, 12, 16, 20, 30):
        rows = np.arange(order, len(y))[:, None]
        design = np.hstack([y[rows - np.arange(1, order + 1)], u[rows - np.arange(order + 1)], np.ones_like(rows)])
        fits.append((np.linalg.lstsq(design, y[order:])[0], order))
    best = min(fits, key=lambda fit: np.nan_to_num(np.std(run(*fit, u, y) - y[SKIP:]), nan=np.inf))
    return run(*best, new_u, new_y)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=KINDS)
    parser.add_argument("--count", type=int, default=10)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--verbose", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for kind in args.kinds:
        rows = []
        for seed in range(args.first, args.first + args.count):
            about, u, y = record(kind, seed)
            read = y + 0.01 * y.std() * np.random.default_rng(seed).normal(size=y.shape)
            start = time.process_time()
            model = koopnet.fit(read[0], 1.0, u=u[0])
            seconds = time.process_time() - start
            runs = model.forecast(read[1, :SKIP], np.arange(ROWS), u[1])[SKIP:, 0], arx(u[0], read[0], u[1], read[1])
            rows.append([*(np.sqrt(np.mean((run - y[1, SKIP:]) ** 2)) / y.std() for run in runs), seconds])
            if args.verbose:
                found = (
                    f"{model.verdict}, {len(model.hidden_names)} hidden, {sum(map(len, model.terms().values()))} terms"
                )
                print(
                    f"  {seed} {about}: {found}; {rows[-1][0]:.2%}, ARX {rows[-1][1]:.2%}; {seconds:.1f} s", flush=True
                )
        ours, theirs, seconds = np.transpose(rows)
        print(
            f"{kind}: within 1% in {np.sum(ours < 0.01)} of {len(rows)}; median error {np.median(ours):.2%} "
            f"(ARX {np.median(theirs):.2%}), worst {ours.max():.2%} ({theirs.max():.2%}); "
            f"median {np.median(seconds):.1f} s"
        )


if __name__ == "__main__":
    main()
