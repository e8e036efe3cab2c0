"""What the user may choose. Everything left at its default is found from the data."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """One field for each option of `nmrqpt relax`; `threshold` is a fraction, not per cent."""

    regions_ppm: tuple[tuple[float, float], ...] = ()
    areas: bool = False
    expnos: tuple[int, ...] = ()
    kind: str | None = None
    echo_delay: str | None = None
    loop_time: str | None = None
    time: str | None = None
    vdlist: bool = False
    skip_rows: tuple[int, ...] = ()
    all_rows: bool = False
    broadening_hz: float | None = None
    threshold: float = 0.007
    baseline: bool = True
    align: bool = True
