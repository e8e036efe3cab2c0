"""From a plan's folder to an acquired data set, by way of the generated files alone."""

from dataclasses import replace

from tests.plugin.console.sample import Sample
from tests.plugin.console.spectrometer import Console
from tests.plugin.console.topspin import TopSpin, run_in_python

# A pair that relaxes fast has short FIDs, so it is cheap to simulate and to analyse.
QUICK_OPTIONS = ("--shifts", "3.1,3.5", "--j", "12", "--mhz", "300.13")
QUICK_OPTIONS += ("--t1", "0.6", "--t2", "0.3", "--minutes", "6")
QUICK = Sample((3.1, 3.5), (12,), flips=(1.6, 1.8), dephasing=(1.6, 1.5))
DIPOLAR = replace(QUICK, flips=(0.9, 1.1), dephasing=(1.5, 1.3), dipolar=0.7)


def set_up(plan, root, **spectrometer):
    """A TopSpin in which the plan's own script has set up the EXPNOs."""
    topspin = TopSpin(root, **spectrometer)
    (call,) = run_in_python(topspin.job(plan / "nmrqpt_setup.py"))
    assert call[:2] == ["SHOW_STATUS", f"nmrqpt: {len(topspin.expnos())} EXPNOs set up"]
    return topspin


def spoil_check(data):
    """Make the inversion recovery seem twice as slow as it was."""
    path = data / "102" / "vdlist"
    delays = path.read_text("ascii").replace("s", "").split()
    path.write_text("".join(f"{2 * float(delay)}\n" for delay in delays), "ascii")


def acquire(topspin, sample, snr, expnos=None, **console):
    """Run the EXPNOs, or all of them. Returns the magnet time."""
    spectrometer = Console(sample, topspin, snr, **console)
    for folder in topspin.expnos():
        if expnos is None or int(folder.name) in expnos:
            spectrometer.acquire(folder)
    return spectrometer.clock_s
