"""The learned train beside deeptime's TICA and Markov model, on slow processes in many variables. All simulated.

Each method's slowest function is fitted on one half of the record. Beside the method's own timescale stands that of
the function's autocorrelation on the other half, which overfitting cannot lengthen.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from deeptime.clustering import KMeans
from deeptime.decomposition import TICA
from deeptime.markov.msm import MaximumLikelihoodMSM
from measuring import describe, timed
from scipy.signal import lfilter

import koopnet

Function = Callable[[np.ndarray], np.ndarray]
Fit = tuple[Function, float]  # the slowest function, and its timescale in steps
LAG = 2
# (TICA coordinates, clusters). The peer is given the best of these on the held-out half.
PEER_SETTINGS = ((1, 30), (2, 100), (4, 200), (10, 300))


def folder(variables: int, rng: np.random.Generator, coupled: int = 10, steps: int = 80_000) -> tuple[np.ndarray, ...]:
    """Two-well angles that flip at rate 1, or 1000 times more slowly while `coupled` of them are all folded.

    Returns two runs, and the indicator of the folded state on the second.
    """
    state, time, wells = np.zeros(coupled, dtype=bool), 0.0, np.empty((steps, coupled), dtype=bool)
    while time < steps:  # Gillespie's algorithm
        stay = rng.exponential((1000 if state.all() else 1) / coupled)
        wells[int(np.ceil(time)) : int(np.ceil(time + stay))] = state
        state[rng.integers(coupled)] ^= True
        time += stay
    idle = np.cumsum(rng.random((steps, variables - coupled)) < 0.3, axis=0) % 2
    angles = rng.normal(2 - 3 * np.hstack([wells, idle]), 0.3)[:, rng.permutation(variables)]
    return *np.angle(np.exp(1j * angles)).reshape(2, 1, -1, variables), 1.0 * wells.all(axis=1)[None, steps // 2 :]


def ring(variables: int, rng: np.random.Generator, runs: int = 40, steps: int = 5000) -> tuple[np.ndarray, ...]:
    """V = cos 4θ + 10 (r − 1)² + 5 |rest|² at unit temperature, every 0.1, in coordinates rotated at random.

    Returns two sets of runs, and on the second the slowest function of the angle alone.
    """
    z, path, h = np.exp(2j * np.pi * rng.random(runs)), [], 0.002
    for _ in range(steps):
        for kick in np.sqrt(2 * h) * rng.normal(size=(50, runs, 2)).view(complex)[..., 0]:
            r = np.abs(z)
            z = z + h * z / r * (20 * (1 - r) + 4j * ((z / r) ** 4).imag / r) + kick
        path.append(z)
    plane, decay = np.transpose(path), np.exp(-1.0)
    rest = lfilter([np.sqrt(0.1 * (1 - decay**2))], [1, -decay], rng.normal(size=(runs, steps, variables - 2)), axis=1)
    x = np.dstack([plane.real, plane.imag, rest]) @ np.linalg.qr(rng.normal(size=(variables, variables)))[0]
    fitted, held = np.angle(plane).reshape(2, runs // 2, steps, 1)
    best = train(fitted, koopnet.Fourier(8))[0](held.reshape(-1, 1)).reshape(runs // 2, steps)
    return x[: runs // 2], x[runs // 2 :], best


def train(runs: np.ndarray, basis: koopnet.Basis, learn: bool | None = None) -> Fit:
    generator = koopnet.estimate_generator(runs, 1.0, lag=LAG, dictionary=basis, stochastic=True, learn=learn)
    mode = max((mode for mode in generator.modes() if abs(mode.eigenvalue) > 1e-6), key=lambda mode: mode.rate)
    return lambda x: mode(x).real, mode.timescale


def markov_model(runs: np.ndarray, features: Function, coordinates: int, clusters: int) -> Fit:
    values = [features(run) for run in runs]
    tica = TICA(lagtime=LAG, dim=coordinates).fit(values).fetch_model()
    reduced = [tica.transform(run) for run in values]
    cells = KMeans(clusters, max_iter=50, fixed_seed=1, n_jobs=1).fit(np.vstack(reduced)[::5]).fetch_model()
    model = MaximumLikelihoodMSM(lagtime=LAG).fit([cells.transform(run) for run in reduced]).fetch_model()
    on_cells = np.zeros(clusters)
    on_cells[model.count_model.state_symbols] = model.eigenvectors_right(2)[:, 1].real
    return lambda x: on_cells[cells.transform(tica.transform(features(x)))], model.timescales(1)[0]


def compare(name: str, data: tuple[np.ndarray, ...], dt: float, basis: koopnet.Basis, features: Function) -> None:
    fitted, held, best = data

    def timescale(values: np.ndarray) -> float:
        return float(-LAG * dt / np.log(np.corrcoef(values[:, :-LAG].ravel(), values[:, LAG:].ravel())[0, 1]))

    def measured(fit: Callable[[], Fit]) -> tuple[float, float, float]:
        seconds, (function, own) = timed(fit)
        return timescale(np.array([function(run) for run in held])), own * dt, seconds

    print(f"{name}: a function of the true slow variables has {timescale(best):.4g} held out")
    results = {
        "learn=False": measured(partial(train, fitted, basis, False)),
        "learned train": measured(partial(train, fitted, basis)),
    }
    peers = {setting: measured(partial(markov_model, fitted, features, *setting)) for setting in PEER_SETTINGS}
    setting = max(peers, key=lambda setting: peers[setting][0])
    results["TICA({}) + Markov model({})".format(*setting)] = peers[setting]
    for method, (found, own, seconds) in results.items():
        ratio = seconds / peers[setting][2]
        print(f"  {method:30}{own:7.4g}, held out {found:6.4g}; {seconds:.1f} s, {ratio:.0f} × the peer", flush=True)


def main() -> None:
    warnings.simplefilter("ignore")
    print(describe())
    waves = koopnet.Fourier(2)
    compare(
        "folder, 40 angles", folder(40, np.random.default_rng(0)), 1.0, waves, lambda x: np.vstack(waves(x.T)[1:]).T
    )
    compare("ring in 50 dimensions", ring(50, np.random.default_rng(0)), 0.1, koopnet.Monomials(2), lambda x: x)


if __name__ == "__main__":
    main()
