"""Which relaxation time a series measures, and of which nucleus."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from acquisition.bruker.header import Header
from acquisition.common.errors import InputError, Notice
from acquisition.programs.timing import RowTiming
from acquisition.series.pulses import read_pulses

QUANTITIES = {
    "inversion-recovery": "T1",
    "saturation-recovery": "T1",
    "recovery": "T1",
    "cpmg": "T2",
    "echo": "T2",
    "t1rho": "T1ρ",
    "singlet": "TS",
}
CHOOSE_KIND = "--kind inversion-recovery, saturation-recovery, cpmg, echo, t1rho or singlet"

# Programs that step a time, but not simply a relaxation time.
_OTHER_EXPERIMENTS = re.compile(r"dosy|^(ste|led|diff|sel|cosy|jres)|noe|roesy|tocsy|cest|nutat")
# The first match wins.
_NAMES = (
    (r"singlet|m2s|s2m|slic(?!e|ing)|apsoc|(?<![a-z])lls", "singlet"),
    (r"rho|[tr]1_?(p|r|ro)(?![a-z])|spin_?lock|(?<![a-z])sl(?![a-z])|hsqctr|^trtr", "t1rho"),
    (r"cpmg|project", "cpmg"),
    (r"sat_?rec|t1_?s(r|at)|(?<![a-z])sr(?![a-z])|satur", "saturation-recovery"),
    (r"t1_?ir|inv_?rec|invers|(?<![a-z])f?ir(?![a-z])|irt1", "inversion-recovery"),
    (r"(t|(?<![a-z])r)1(?![\dd])|torchia", "recovery"),
    (r"hahn|echo", "echo"),
    (r"(t|(?<![a-z])r)2(?![\dd])", "cpmg"),
)
_TRANSFER = re.compile(r"cp(?!mg|d)|inept|dept")
_OF_PROTONS = re.compile(
    r"cp_?1?h|(?<![a-z\d])1?h_?(t[12]|ir|sat)|t[12](rho|r|p|ir)?_?1?h(?![a-z])"
)
_OF_OBSERVED = re.compile(
    r"cp_?x|torchia|(?<![a-z])[xcn]_?t[12]|t[12](rho|r|p|ir)?_?[xcn](?![a-z])"
)
_INVERSE = re.compile(r"hsqc|hmqc|trosy|^trt[12r]")


@dataclass(frozen=True)
class Identity:
    """kind: a key of QUANTITIES. nucleus: the one that relaxes, or None if that is not known."""

    kind: str
    nucleus: str | None
    notices: tuple[Notice, ...]


def kind_by_name(header: Header) -> str | None:
    """The kind that the name of the pulse program suggests, if any."""
    if _OTHER_EXPERIMENTS.search(header.program_name):
        return None
    return next((kind for words, kind in _NAMES if re.search(words, header.program_name)), None)


def identify(
    header: Header, timing: RowTiming | None, stepped: Iterable[str], chosen: str | None
) -> Identity:
    """From the user's choice, else the pulses around the stepped time, else the program's name.

    stepped: which of `delay`, `pulse` and `loopcounter` have a list or change between EXPNOs.
    Raises InputError if the data set is some other experiment, or nothing tells what it is.
    """
    name, named = header.program_name, kind_by_name(header)
    seen = read_pulses(timing, named) if timing else None
    notices = []
    if chosen:
        kind = chosen
    elif _OTHER_EXPERIMENTS.search(name) or (timing and not seen and not named):
        raise InputError(
            f"{header.folder}: the pulse program {name!r} does not look like a recovery, an echo "
            f"or a spin lock. If it can be fitted as one, say so with {CHOOSE_KIND}."
        )
    elif named and not (seen and seen.certain and QUANTITIES[seen.kind] != QUANTITIES[named]):
        kind = seen.kind if seen and {seen.kind, named} == {"cpmg", "echo"} else named
    elif seen:
        kind = seen.kind
        if named:
            cause = f"The name {name!r} suggests {QUANTITIES[named]}, but the stored program's"
            notices.append(_kind_assumed(f"{cause} pulses measure {QUANTITIES[kind]}."))
        elif not seen.certain:
            notices.append(_kind_assumed(f"The pulses of {name!r} suggest {QUANTITIES[kind]}."))
    else:
        kind = _from_lists(header, set(stepped))
        cause = f"The pulse program {name!r} is not a known name, so what it steps decides:"
        notices.append(_kind_assumed(f"{cause} the series is read as {QUANTITIES[kind]}."))

    if seen and QUANTITIES[seen.kind] == QUANTITIES[kind]:
        nucleus = _nucleus_on(header, seen.channel)
    else:
        nucleus = _nucleus_by_name(header)
    if nucleus is None:
        notices.append(
            Notice(
                "nucleus-unknown",
                f"{name!r} transfers polarisation, so the time may be that of another nucleus "
                f"than the detected {header.nucleus}.",
                "Look in the pulse program for the channel that is pulsed around the delay.",
            )
        )
    return Identity(kind, nucleus, tuple(notices))


def _kind_assumed(cause: str) -> Notice:
    return Notice("kind-assumed", cause, f"Confirm or correct that with {CHOOSE_KIND}.")


def _from_lists(header: Header, stepped: set[str]) -> str:
    if len(stepped) == 1:
        return {"delay": "recovery", "loopcounter": "cpmg", "pulse": "t1rho"}[stepped.pop()]
    if stepped:
        raise InputError(
            f"{header.folder}: has several lists or stepped parameters, and the pulse program's "
            f"name {header.program_name!r} does not say which was used. Choose with {CHOOSE_KIND}."
        )
    raise InputError(
        f"{header.folder}: nothing shows that {header.program_name!r} steps a time from row to "
        f"row, so it is not a relaxation series. If it is one, give {CHOOSE_KIND}, and --time."
    )


def _nucleus_on(header: Header, channel: int) -> str | None:
    nucleus = header.acqus.text(f"NUC{channel}")
    return None if nucleus in ("", "off") else nucleus


def _nucleus_by_name(header: Header) -> str | None:
    name = header.program_name
    if _INVERSE.search(name):
        return _nucleus_on(header, 3 if "f3" in name else 2)
    if _OF_PROTONS.search(name) and (_TRANSFER.search(name) or _nucleus_on(header, 2) == "1H"):
        return "1H"
    if header.nucleus == "1H" or _OF_OBSERVED.search(name) or not _TRANSFER.search(name):
        return header.nucleus
    return None
