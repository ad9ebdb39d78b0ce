"""Lorenz-63 under noise of 30% of the pooled standard deviation: python heavy_noise.py [FITS]

One run of 1000 steps of 0.01 from (-8, 8, 27). `fit` is told neither the noise nor the degree. The Cramér-Rao bound is
that for the seven true weights and an unknown start, from the variational equations as scipy integrates them.
"""

import sys
import warnings

import numpy as np
from scipy.integrate import solve_ivp

import koopnet

T, START, NOISE = 0.01 * np.arange(1000), [-8.0, 8.0, 27.0], 0.3
KEYS = [("x", "x"), ("x", "y"), ("y", "x"), ("y", "y"), ("y", "x*z"), ("z", "z"), ("z", "x*y")]
WEIGHTS = np.array([-10, 10, 28, -1, -1, -8 / 3, 1])


def variational(_, state):
    (x, y, z), slopes = state[:3], state[3:].reshape(3, 10)
    terms = np.array([[x, y, 0, 0, 0, 0, 0], [0, 0, x, y, x * z, 0, 0], [0, 0, 0, 0, 0, z, x * y]])
    jacobian = np.array([[-10, 10, 0], [28 - z, -1, -x], [y, x, -8 / 3]])
    return np.append(terms @ WEIGHTS, jacobian @ slopes + np.pad(terms, ((0, 0), (0, 3))))


def main():
    warnings.simplefilter("ignore")
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    start = np.append(START, np.eye(3, 10, 7))
    path = solve_ivp(variational, T[[0, -1]], start, "DOP853", T, rtol=1e-11, atol=1e-11).y.T
    clean, sigma = path[:, :3], NOISE * path[:, :3].std()
    bound = sigma * np.linalg.norm(np.linalg.pinv(path[:, 3:].reshape(-1, 10))[:7]) / np.linalg.norm(WEIGHTS)
    errors = []
    for seed in range(1000, 1000 + count):
        x = clean + sigma * np.random.default_rng(seed).normal(size=clean.shape)
        terms = koopnet.fit(x, T, names=list("xyz")).terms()
        found = {(name, term): weight for name, row in terms.items() for term, weight in row.items()}
        if found.keys() == set(KEYS):
            errors.append(np.linalg.norm([found[key] for key in KEYS] - WEIGHTS) / np.linalg.norm(WEIGHTS))
    print(f"exactly the true terms in {len(errors)} of {count} fits")
    print(f"their weights are off by {np.sqrt(np.mean(np.square(errors))):.1%}; the Cramér-Rao bound is {bound:.1%}")


if __name__ == "__main__":
    main()
