"""The calibration EXPNOs of a plan, as a data set of their own."""

import math
from dataclasses import replace
from pathlib import Path

from acquisition.bruker.header import has_data
from acquisition.common.errors import InputError
from acquisition.common.expnos import ranges
from acquisition.dataset.survey import Dataset, open_dataset
from acquisition.diagnostics.neighbour import inversion_times_s
from acquisition.physics.normal import normal_form
from acquisition.physics.row import Row
from acquisition.physics.sequence import Field, Pulse, fields_in
from acquisition.protocol.load import ProtocolFile
from acquisition.protocol.schema import FitOptions, singly

# To tell an overloaded receiver from a fault of the line shape, rows of three sizes are compared.
_FEWEST_PLAIN_ROWS = 3


def calibration_protocol(file: ProtocolFile) -> ProtocolFile:
    """The protocol's first `experiments`, one for each nucleus, without the grid and the checks."""
    protocol = file.protocol
    count = len({spin.nucleus for spin in protocol.spins.values()})
    entries = [entry for _, entry in singly(protocol.experiments)[:count]]
    if sum(entry.steps is None for entry in entries) < count:
        raise _not_planned(file)
    # So few rows cannot test a liquid's symmetry, and doubting it would only blur the rough T1.
    fit = FitOptions(structure="liquid")
    only = {"experiments": entries, "tomography": None, "checks": [], "fit": fit}
    return replace(file, protocol=protocol.model_copy(update=only))


def calibration_dataset(file: ProtocolFile, folder: Path) -> Dataset:
    """The data of a `calibration_protocol`. Raises InputError if any are missing or damaged."""
    expnos = [entry.expno for entry in file.protocol.experiments]
    if absent := [expno for expno in expnos if not has_data(folder / str(expno))]:
        raise InputError(
            f"{folder.absolute()}: has no data in EXPNO {ranges(absent)}. Acquire the trial with "
            "`xpy PATH/nmrqpt_setup.py trial`, or name the data's folder with --data."
        )
    dataset = open_dataset(file, folder)
    counts = [sum(map(is_plain, channel.rows)) for channel in dataset.channels.values()]
    if len(counts) < len(expnos) or min(counts) < _FEWEST_PLAIN_ROWS:
        raise _not_planned(file)
    return dataset


def last_pulse(row: Row) -> Pulse:
    """The pulse that a calibration row tests; one of 0° if it has none."""
    *_, (last, angle_rad) = (Field(0), 0.0), *fields_in(normal_form(row.steps))
    return Pulse(round(math.degrees(angle_rad)), low_power=bool(last.attenuation_db))


def is_plain(row: Row) -> bool:
    """Whether a calibration row has only a hard 90° pulse, and so shows just its recovery."""
    hard = last_pulse(row).angle_deg == 90 and not last_pulse(row).low_power
    return hard and not inversion_times_s(row)


def _not_planned(file: ProtocolFile) -> InputError:
    return InputError(
        f"{file.path}: has no calibration rows, which `nmrqpt plan` writes as the first "
        "`experiments`. Plan again, or check the data that exist with `nmrqpt validate`."
    )
