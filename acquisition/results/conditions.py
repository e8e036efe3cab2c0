"""The part of results.json that a paper's experimental section needs."""

from acquisition.results.part import Part


class Conditions(Part):
    """As the EXPNOs record them. A list has each distinct value, and is empty without a record."""

    fields_t: list[float]
    base_mhz: dict[str, float]
    """BF1 of each observed nucleus, in its first EXPNO."""
    temperatures_k: list[float]
    """TE, which is the sensor's reading and not a calibrated temperature of the sample."""
    solvents: list[str]
    dates: list[str]
    magnet_time_s: float | None
    """The sum of all EXPNOs' lengths; null unless each is known."""
    simulated: bool
    """Whether nmrqpt's simulator wrote any of the data."""
