"""What can make an estimated generator wrong, each with its cause and remedy."""

import numpy as np

from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.standard import Standardizer
from koopnet.errors import listing
from koopnet.koopman.estimation.logarithm import NEAR_CUT, ZERO, Logarithm
from koopnet.koopman.estimation.reduced import Reduced
from koopnet.train.frame import Frame

# Beyond this condition number, data that are good to 1e-11 leave coefficients with two digits or fewer.
NEARLY_DEPENDENT = 1e9
# The share of a variable's change over a step that may go unpredicted without a warning.
TOLERATED_MISFIT = 0.05
# The share of the equations that may lie along relations which only noise keeps from being exact.
TOLERATED_NOISE = 0.05
# The squared share of an observable that may lie outside the frame; its row is then off by about 1e-4.
OUTSIDE_FRAME = 1e-8
# A term is named in a relation if it carries this share of the largest part.
PARTNER = 1e-6
# Sampling scatters the eigenvalues of r functions that m pairs forget over a disc of radius √(r / m) (the circular
# law), which heavy tails widen. A mode that keeps half of its size over a step counts in any case.
SCATTER, LASTING = 3.0, 0.5
# A mode of a flow is resolved if its residual is below this share of its change over a step, and of its size.
RESOLVED_CHANGE, RESOLVED_SIZE = 0.75, 0.2
# A residual below this is rounding, whatever the change.
ROUNDING = 1e-9


def probe_factors(dictionary: Dictionary, inputs: int) -> list[tuple[int, int]]:
    """The observables by which an estimate is judged, as (variable, index in its basis).

    They are the variables or, where a basis lacks its variable, that basis's first-degree functions.
    """
    return [
        (variable, index)
        for variable, basis in enumerate(dictionary.bases[: len(dictionary.bases) - inputs])
        for index, function in enumerate(basis.functions)
        if (function.degree == 1 if basis.state_index is None else index == basis.state_index)
    ]


def probes(standard: Standardizer, frame: Frame, inputs: int) -> tuple[list[str], np.ndarray]:
    """The names of the `probe_factors`, and the (·, r) weights on the features of their standardised forms."""
    dictionary = standard.dictionary
    chosen = probe_factors(dictionary, inputs)
    labels, slots = [dictionary.label((factor,)) for factor in chosen], {term: k for k, term in enumerate(frame.terms)}
    if all((factor,) in slots for factor in chosen):  # protected terms are features themselves
        weights = np.zeros((len(chosen), frame.rank))
        weights[np.arange(len(chosen)), [slots[factor,] for factor in chosen]] = 1.0
        return labels, weights
    digits = np.array([dictionary.digits((factor,)) for factor in chosen])
    return labels, frame.project([np.eye(n)[:, digits[:, i]] for i, n in enumerate(dictionary.shape)]).T


def constant(frame: Frame) -> np.ndarray:
    """The constant function's (1, r) weights on the features."""
    return frame.project([np.eye(n, 1) for n in frame.shape]).T


def influence(log: Logarithm, reduced: Reduced, rows: np.ndarray, modes: np.ndarray) -> float:
    """The share of these rows of L, measured on the data, that the modes in the mask contribute."""
    if not modes.any():
        return 0.0
    if log.schur:  # the modes cannot be taken apart
        return 1.0
    part = (rows @ log.right[:, modes] * log.eigenvalues[modes]) @ log.left[modes]
    part_size, whole = (np.linalg.norm(w[:, reduced.kept] @ reduced.gram_root.T) for w in (part, rows @ log.center))
    return float(part_size / whole) if whole > part_size else 1.0


def near_cut(log: Logarithm, dt: float) -> np.ndarray:
    """The modes on or near the logarithm's branch cut, zero included."""
    return (np.abs(log.eigenvalues.imag * dt) > NEAR_CUT * np.pi) | _zero(log, dt)


def _zero(log: Logarithm, dt: float) -> np.ndarray:
    """The modes whose Koopman eigenvalue is zero. Rounding moves a defective one by its square root."""
    return log.eigenvalues.real * dt <= (0.5 if log.schur else 0.999) * np.log(ZERO)


def resolved(log: Logarithm, dt: float, count: float, stochastic: bool) -> np.ndarray:
    """The modes that stand out from the noise of `count` disjoint pairs or, for a flow, from their own residual."""
    steps = np.exp(log.eigenvalues * dt)
    if stochastic:
        return np.abs(steps) > min(SCATTER * np.sqrt(len(log.center) / count), LASTING)
    return log.residuals <= np.minimum(RESOLVED_CHANGE * np.abs(steps - 1), RESOLVED_SIZE * np.abs(steps)) + ROUNDING


