"""MPOs of Lorenz-96: the estimated generator, the exact Liouvillian, and an ensemble beside Monte Carlo.

python examples/benchmarks/mpo_workflows.py [--cpu]
"""

import warnings

import numpy as np
from measuring import describe, in_fresh_process, peak_megabytes, runge_kutta, timed
from scipy.stats import qmc

import koopnet
from koopnet import Dictionary, Model, Monomials, mpo

TIMES = np.array([0.05, 0.1, 0.15, 0.2, 0.25])
SPREAD, MEMBERS = 0.5, 2**16


def conversions() -> list[str]:
    warnings.simplefilter("ignore", koopnet.KoopnetWarning)
    generator = koopnet.estimate_generator(koopnet.systems.lorenz96().trajectory(20_000, 1e-3, settle=100), 1e-3)
    generator.to_mpo(max_bond=1)  # imports quimb
    lines = [f"the paper's Lorenz-96 generator, rank {generator.rank}"]
    for norm, bond in (("frobenius", 120), ("equations", 120), ("equations", 32)):
        seconds, operator = timed(lambda norm=norm, bond=bond: generator.to_mpo(max_bond=bond, norm=norm))
        lines.append(
            f"  norm={norm}, bond {bond}: {seconds:.1f} s, discarded weight {operator.discarded_weight:.1e}, "
            f"equation error {operator.equation_error:.1e}"
        )
    return [*lines, f"  peak memory of the whole process: {peak_megabytes():.0f} MB"]


def liouvillians() -> None:
    system = koopnet.systems.lorenz96(100)
    shuffled = Model({str(name): system.terms[name] for name in np.random.default_rng(0).permutation(system.names)})
    Model({"x": {"x": 1.0}}).liouvillian()  # imports quimb
    print("Liouvillian of 100 variables on Monomials(2)")
    for label, build in (
        ("ring order", lambda: Model(system.terms).liouvillian(Monomials(2))),
        ("shuffled", lambda: shuffled.liouvillian(Monomials(2))),
        ("shuffled, site_order()", lambda: shuffled.liouvillian(Monomials(2), order=shuffled.site_order())),
    ):
        seconds, operator = timed(build)
        print(f"  {label}: bond {operator.max_bond()}, {seconds:.2f} s")


def ensemble() -> None:
    system = koopnet.systems.lorenz96(20)
    model, center = Model(system.terms), system.trajectory(1, 0.1, settle=5)[-1]

    def monte_carlo(seed: int) -> np.ndarray:
        x, moments = (center + SPREAD * qmc.MultivariateNormalQMC(np.zeros(20), rng=seed).random(MEMBERS)).T.copy(), []
        for step in np.diff(TIMES, prepend=0.0):
            x = runge_kutta(system, x, step, 5)
            moments.append([x.mean(axis=1), x.var(axis=1)])
        return np.array(moments)

    def worst(found: np.ndarray) -> str:
        errors = np.abs(found / truth[: len(found)] - 1).max(axis=2)
        return "".join(f"{f'{mean:.2%} / {variance:.2%}':>22}" for mean, variance in errors)

    seconds, truth = timed(lambda: monte_carlo(0))
    print(f"ensemble of 20 variables, std {SPREAD}: the worst relative error of a mean / of a variance")
    print(f"{'t':36}" + "".join(f"{time:22}" for time in TIMES))
    print(f"{f'  Monte Carlo, other seed, {seconds:.1f} s':36}{worst(monte_carlo(1))}")
    for label, degree, bond, count in (
        ("model", 3, 16, 5),
        ("model", 4, 16, 5),
        ("model", 4, 32, 5),
        ("MPO", 4, 16, 2),
    ):
        dictionary = Dictionary(Monomials(degree), model.names)
        operator = model if label == "model" else model.liouvillian(dictionary)
        arguments = (operator, dictionary, mpo.gaussian(dictionary, center, SPREAD), TIMES[:count])
        seconds, run = timed(lambda arguments=arguments, bond=bond: mpo.evolve_distribution(*arguments, max_bond=bond))
        found = np.array([mpo.mean_and_variance(dictionary, state) for state in run.states])
        print(f"{f'  {label}, degree {degree}, bond {bond}, {seconds:.0f} s':36}{worst(found)}")
        for name, values in (("truncation", run.truncation_errors), ("closure", run.closure_errors)):
            print(f"{f'    {name}_errors':36}" + "".join(f"{value:22.1e}" for value in values), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", koopnet.KoopnetWarning)  # the table goes on past where they are issued
    print(describe(), *in_fresh_process(conversions), sep="\n")
    liouvillians()
    ensemble()
