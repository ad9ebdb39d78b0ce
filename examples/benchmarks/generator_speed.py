"""The generator's speed and memory on the paper's Lorenz-96 data, beside the textbook algorithm and dense EDMD.

    python examples/benchmarks/generator_speed.py [--cpu]

Everything is warm and runs in one process, except the peak memory, which is a fresh process's. Linux and macOS.
"""

import warnings

import numpy as np
import scipy.linalg
from measuring import describe, in_fresh_process, peak_megabytes, timed

import koopnet

DT, RANK = 1e-3, 276
PLAIN = {"keep_degree": 0, "max_bond": RANK}
QUERIES = 300


def factors(x: np.ndarray, standardize: bool) -> list[np.ndarray]:
    """1, x, x² for each variable; standardised as koopnet does it, so that both truncate the same tensor."""
    if not standardize:
        return [np.array([column**0, column, column**2]) for column in x.T]
    z = (x - x.mean(axis=0)) / x.std(axis=0)
    return [np.array([column**0, column, (column**2 - 1) / np.std(column**2)]) for column in z.T]


def extend(carried: np.ndarray, factor: np.ndarray) -> np.ndarray:
    return (carried[:, None] * factor).reshape(-1, factor.shape[1])


def textbook(psi: list[np.ndarray]) -> float:
    """AMUSEt and the logarithm with an SVD of every unfolding. Returns the share of |Ψ(X)|² that it discards.

    It is spared the paper's second global SVD: Ψ(Y) is only projected.
    """
    before = after = np.ones((1, psi[0].shape[1] - 1))
    for factor in psi:
        u, s, v = np.linalg.svd(extend(before, factor[:, :-1]), full_matrices=False)
        before, after = s[:RANK, None] * v[:RANK], u[:, :RANK].T @ extend(after, factor[:, 1:])
    values, vectors = np.linalg.eig((after @ v[:RANK].T) / s[:RANK, None])
    (vectors * np.log(values.astype(complex)) / DT) @ np.linalg.inv(vectors)
    return discarded(before, [factor[:, :-1] for factor in psi])


def discarded(projection: np.ndarray, psi: list[np.ndarray]) -> float:
    return float(1 - np.sum(projection**2) / np.prod([np.sum(factor**2, axis=0) for factor in psi], axis=0).sum())


def dense_edmd(x: np.ndarray, terms: list) -> np.ndarray:
    values = koopnet.dictionary.product.products(terms, factors(x, True)).T
    return scipy.linalg.logm(np.linalg.lstsq(values[:-1], values[1:])[0].T) / DT


def nominal_operations(generator: koopnet.Generator, pairs: int) -> float:
    """Floating-point operations of the products that any such fit needs: project Ψ, and form two Gram matrices."""
    bonds = generator.bond_sizes
    cores = sum(3 * left * right for left, right in zip([1, *bonds], bonds, strict=False) if right < 3 * left)
    return pairs * (2.0 * cores + 3.0 * generator.rank**2)


def bare_sweep(upper: list[np.ndarray], center: np.ndarray, lower: list[np.ndarray], row: list, column: list) -> float:
    left = right = np.ones(1)
    for a, b, i, j in zip(upper, lower, row, column, strict=True):
        left, right = left @ a[i], right @ b[j]
    return float(left @ center @ right)


def coefficient_times(generator: koopnet.Generator) -> tuple[float, float]:
    """Seconds for one coefficient: by `coefficient`, and by NumPy on contiguous slices of the network's cores."""
    network = generator.network
    upper, lower = (
        [np.ascontiguousarray(core.reshape(-1, *core.shape[-2:]).swapaxes(0, 1)) for core in cores]
        for cores in ([network[tag, f"I{i}"].data for i in network.sites] for tag in ("XI", "XI_PINV"))
    )
    arguments = (upper, network["SIGMA"].data, lower, [1] + [0] * 9, [0, 1] + [0] * 7 + [1])
    ours, found = timed(lambda: [generator.coefficient("x1", "x2*x10") for _ in range(QUERIES)], 7)
    bare, expected = timed(lambda: [bare_sweep(*arguments) for _ in range(QUERIES)], 7)
    np.testing.assert_allclose(found, expected)
    return ours / QUERIES, bare / QUERIES


def peak_of_fit(x: np.ndarray, options: dict) -> float:
    warnings.simplefilter("ignore", koopnet.KoopnetWarning)
    koopnet.estimate_generator(x, DT, **options).coefficient("x1", "x2*x10")
    return peak_megabytes()


def main() -> None:
    warnings.simplefilter("ignore", koopnet.KoopnetWarning)  # plain AMUSEt loses the state, and says so
    x = koopnet.systems.lorenz96().trajectory(20_000, DT, settle=100)
    print(f"Lorenz-96, 10 variables, {len(x) - 1:,} pairs, rank {RANK}; {describe()}")
    default_time, default = timed(lambda: koopnet.estimate_generator(x, DT), 5)
    assert default.rank == RANK
    dense_time, _ = timed(lambda: dense_edmd(x, default.dictionary.up_to(default.keep_degree)), 5)
    plain_time, plain = timed(lambda: koopnet.estimate_generator(x, DT, **PLAIN), 3)
    textbook_time, least = timed(lambda: textbook(factors(x, True)))
    square = np.random.default_rng(0).normal(size=(2000, 2000))
    rate = 2 * len(square) ** 3 / timed(lambda: square @ square.T.copy(), 3)[0]

    print(f"{'':34}{'seconds':>9}{'times faster than textbook':>28}")
    for name, seconds in (
        ("textbook", textbook_time),
        ("dense EDMD + logm, same terms", dense_time),
        ("default", default_time),
        ("keep_degree=0, max_bond=276", plain_time),
    ):
        print(f"{name:34}{seconds:9.2f}{textbook_time / seconds:28.1f}")
    print(f"default against dense EDMD: {dense_time / default_time:.1f} times faster")

    for name, options in (("default", {}), ("keep_degree=0", PLAIN)):
        inner, _ = timed(lambda options=options: koopnet.amuset(x[:-1], x[1:], **options), 5)
        whole, _ = timed(lambda options=options: koopnet.estimate_generator(x[:-1], DT, y=x[1:], **options), 5)
        print(f"amuset, {name}: {inner / whole:.2f} of the time of estimate_generator on the same pairs")

    psi = plain._estimate.standard.factors(x[:-1])
    lost = discarded(plain._estimate.frame.project(psi), psi)
    print(f"share of |Ψ(X)|² discarded: {lost:.3e}, textbook {least:.3e}, {lost / least - 1:+.1%}")
    achieved = nominal_operations(plain, len(x) - 1) / plain_time
    print(
        f"keep_degree=0: {achieved / 1e9:.0f} GFlop/s, {achieved / rate:.0%} of the matrix product's {rate / 1e9:.0f}"
    )
    ours, bare = coefficient_times(default)
    print(f"one coefficient: {ours * 1e6:.0f} µs, {ours / bare:.1f} times a bare NumPy sweep of {bare * 1e6:.0f} µs")
    peaks = [in_fresh_process(peak_of_fit, x, options) for options in ({}, PLAIN)]
    print("peak memory, with quimb imported: default {:.0f} MB, keep_degree=0 {:.0f} MB".format(*peaks))


if __name__ == "__main__":
    main()
