"""How large each stage of a fit may be. Every limit follows from the work allowed for one pass over the data.

Work is counted and not timed, so that the same input gives the same output. It is scaled to be about a nanosecond of
one core: the formulas here and beside each `spend` were fitted to the times of the kernels.
"""

import math

# One pass: about a second of the compiled kernels.
WORK = 1e9
# The overhead of Python in any pass, however small.
CALL = 2e5
# The work of an easy fit, such as that of 750 rows of three variables.
UNIT = 0.15 * WORK
# The search of one fit, all stages together. Judging its result, and the generator, take up to 40 units more.
SEARCH_WORK = 150 * UNIT
# No further hidden state is tried once this much has been spent on them.
HIDDEN_WORK = 50 * UNIT
# The work allowed for each search for non-polynomial terms.
LAWS_WORK = 80 * UNIT
# Beside the search, and as shares of it: a first look at linear models, their higher orders, and their nonlinear parts.
FIRST_LINEAR, LINEAR, BLOCKS = 0.03, 0.3, 0.7
# The trial steps of one cross-validation. Each integrates all rows, which is slow where the equations are stiff.
REFIT_WORK = 20 * UNIT
# The most numbers in one matrix of candidates: 400 MB.
STORED = WORK / 20
# A regression needs about this many rows for each candidate to choose reliably among them.
ROWS_PER_TERM = 30
# The most candidates that share one QR factor, which costs rows · terms².
SHARED_TERMS = int((WORK / ROWS_PER_TERM) ** (1 / 3))
# The rows that `SHARED_TERMS` candidates need. The states and the observation model are chosen on at most this many.
SEARCH_ROWS = ROWS_PER_TERM * SHARED_TERMS
# What to do when a fit does not have the memory it needs.
FEWER_TERMS = "Offer fewer terms, by allow=, graph= or a smaller dictionary, or pass fewer snapshots."


def first_fit(values: int) -> float:
    """Return the work allowed for a first fit. One that needs more usually has stiff, wrong polynomials."""
    return UNIT * max(12, values / 300)


def search_rows(states: int) -> int:
    """Return the rows to search on: enough for 50,000 values times the `allowance`, up to `SEARCH_ROWS`."""
    return min(int(WORK / 2e4 / states * allowance(states)), SEARCH_ROWS)


def rows(states: int) -> int:
    """Return the number of rows to fit. A search makes some hundred passes of 100 multiplications for each value."""
    return max(int(WORK / 1e4 / max(states, 2.5)), SEARCH_ROWS)


def affords_likelihood(values: int, states: int, parameters: int) -> bool:
    """Say whether one pass is in budget. Five Runge-Kutta stages each cost values · states · (parameters + states)."""
    return 5 * values * states * (parameters + states) <= WORK


def columns(values: int) -> int:
    """Return the most parameters in a linearised problem. BLAS is 8 times as fast as the kernels; search is cubic."""
    return int(min(math.sqrt(8 * WORK / values), (WORK / 4) ** (1 / 3)))


def allowance(variables: int, seconds: float | None = None) -> float:
    """Return the factor on a search's limits. It exceeds 1 beyond ten variables, or with a long time limit."""
    return max(1.0, (variables / 10) ** 3, (seconds or 0.0) * WORK / SEARCH_WORK)


def factoring(rows: int, columns: int) -> float:
    """Return the work of a QR factorisation."""
    return CALL + rows * columns * (10 + columns / 12)


def filtering(rows: int, states: int) -> float:
    """Return the work of the Kalman filter, and of the backward pass that usually follows it."""
    return CALL + rows * (120 + 35 * states + 4.5 * states**3)
