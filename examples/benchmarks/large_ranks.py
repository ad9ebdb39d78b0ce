"""The step from the moments to the logarithm at rank 3060: iterative against dense.

    python examples/benchmarks/large_ranks.py [--cpu]

The data are 15,000 simulated pairs of Lorenz-96 in 14 variables, with every term up to degree 4. The pass over them
is the same for both, and is timed apart.
"""

import numpy as np
from measuring import describe, on_attractor, runge_kutta, timed

import koopnet
from koopnet.koopman.estimation.amuset import DEFAULT_MODES, completed, solve

DT, VARIABLES, DEGREE, PAIRS = 0.01, 14, 4, 15_000


def main() -> None:
    system = koopnet.systems.lorenz96(VARIABLES)
    x = on_attractor(system, PAIRS)
    y = runge_kutta(system, x, DT, 10)
    options = {"dictionary": koopnet.Monomials(DEGREE), "keep_degree": DEGREE}
    whole_time, fast = timed(lambda: koopnet.estimate_generator(x.T, DT, y=y.T, **options))
    parts = fast._estimate
    assert parts.partial
    fast_time, _ = timed(lambda: solve(parts.standard, parts.frame, parts.moments, parts.process, DEGREE, ()))
    dense_time, dense = timed(lambda: koopnet.Generator(completed(parts)))

    terms = [fast.dictionary.label(term) for term in parts.frame.terms]
    rows, expected = (generator.coefficients(system.names, terms) for generator in (fast, dense))
    slowest = dense.eigenvalues[np.argsort(np.abs(np.expm1(dense.eigenvalues * DT)))][: len(fast.eigenvalues)]
    apart = np.abs(np.subtract.outer(slowest, fast.eigenvalues)).min(axis=1).max() / np.abs(slowest).max()
    print(f"rank {fast.rank}, {PAIRS:,} pairs; {describe()}")
    print(f"the pass over the pairs: {whole_time - fast_time:.1f} s")
    print(f"dense step: {dense_time:.1f} s")
    print(f"{DEFAULT_MODES} modes and the equations: {fast_time:.1f} s, {dense_time / fast_time:.1f} times faster")
    unequal = abs(rows - expected).max() / abs(expected).max()
    print(f"relative difference: eigenvalues {apart:.0e}, equations {unequal:.0e}")
    print(f"RMSE of the equations to degree 2: {fast.rmse(system.terms, degree=2):.1e}")


if __name__ == "__main__":
    main()
