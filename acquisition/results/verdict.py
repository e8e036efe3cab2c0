"""Whether a run has failed, and the sentence that says how it went."""

from collections.abc import Sequence
from math import isnan

from acquisition.common.errors import Notice
from acquisition.results.model import CheckResult
from nmrqpt import SIGNIFICANCE

# The warnings that fail a run, the gravest first, with what each means for the fit.
_FAILURES = {
    "tomography-misfit": "The readouts contradict each other, so no fit can be trusted",
    "steps-contradicted": "The protocol's steps are not what was run",
    "neighbour": "A spin outside the protocol cross-relaxes with the spins",
    "field-inhomogeneity": "B0 is too inhomogeneous for free delays, so T2 is really T2*",
    "radiation-damping": "Radiation damping biases the rates",
    "rate-drift": "The rates drifted during the run",
    "convection": "Convection shortens the echoes",
    "exchange": "Exchange shortens the echoes",
    "not-converged": "The fit did not converge",
    "model-rejected": "The model does not fit the data",
}
# With these, the fitted decay of a coherence is not the spins' own.
SPOIL_T2 = ("field-inhomogeneity", "convection", "exchange")


def verdict(
    checks: Sequence[CheckResult], notices: Sequence[Notice], p_value: float
) -> tuple[bool, str]:
    """True if a check failed or the model does not describe the data; and that in words.

    p_value: of the reported R. Only the paper's method can leave it small without a warning, since
    the warnings judge the joint fit.
    """
    codes = {notice.code for notice in notices}
    failure = next((words for code, words in _FAILURES.items() if code in codes), None)
    fitted = failure or "The model fits the data"
    if not failure and isnan(p_value):
        fitted = "The FIDs are too few to test the model"
    elif not failure and p_value < SIGNIFICANCE:
        fitted = "The model fits the data, though the paper's method does not"
    if failed := list(dict.fromkeys(check.kind for check in checks if not check.passed)):
        which = f"the {' and '.join(failed)} check{'s fail' if len(failed) > 1 else ' fails'}"
        return True, f"{fitted}, {'and' if failure else 'but'} {which}."
    if failure:
        return True, f"{fitted}."
    tested = ", and every check passes." if checks else "; the protocol has no checks."
    if weak := list(dict.fromkeys(check.kind for check in checks if not check.conclusive)):
        tested += f" The {' and '.join(weak)} check{'s say' if len(weak) > 1 else ' says'} little."
    return False, fitted + tested + (" Read the warnings before using it." if notices else "")
