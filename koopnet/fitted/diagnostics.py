"""Reasons to doubt a fit, as records with a code, and the warning that each is worded as."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from koopnet.experiments.wording import CLASSICAL_WORDING

_MORE_DATA = " Add runs from other initial states, or settle it with {knowledge}."
FORMULA_REMEDY = 'end an equation in "+ ..." to search for what it lacks, or give guesses, as in "K ~ 2"'
# What to try, unless a diagnostic's facts say otherwise.
_REMEDIES = {
    "remedy": "try another dictionary=",
    "knowledge": "forbid=, allow= or fixed=",
    "narrowing": "narrow the candidates with dictionary=, allow= or fixed=",
}
WORDING = {
    "no_convergence": "the refinement did not converge ({how}), so the equations may be wrong. Sample more finely, "
    "or {narrowing}.",
    "failed": "no model was found: {forecast}. The likeliest cause: {cause}",
    "stopped": "the search was stopped {how}, so these are only the best equations so far. Let it run for longer.",
    "budget": "the search used up its budget of work, so better equations may exist. Narrow it with allow= or "
    "hidden=, or let it run for minutes with time_limit=.",
    "unrecorded": "the misfit comes from a force or input that was not recorded. Pass it as u=; if it is random, use "
    "stochastic=True.",
    "ruled_out": "the misfit comes from a state or a term that the options rule out, or else from a force that was "
    "not recorded. Fit without them, or with hidden=1.",
    "wrong_formula": "the formula does not describe these data, or its best values were not found. Check it; "
    f"{FORMULA_REMEDY}.",
    "misfit": "the equations are approximate, since their misfit is not mere noise: {forecast}. Something is missing "
    "from them or from the model of the noise, as is usual for measured data, so the standard errors may be far too "
    "small. If the forecasts are too far off, {remedy}.",
    "small_misfit": "a small systematic misfit is left ({size:.1g} of the spread in a step), as a loose integrator "
    "or a filter leaves. Terms of that size may be spurious: integrate more tightly, or pass the raw data.",
    "poor_forecast": "the equations fit the data but do not carry over from one stretch to another: {forecast}. Add "
    "runs that cover the same range.",
    "differenced": "{velocity} was made by differencing {position}, which delays it or correlates its errors, and can "
    "bring spurious terms. Leave {velocity} out, and the velocity is found as a hidden state.",
    "outliers": "{count} of {steps} steps miss by far more than the noise, and were weighted down. The data have "
    "outliers or uneven noise, or the equations fail where the motion is fast.",
    "loud_noise": "the equations leave {share:.0%} of the spread of {names} to noise. Unless the data are that noisy, "
    "the misfit is motion that is sampled too coarsely, or that the dictionary cannot express.",
    "dependent_terms": "the data cannot tell some terms apart, because {relation} throughout them (a conserved "
    "quantity, feedback, too little motion, or columns that are replicates and should be runs). Other equations fit "
    "as well as these." + _MORE_DATA,
    "competing_term": "the data cannot tell {term} from {other}, which fits almost as well in its place.{relation}"
    + _MORE_DATA,
    "competing_law": "the data cannot tell these equations from {equation}' = {law}, which fits almost as well and "
    "differs by {share:.0%} just outside their range. Add runs that go farther, or give the law's form as equations=.",
    "further_term": "the data cannot rule out a further term, {term} with a weight near {weight:.2g}, which fits "
    "almost as well.{relation}" + _MORE_DATA,
    "series": "{equation}' has powers of {name} up to {power}, which may be the series of a function that the "
    "dictionary lacks. If so, the equations hold only over the range of the data; add runs that go farther, or give "
    "the function in equations= or dictionary=.",
    "patchwork": "{equation}' is a long sum of functions, which may be only a series for the true one. If so, the "
    "equations hold only over the range of the data; add runs that go farther, or give the law's form as equations=.",
    "surrogate": "{term} is of high degree in a hidden state, and may stand in for a quotient. If so, the equations "
    "hold only over the range of the data. If you know what the hidden state is, name it and give its terms.",
    "loose_relation": "{name} is taken as a function of the other columns, which leaves {share:.0%} of its spread "
    "unexplained. If it is a state of its own, pass hidden=0.",
    "random_steps": "each step has a random error of its own, up to {share:.2g} of the spread, so the map gives the "
    "expected next state, and simulations lack that scatter: {forecast}. If an input was recorded, pass it as u=.",
    "random_force": "the modes are kept in motion by a force that was not recorded, and that looks random. The "
    "equations give only the expected course, which dies away: {forecast}. If the force was recorded, pass it as u=.",
    "step_test": "{name} is {level:.6g} throughout, so the record was read as a step test: the system is taken to have "
    "rested under {name} = 0 until the first row. If it did not, the gain is wrong; include rows from before the step.",
    "controller": "{name} is set by feedback from the readings and by nothing else, so the data cannot tell the plant "
    "from its controller, and these equations may be the controller's. Move the set point, or add a test signal.",
    "closed_loop": "{name} is set by feedback from the readings, so only the changes of the set point tell the plant "
    "from its controller. Check that these equations are not the controller's; if so, write the plant as equations=.",
    "unstable": "the equations are unstable while the data stay bounded, as those of a plant under feedback are. "
    "Errors grow by a factor of e in a time of {time:.3g}, so free runs diverge, and only short forecasts were judged.",
    "like_a_map": "the data look like a map: each row follows from the one before to within {share:.0%} of the "
    "spread, with no smooth path between them. Pass discrete=True.",
    "too_few_values": "{rows} snapshots of {states} variables are too few to find and check equations.{hint}",
    "equilibrium": "{names} never change: the data sit at an equilibrium, and say nothing about the equations. Add "
    "runs that start away from it.",
    "uncertain_weights": "the data barely determine {terms}." + _MORE_DATA,
    "unidentifiable": "the data cannot tell the values of {names}: other values give the same measurements, so only "
    "combinations of them are determined. Give {count} of them a value, or a hidden state its first value.{hint}",
    "competing_values": "the data cannot tell these values from others that fit as well: {values}. Settle it with "
    "guesses or bounds.",
    "at_bound": "the fit ends at a bound, {values}, and the data ask for more. The standard errors ignore the bound.",
    "fast_decay": "the equations have a decay that is over within a step (by a factor of e^{decay:.0f}). The data "
    "show little but where it ends, so its weights may all be off by one factor. Sample the fast transient.",
    "aliasing": "the equations turn by {turns:.1f} π in a step, so slower motion would give the same snapshots "
    "(aliasing). Sample more finely, or at uneven times.",
}
_SPECTRUM_ONLY = " Trust only the slow modes of model.generator, after checking them with koopnet.implied_timescales."
_UNCERTAIN = (
    " of {names} is uncertain by more than {share:.0%}, and weaker terms may be missing. A longer record helps the "
    "drift, and finer sampling the diffusion."
)
STOCHASTIC_WORDING = {
    "generator": "{text}",
    "long_interval": "one step changes {names} about as much as a new draw would, so the interval is too long for "
    "drift and diffusion to be read reliably. Sample more finely." + _SPECTRUM_ONLY,
    "not_markov": "the diffusion of {names} changes when snapshots two steps apart are paired, so drift and diffusion "
    "do not describe these data: there is measurement noise, coarse rounding, a hidden variable, or motion faster "
    "than the sampling." + _SPECTRUM_ONLY,
    "drift_misfit": "the drift of {names} has a part, well above the noise, that the formula or the permitted terms "
    "cannot express, so the weights are biased. Fit without those options to see it.",
    "uncertain_drift": "the drift" + _UNCERTAIN,
    "uncertain_diffusion": "the diffusion" + _UNCERTAIN,
    "no_drift": "no term in the drift of {names} stands out from the noise, so it is given as zero. Unless it "
    "diffuses freely, record for longer or sample more finely." + _SPECTRUM_ONLY,
    "competing_functions": "the data cannot tell {terms}, which fit almost as well. The functions hold only over the "
    "range of the data: add runs that start farther away.",
    "indefinite_diffusion": "the diffusion matrix has a negative eigenvalue at {share:.0%} of the snapshots, which no "
    "process has. Sample more finely, add data, or use another dictionary." + _SPECTRUM_ONLY,
}


@dataclass(frozen=True)
class Diagnostic:
    """`code` is a key of one of the tables of wordings, and `facts` fill its gaps."""

    code: str
    facts: Mapping[str, object] = field(default_factory=dict)

    @classmethod
    def of(cls, code: str, **facts: object) -> "Diagnostic":
        return cls(code, facts)

    def advising(self, **remedies: str) -> "Diagnostic":
        """Return a copy that gives other advice, for any of `remedy`, `knowledge` and `narrowing`."""
        return Diagnostic(self.code, {**self.facts, **remedies})

    @property
    def message(self) -> str:
        return (WORDING | STOCHASTIC_WORDING | CLASSICAL_WORDING)[self.code].format_map({**_REMEDIES, **self.facts})