def logarithm_warnings(log: Logarithm, reduced: Reduced, rows: np.ndarray, dt: float, asked: np.ndarray) -> list[str]:
    """Zero, negative and nearly aliased eigenvalues among the modes `asked`, and eigenvectors that cannot be used."""
    steps, doubtful = log.eigenvalues * dt, near_cut(log, dt) & asked
    zero = doubtful & _zero(log, dt)
    negative = doubtful & ~zero & (np.abs(steps.imag) >= np.pi * (1 - 1e-12))
    causes = [
        (zero, "are zero: those modes die out within one step, and their rates are only a bound"),
        (
            negative,
            "are negative factors over a step, so the logarithm has an imaginary part that does not cancel; "
            "`eigenvalues` and `sigma` show it, and the coefficients hold only the real part",
        ),
        (
            doubtful & ~zero & ~negative,
            f"have angles near π: frequencies near or beyond π/dt = {np.pi / dt:.4g} suffer aliasing",
        ),
    ]
    messages = []
    for modes, cause in causes:
        if modes.any():
            share = "" if log.schur else f" They carry {influence(log, reduced, rows, modes):.2%} of the equations."
            messages.append(
                f"{modes.sum()} of {len(steps)} Koopman eigenvalues {cause}.{share} "
                "Sample more finely, or lower keep_degree."
            )
    if log.schur:
        messages.append(
            "the eigenvectors are ill-conditioned (the Koopman matrix is nearly defective), so the logarithm was "
            "taken by Schur decomposition. Coefficients are not affected, but `xi` holds Schur vectors, `sigma` is "
            "triangular, and single modes mean little. For modes, lower keep_degree."
        )
    return messages


def dependence_warnings(
    standard: Standardizer, frame: Frame, reduced: Reduced, count: int, *, delayed: bool = False
) -> list[str]:
    """Too few snapshots, and terms that the data cannot tell apart, as is to be expected of `delayed` variables."""
    dropped = np.setdiff1d(np.arange(frame.rank), reduced.kept)
    if count < frame.rank:
        hint = " Rows are snapshots: is the array transposed?" if count < len(frame.shape) else ""
        return [
            f"there are fewer snapshots than terms ({count} pairs for {frame.rank}), so the estimate interpolates "
            f"and its coefficients mean little. Add data, or lower keep_degree or max_bond.{hint}"
        ]
    if delayed:
        return []
    remedy = "Add runs from other initial states, remove a redundant variable, or lower keep_degree."
    if len(dropped):
        example = (
            f"; for one, {_relation(standard, frame, reduced, dropped[0])}" if dropped[0] < len(frame.terms) else ""
        )
        return [
            f"{len(dropped)} of {frame.rank} terms are linearly dependent on the others on these data, as at an "
            f"equilibrium or with a conserved quantity{example}. They were left out, so the equations hold only "
            f"where that relation does. {remedy}"
        ]
    if (condition := reduced.condition) > NEARLY_DEPENDENT:
        return [
            f"the terms are nearly dependent on these data (condition number {condition:.0e}), so small errors in "
            f"the data move the coefficients a lot. {remedy}"
        ]
    return []


def _relation(standard: Standardizer, frame: Frame, reduced: Reduced, slot: int) -> str:
    """The user's terms of which a dropped one is a combination. They are not those of the standardised features."""
    dictionary, matrices = standard.dictionary, standard.matrices()
    digits = np.array([dictionary.digits(term) for term in frame.terms[: slot + 1]]).T
    vanishing = np.eye(1, frame.rank, slot)[0]
    vanishing[reduced.kept] = -reduced.expand[slot]
    weights = vanishing @ frame.project([forward[:, k] for (forward, _), k in zip(matrices, digits, strict=True)])
    values = frame.project([inverse[k].T for (_, inverse), k in zip(matrices, digits, strict=True)])
    variation = (reduced.gram_root @ reduced.expand.T @ values)[1:]  # the first row holds the mean
    parts = np.abs(weights * variation).max(axis=0, initial=0.0) / abs(reduced.gram_root[0, 0])
    partners = [dictionary.label(frame.terms[k]) for k in np.flatnonzero(parts[:slot] > PARTNER * parts.max())]
    relation = (
        f"a combination of {listing(partners)}" if partners and parts[slot] > PARTNER * parts.max() else "constant"
    )
    return f"{dictionary.label(frame.terms[slot])} is {relation}"


def closure_warnings(labels: list[str], rows: np.ndarray, reduced: Reduced, stochastic: bool) -> list[str]:
    """State that the frame cut away, steps that the dictionary does not predict, and coefficients set by noise."""
    if lost := [label for label, row in zip(labels, rows, strict=True) if 1 - row @ row > OUTSIDE_FRAME]:
        worst = 1 - np.sum(rows**2, axis=1).min()
        return [
            f"truncation cut up to {worst:.2g} of the squared norm of {listing(lost)} out of the frame, so their "
            "rows, the equations, are not to be trusted. Use keep_degree ≥ 1 and standardize=True."
        ]
    misfit = reduced.misfit(rows @ reduced.expand)
    if not stochastic and misfit.max() > TOLERATED_MISFIT:
        return [
            f"the dictionary leaves {misfit.max():.0%} of the step-to-step change of {labels[misfit.argmax()]} "
            "unpredicted: the data are noisy, the interval is long, or terms are missing, and the coefficients are "
            "biased. The equations of koopnet.fit are free of the first two; a random process needs stochastic=True."
        ]
    if not stochastic and (share := reduced.noise_share(rows @ reduced.expand)) > TOLERATED_NOISE:
        return [
            f"some terms are dependent on these data but for noise or rounding, as with a conserved quantity, and that "
            f"noise sets {min(share, 1):.0%} of the coefficients. Add runs from other initial states, lower "
            "keep_degree, or take the equations from koopnet.fit."
        ]
    return []
