"""Choosing the frame: which terms to protect, and how much to fill from the data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from koopnet.checks import finite_number, whole_number
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.standard import Standardizer
from koopnet.dictionary.terms import Term
from koopnet.errors import KoopnetError
from koopnet.memory import count_text, reserve
from koopnet.train.frame import Frame
from koopnet.train.svd import reserve_sweep, sweep

# The default frame holds whole degrees up to this rank, where a fit takes a few seconds.
DEFAULT_RANK = 600
# Quadratic terms are worth more: they are kept up to this rank, which is 43 variables.
QUADRATIC_RANK = 1000
# In this few variables, many quadratic terms come from large bases, whose products all matter.
FEW_VARIABLES = 4
# With fewer pairs than this for each term, least squares interpolates rather than estimates.
PAIRS_PER_TERM = 2
# Snapshots from which the frame is chosen: this many, or ten for each column of a bond.
SAMPLE = 3000
SAMPLE_PER_COLUMN = 10
# Without max_bond the rank is not known in advance.
UNBOUNDED_SAMPLE = 20_000
# Enough for any rank that fits in memory; a huge max_bond, meant as no limit, must not load all the data.
LARGEST_SAMPLE = 100_000
# The cutoff when only max_bond limits the fill; it discards rounding errors alone.
DEFAULT_CUTOFF = 1e-13
# Standardised, every product of independent variables has the same variance, so a fill by variance keeps noise and
# loses a slow process. Where no term is protected, a random process's functions share this variance at each site.
DAMPED_VARIANCE = 0.2
# Floats held at once by the dense steps, in units of rank²: the 2r × 2r factors, and complex eigenvectors.
DENSE_COPIES = 30
# A float spans 308 decades each way; the rest is room for binomial factors and for the rates.
MOST_DECADES = 280


@dataclass(frozen=True)
class FrameOptions:
    """The keywords that shape the frame; see `estimate_generator`."""

    max_bond: int | None = None
    cutoff: float | None = None
    keep_degree: int | None = None
    standardize: bool = True
    seed: int = 0

    def __post_init__(self) -> None:
        if self.max_bond is not None:
            whole_number(self.max_bond, "max_bond", 1)
        if self.keep_degree is not None:
            whole_number(self.keep_degree, "keep_degree")
        if self.cutoff is not None and finite_number(self.cutoff, "cutoff", 0.0) > 0.5:
            raise KoopnetError(
                f"cutoff is the share of the singular values to discard, so {self.cutoff} would discard most. "
                "For the paper's ε, pass cutoff = 1 − ε."
            )
        whole_number(self.seed, "seed")

    @property
    def fills(self) -> bool:
        """Whether bonds get columns from the data."""
        return self.max_bond is not None or self.cutoff is not None or self.keep_degree == 0

    @property
    def automatic(self) -> bool:
        """Whether the degree is left to be chosen after the pass over the data."""
        return self.keep_degree is None and not self.fills

    @property
    def bond_limit(self) -> int | None:
        """`max_bond`, or the default rank where nothing else would limit the fill."""
        return DEFAULT_RANK if self.fills and self.max_bond is None and self.cutoff is None else self.max_bond

    @property
    def sample_size(self) -> int:
        if self.fills and self.bond_limit is None:
            return UNBOUNDED_SAMPLE
        return max(SAMPLE, min(SAMPLE_PER_COLUMN * (self.bond_limit or 0), LARGEST_SAMPLE))


def affordable_degree(dictionary: Dictionary, rank: int | None = None) -> int:
    """The highest total degree, at least 1, whose terms number at most `rank` or the default budget."""
    degree = 1
    while degree < dictionary.top_degree:
        budget = QUADRATIC_RANK if degree == 1 else DEFAULT_RANK
        if dictionary.count(degree + 1) > (budget if rank is None else min(budget, rank)):
            break
        degree += 1
    return degree


def protected_degree(dictionary: Dictionary, options: FrameOptions, pairs: int) -> int:
    """The total degree up to which the frame holds every term."""
    if options.keep_degree is not None:
        degree = min(options.keep_degree, dictionary.top_degree)
    elif options.cutoff == 0 and (options.max_bond is None or options.max_bond >= dictionary.size):
        degree = dictionary.top_degree
    else:
        rank = pairs // PAIRS_PER_TERM
        degree = affordable_degree(dictionary, min(rank, options.max_bond or rank))
    count = dictionary.count(degree)
    if degree and options.max_bond is not None and count > options.max_bond:
        raise KoopnetError(
            f"the {count_text(count)} terms of total degree ≤ {degree} do not fit in max_bond={options.max_bond}. "
            "Raise max_bond or lower keep_degree."
        )
    rank = count
    if options.fills and not options.cutoff and count < dictionary.size:  # then every bond fills to its limit
        snapshots = min(pairs, options.sample_size)
        rank = max(count, reserve_sweep(dictionary.shape, snapshots, options.bond_limit))
    _reserve_dense(rank)
    return degree


def _reserve_dense(rank: int) -> None:
    reserve(
        DENSE_COPIES * rank**2,
        f"a generator of rank {count_text(rank)}",
        "Lower keep_degree or max_bond, or leave keep_degree, max_bond and cutoff at their defaults.",
    )


def _check_units(standard: Standardizer, terms: Sequence[Term]) -> None:
    """Refuse units in which the coefficients, which scale as powers of the variables, would overflow."""
    dictionary = standard.dictionary
    if not standard.active:
        return
    spreads, sizes = np.log10(standard.scale), np.log10(np.maximum(standard.scale, np.abs(standard.shift)))
    decades = np.maximum(sizes, 0) + np.maximum(-spreads, 0)
    own = [
        [f.order * float(d) * f.is_polynomial for f in b.functions]
        for b, d in zip(dictionary.bases, decades, strict=True)
    ]
    if max([*map(max, own), *(sum(own[v][k] for v, k in term) for term in terms)]) > MOST_DECADES:
        worst = int(decades.argmax())
        raise KoopnetError(
            f"{dictionary.names[worst]} is about {standard.shift[worst]:.3g} ± {standard.scale[worst]:.3g}, so the "
            "coefficients of its powers would leave the range of a float. Rescale it, or use a lower degree."
        )


def frame_for(
    sample: np.ndarray,
    dictionary: Dictionary,
    protect: int | Sequence[Term],
    options: FrameOptions,
    *,
    stochastic: bool = False,
) -> tuple[Standardizer, Frame]:
    """Standardise on the snapshots in `sample`, and build the frame that protects a degree or a list of terms."""
    standard = Standardizer.on(dictionary.placed(sample), sample, options.standardize)
    terms = protect if isinstance(protect, Sequence) else dictionary.up_to(protect) if protect else []
    if options.max_bond is not None and len(terms) > options.max_bond:
        raise KoopnetError(f"the {len(terms):,} terms to keep do not fit in max_bond={options.max_bond}. Raise it.")
    _check_units(standard, terms)
    if stochastic and standard.active and not terms:
        standard = standard.damped(DAMPED_VARIANCE)
    if not options.fills or len(terms) in (dictionary.size, options.max_bond):
        _reserve_dense(len(terms))
        return standard, Frame.exact(dictionary.shape, terms)
    frame = sweep(
        standard.factors(sample),
        [np.array([function.degree for function in basis.functions]) for basis in dictionary.bases],
        terms,
        max_bond=options.bond_limit,
        cutoff=DEFAULT_CUTOFF if options.cutoff is None else options.cutoff,
    )
    _reserve_dense(frame.rank)
    return standard, frame
