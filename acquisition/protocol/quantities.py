"""Quantities as people type them. Each parser raises ValueError with the remedy."""

import re
from contextlib import suppress
from decimal import Decimal

from acquisition.common import limits
from acquisition.physics.spins import GYROMAGNETIC_MHZ_PER_T

_QUANTITY = re.compile(r"([+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]{1,2})?)\s*(.*)")
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "—": "-", "μ": "u", "µ": "u", "º": "°", "˚": "°"})

_SECONDS = {"": "1", "s": "1", "sec": "1", "ms": "1e-3", "us": "1e-6", "ns": "1e-9", "min": "60"}
_SECONDS |= {"m": "1e-3", "u": "1e-6"}  # as in Bruker's lists
_SECONDS |= {"secs": "1", "second": "1", "seconds": "1", "msec": "1e-3", "usec": "1e-6"}
_DEGREES = {"": "1", "°": "1", "deg": "1", "degree": "1", "degrees": "1"}
_AXES = {"x": 0.0, "y": 90.0, "-x": 180.0, "-y": 270.0}


def _plain(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        found = "nothing" if value is None else "a list or a mapping"
        raise ValueError(f"expected a single value here, not {found}")
    if len(str(value)) > 100:
        raise ValueError("the value is too long to be a quantity")
    return str(value).translate(_LOOKALIKES).strip()


def _quantity(value: object, units: dict[str, str], example: str) -> float:
    text = _plain(value)
    if re.match(r"[+-]?[0-9]*,[0-9]", text):
        raise ValueError(f"{text!r} has a decimal comma; write {text.replace(',', '.', 1)!r}")
    match = _QUANTITY.fullmatch(text)
    # mHz and MHz, or ms and Ms, differ in case alone, so a prefix is never folded.
    unit = match[2] if match else ""
    unit = unit if unit.startswith("M") and unit != "MS" else unit.lower()
    if not match or unit not in units:
        raise ValueError(f"cannot read {text!r}; write it like {example}")
    return float(Decimal(match[1]) * Decimal(units[unit]))


def seconds(value: object) -> float:
    """`400 ms`, `0.4 s` or `0.4`."""
    time = _quantity(value, _SECONDS, "0.4 s, 400 ms or 50 us")
    if not 0 <= time <= limits.DELAY_S:
        raise ValueError(f"{value} is outside the range of delays, 0 s to {limits.DELAY_S} s")
    return time


def correlation_seconds(value: object) -> float:
    """`2 ps` or `0.3 ns`."""
    time = _quantity(value, _SECONDS | {"ps": "1e-12"}, "2 ps or 0.3 ns")
    if not 1e-14 <= time <= 1e-5:
        raise ValueError(f"{time:g} s is not the tumbling time of a liquid; write it like 2 ps")
    return time


def angstroms(value: object) -> float:
    """`1.09 Å`, `109 pm` or `1.09`."""
    units = dict.fromkeys(("", "a", "å", "angstrom", "angstroms", "ångström"), "1")
    length = _quantity(value, units | {"pm": "0.01", "nm": "10"}, "1.09 Å or 109 pm")
    if not 0.5 <= length <= 20:
        raise ValueError(f"{length:g} Å is not a distance within a molecule; write it like 1.09 Å")
    return length


def duration(value: object) -> float | str:
    """Seconds, or where the data set has them: `vdlist`, `vplist`, or a parameter like `d20`."""
    word = re.sub(r"^([dp]) ", r"\1", _plain(value).lower())
    if word in ("vd", "vp", "vdlist", "vplist"):
        return word[:2] + "list"
    if re.fullmatch(r"[dp]([1-5]?[0-9]|6[0-3])", word):
        return word
    try:
        return seconds(value)
    except ValueError as error:
        if word[:1].isalpha():
            raise ValueError(f"{error}, or name vdlist, vplist or a parameter like d20") from None
        raise


def loop_count(value: object) -> int | str:
    """A whole number, `vclist`, or a loop counter like `l4`."""
    word = re.sub("^l ", "l", _plain(value).lower())
    if word in ("vc", "vclist"):
        return "vclist"
    if re.fullmatch(r"[0-9]{10,30}", word):
        return int(_at_most(limits.LOOP_COUNT, int(word), "correct the number of rounds"))
    return word if re.fullmatch(r"l([12]?[0-9]|3[01])", word) else whole_number(value)


def field_hertz(value: object) -> float:
    """The nutation frequency of a spin lock, like `160 Hz`."""
    field = _quantity(value, {"": "1", "hz": "1", "khz": "1e3"}, "160 Hz or 1 kHz")
    if not 0 < field <= 1e6:
        raise ValueError(f"{value} is not the strength of a spin lock; write it like 160 Hz")
    return field


def _at_most(limit: float, number: float, remedy: str) -> float:
    if abs(number) > limit:
        raise ValueError(f"{number:g} is above the limit of {limit:,}; {remedy}")
    return number


def hertz(value: object) -> float:
    """`5.77 Hz` or `5.77`."""
    frequency = _quantity(value, {"": "1", "hz": "1", "khz": "1e3"}, "5.8 Hz")
    return _at_most(1_000_000, frequency, "give the coupling in Hz")


def ppm(value: object) -> float:
    """`7.6 ppm` or `7.6`."""
    shift = _quantity(value, {"": "1", "ppm": "1"}, "7.26 ppm")
    return _at_most(100_000, shift, "give the shift in ppm")


def degrees(value: object) -> float:
    """`90`, `90°` or `90 deg`."""
    return _at_most(3600, _quantity(value, _DEGREES, "90 or 90 deg"), "give the angle in degrees")


def phase_degrees(value: object) -> float:
    """`x`, `-y` or an angle from x."""
    text = _plain(value).lower().removeprefix("+")
    if text in ("1", "2", "3"):
        raise ValueError(
            f"a phase of {text} could be degrees or Bruker's quarter turns; "
            f"write {list(_AXES)[int(text)]} or {text} deg"
        )
    if text in _AXES:
        return _AXES[text]
    angle = _quantity(text, _DEGREES, "x, y, -x, -y or 45 deg")
    return _at_most(3600, angle, "give the phase in degrees")


def fraction(value: object) -> float:
    """`10 %` or `0.1`."""
    share = _quantity(value, {"": "1", "%": "0.01"}, "10 %")
    if not 0 < share < 1:
        raise ValueError(f"{value} is not between 0 % and 100 %; write it like 10 %")
    return share


def complex_number(value: object) -> complex:
    """Such as 0.7, -i or 0.5-0.5j."""
    text = str(value).replace("−", "-").replace(" ", "").replace("i", "j")
    with suppress(ValueError):
        if abs(number := complex(text)) < 1e100:  # and so not NaN
            return number
    raise ValueError(f"{str(value)[:60]!r} is not a number; write it like 0.7, -i or 0.5-0.5i")


def switch(value: object) -> bool:
    """`true` or `false`, and their usual synonyms."""
    text = str(value).lower() if isinstance(value, bool) else _plain(value).lower()
    if text not in ("true", "yes", "on", "false", "no", "off"):
        raise ValueError(f"cannot read {text!r}; write true or false")
    return text in ("true", "yes", "on")


def nucleus(value: object) -> str:
    """`1H`, `1h`, `H1` or `H-1`."""
    text = _plain(value).translate(str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789", "- "))
    match = re.fullmatch(r"([0-9]*)([A-Za-z]+)([0-9]*)", text)
    name = f"{match[1]}{match[3]}{match[2].capitalize()}" if match else text
    if name not in GYROMAGNETIC_MHZ_PER_T:
        known = ", ".join(GYROMAGNETIC_MHZ_PER_T)
        raise ValueError(f"{value!r} is not a spin-½ nucleus that nmrqpt knows; use one of {known}")
    return name


def delay_name(value: object) -> str:
    """`d20`, `D20` or `D 20`."""
    match = re.fullmatch(r"[dD] ?([0-9]{1,2})", _plain(value))
    if not match or int(match[1]) > 63:
        raise ValueError(f"{value!r} is not the name of a delay; write one of d0 to d63, like d20")
    return f"d{int(match[1])}"


def whole_number(value: object) -> int:
    """Decimal digits: `010` is ten, whatever YAML 1.1 says."""
    text = _plain(value)
    if not re.fullmatch(r"[0-9]{1,9}", text):
        raise ValueError(f"cannot read {text!r}; write a whole number such as 20")
    return int(text)


def number_list(value: object) -> list[int]:
    """`20`, `20-24`, `20-24, 30`, or a list of those; no number twice."""
    numbers: list[int] = []
    for item in value if isinstance(value, list | tuple) else [value]:
        for part in item.split(",") if isinstance(item, str) else [item]:
            part = _plain(part)
            ends = [whole_number(end) for end in re.split(r"-|\.\.", part, maxsplit=1)]
            if ends[-1] < ends[0]:
                raise ValueError(f"the range {part} runs backwards; list it number by number")
            if len(numbers) + ends[-1] - ends[0] >= limits.EXPNOS:
                raise ValueError(f"{part} is above the limit of {limits.EXPNOS:,} numbers")
            numbers += range(ends[0], ends[-1] + 1)
    seen: set[int] = set()
    for number in numbers:
        if number in seen:
            raise ValueError(f"{number} is listed twice; list each once")
        seen.add(number)
    return numbers
