"""The default plan for the paper's molecule, which the demo acquires."""

from acquisition.plan.design import make_plan
from acquisition.plan.protocol import protocol_text
from acquisition.plan.request import make_request
from acquisition.plan.runs import Run


def default_plan() -> tuple[str, tuple[Run, ...]]:
    """The protocol's text and the EXPNOs for 2,3-dibromothiophene at 300 MHz.

    They are those of `nmrqpt plan --shifts 7.599,7.0605 --j 5.77 --mhz 300.13`.
    """
    plan = make_plan(make_request((7.599, 7.0605), 300.13, 5.77))
    return protocol_text(plan), plan.runs
