"""The warnings that only a classical fit gives. `fitted.diagnostics` has those that it shares with other fits."""

CLASSICAL_WORDING = {
    "pattern": "the formula is approximate, since its misfit is not mere noise: {forecast}. Either it lacks "
    "something or the noise is correlated, and the standard errors {errors}. Plot the fit; {remedy}.",
    "large_residuals": "the formula leaves {share:.0%} of the spread of the data to noise. Unless they are that "
    "noisy, it lacks something. Plot the fit.",
    "lone_minimum": "only one of {starts} starts reached these values, so better ones may exist. Give guesses or "
    "bounds for the unknowns.",
    "left_out": "these values lie much farther from the fit than the others, and were left out: {values}. "
    'Check them. To keep them, pass noise="constant".',
    "no_freedom": "{values} values are too few to fit and check {unknowns} unknowns, counting the first values. "
    "Measure more, or give some of them a value.",
    "excess_noise": "the residuals are {factor:.2g} times as large as the noise that was given. Either that is too "
    "small, and then so are the standard errors, or the formula lacks something.",
}
