"""Ordinary relaxation experiments, replayed under the fitted generator.

A new kind of check is a module with one `Kind`, an entry here, and its name in the schema.
"""

from acquisition.checks.cpmg import CPMG
from acquisition.checks.inversion_recovery import INVERSION_RECOVERY
from acquisition.checks.kind import Kind
from acquisition.checks.selective_inversion import SELECTIVE_INVERSION

KINDS: dict[str, Kind] = {
    "inversion-recovery": INVERSION_RECOVERY,
    "cpmg": CPMG,
    "selective-inversion": SELECTIVE_INVERSION,
}
