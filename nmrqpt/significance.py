"""The one significance level, from which every statistical threshold of the core follows."""

from scipy.special import ndtri

# The false-alarm rate: sound data are rejected in one fit of a thousand.
SIGNIFICANCE = 1e-3
# The same level as a two-sided distance in standard deviations of a normal variable: 3.29.
SIGNIFICANT_SIGMAS = float(-ndtri(SIGNIFICANCE / 2))
# A fit also makes several tests that could each widen its model. Each is given a tenth of the
# level (Bonferroni), since climbing a ladder of four structures takes up to 4 + 3 + 2 + 1 tests.
SELECTION_LEVEL = SIGNIFICANCE / 10
# A test that raises no alarm, and whose false positives only widen error bars, is given ten times
# the level. Fitting absent readout errors costs little, whereas overlooking real ones biases T1.
PRECAUTION_LEVEL = SIGNIFICANCE * 10
# Priors make degrees of freedom fractional. Below what rounds to one, nothing is left to test.
FEWEST_DOF = 0.5


def spell_p_value(p_value: float, smallest: float = 1e-12) -> str:
    """A p-value as text, or as a bound where it is below `smallest`.

    >>> spell_p_value(0.0312), spell_p_value(0.0)
    ('p = 0.031', 'p < 1e-12')
    """
    return f"p = {p_value:.2g}" if p_value > smallest else f"p < {smallest:g}"
