"""From `nmrqpt plan` to an acquired data set, by way of the generated files alone."""

from tests.plugin.console.spectrometer import Console, Sample
from tests.plugin.console.topspin import TopSpin, run_in_python

PAPER_OPTIONS = ("--shifts", "7.599,7.0605", "--j", "5.77", "--mhz", "300.13")
# T1 = 5.6 s and T2 = 2.6 s, as in the paper. The shifts and J are a little off the plan's.
PAPER = Sample((7.5997, 7.0612), 5.72, flips=(0.1780, 0.1784), dephasing=(0.2, 0.21))

# A pair that relaxes fast has short FIDs, so it is cheap to simulate and to analyse.
QUICK_OPTIONS = (
    "--shifts",
    "3.1,3.5",
    "--j",
    "12",
    "--mhz",
    "300.13",
    "--t1",
    "0.6",
    "--t2",
    "0.3",
)
QUICK_OPTIONS += ("--delays", "0,0.1,0.25,0.6")
QUICK = Sample((3.1, 3.5), 12, flips=(1.6, 1.8), dephasing=(1.6, 1.5))


def set_up(plan, root, **spectrometer):
    """A TopSpin in which the plan's own script has set up the EXPNOs."""
    topspin = TopSpin(root, **spectrometer)
    calls = run_in_python(topspin.job(plan / "nmrqpt_setup.py"))
    assert [call[:2] for call in calls] == [["SHOW_STATUS", "nmrqpt: 20 EXPNOs set up"]]
    return topspin


def spoil_check(data):
    """Make the inversion recovery seem twice as slow as it was."""
    path = data / "102" / "vdlist"
    delays = path.read_text("ascii").replace("s", "").split()
    path.write_text("".join(f"{2 * float(delay)}\n" for delay in delays), "ascii")


def acquire(topspin, sample, snr, **console):
    """Run every EXPNO. Returns the magnet time."""
    spectrometer = Console(sample, topspin.lists, snr, **console)
    return sum(spectrometer.acquire(folder) for folder in topspin.expnos())
