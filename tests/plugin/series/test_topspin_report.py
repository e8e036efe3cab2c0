"""TopSpin's own fits in ct1t2.txt, in its layouts."""

import numpy as np
import pytest

from tests.plugin.series.built import COUNTS, DELAYS_S, ECHOES_S, codes, line, listed, write


def simfit(result, taus, title="Peak 1,  Peak Point = 1.001 ppm"):
    rows = [f"  {k + 1}  {tau}  9.9e-01  9.9e-01  0.0e+000" for k, tau in enumerate(taus)]
    return "\n".join(
        [
            "SIMFIT RESULTS\n\nINTENSITY fit : Decay : I[t]=I[0]*exp(-t/T)\n",
            f"{len(rows)} points for {title}\n\nResults     Comp. 1\n",
            f"I[0]  =   1.0e+000\n{result}\n\nSD    =   1.0e-003\n\nPoint  Tau  Expt  Calc\n",
            *rows,
        ]
    )


IN_MS = [f"{1e3 * t:.3f}m" for t in ECHOES_S]
IN_S = [f"{t:.3f}s" for t in DELAYS_S]


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("program", "report"),
    [
        ("cpmg", simfit("T     =     404.000m", IN_MS)),
        ("cpmg", simfit("T2    =   4.040e-001s", IN_MS)),
        ("cpmg", simfit("T = 200.000s", [f"{n}.000s" for n in COUNTS])),
        ("cpmg", simfit("T = 404m", IN_MS, "Integral 1,  Integral Region from 1.05 to 0.95 ppm")),
        ("t1rho", simfit("T     =     0.404s", IN_S)),
        ("t1rho", simfit("T1rho =   404.000m", IN_S)),
        ("t1rho", simfit("T2 = 404.000m", IN_S)),
        ("t1ir", simfit("T1    =     404.000m", IN_S)),
    ],
)
def test_topspins_time_stands_beside_ours(tmp_path, relax, program, report, newline):
    times_s = ECHOES_S if program == "cpmg" else DELAYS_S
    files = listed(vclist=COUNTS) if program == "cpmg" else listed(vdlist=DELAYS_S)
    files["pdata/1/ct1t2.txt"] = report.replace("\n", newline)
    (entry,) = relax(write(tmp_path, line(1.0, np.exp(-times_s / 0.4)), program, files=files))
    assert entry["topspin"]["times_s"] == pytest.approx([0.404]) and not entry["warnings"]


def test_a_t1_is_not_shown_beside_a_t2(tmp_path, relax):
    files = listed(vclist=COUNTS) | {"pdata/1/ct1t2.txt": simfit("T1 = 1.5s", IN_MS)}
    (entry,) = relax(write(tmp_path, line(1.0, np.exp(-ECHOES_S / 0.4)), "cpmg", files=files))
    assert entry["topspin"] is None and codes(entry, "warnings") == ["topspin-unreadable"]
