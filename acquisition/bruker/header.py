"""What a data set is and how far it has got, from its parameter files alone."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PureWindowsPath

from acquisition.bruker.audit import Audit, read_audit
from acquisition.bruker.parameters import Parameters, read_parameters
from acquisition.common import limits
from acquisition.common.archives import find_expnos, only_processed, other_format
from acquisition.common.errors import InputError
from acquisition.common.files import read_text, reading

BLOCK_BYTES = 1024
_DAMAGED = "Check that acqus belongs to these data, and copy the data set again."
_PROCESS_AGAIN = (
    "It holds the ppm scale: process the spectrum again in TopSpin, or remove this file from "
    "your copy to have shifts against BF1."
)


_NON_UNIFORM = 2  # FnTYPE
_MODES = {1: "QF", 2: "QSEQ", 3: "TPPI", 4: "States", 5: "States-TPPI", 6: "echo-antiecho"}


@dataclass(frozen=True)
class Axis:
    """An indirect dimension, F1 or F2 of a 3D set. `status` is its acqu2s or acqu3s."""

    dimension: int
    status: Parameters
    recorded: int
    planned: int

    @property
    def size(self) -> int:
        """The rows along this axis once the acquisition has finished."""
        return max(self.recorded, self.planned)

    @property
    def mode(self) -> str | None:
        """FnMODE by name, or None if it is undefined."""
        return _MODES.get(self.status.integer("FnMODE", 0))

    @property
    def is_frequency(self) -> bool:
        """Whether FnMODE says that this axis is to be Fourier transformed."""
        return self.mode not in (None, "QF")


@dataclass(frozen=True)
class Header:
    """One EXPNO. Rows are `planned` in acqu2, `recorded` in acqu2s, and `on_disk` in the file.

    procs: the file whose SF is the zero of the ppm scale, or None for BF1.
    axes: the indirect dimensions in the order of their files, acqu2s first.
    """

    folder: Path
    acqus: Parameters
    binary: Path
    dtype: str
    points: int
    row_bytes: int
    rows_planned: int
    rows_recorded: int
    rows_on_disk: int
    nucleus: str
    sweep_hz: float
    carrier_mhz: float
    procs: Path | None
    scans: int
    audit: Audit | None
    axes: tuple[Axis, ...] = ()

    @property
    def axes_by_speed(self) -> tuple[Axis, ...]:
        """The indirect dimensions, from the one that changes with every row to the slowest."""
        swapped = len(self.axes) == 2 and self.acqus.integer("AQSEQ", 0) == 1  # aqseq 312
        return self.axes[::-1] if swapped else self.axes

    @property
    def non_uniform(self) -> bool:
        """Whether only the increments of a sampling schedule (NUS) were acquired."""
        return _is_non_uniform(self.acqus)

    @property
    def rows(self) -> int:
        """The rows that can be read."""
        return min(self.rows_recorded, self.rows_on_disk)

    @cached_property
    def reference_mhz(self) -> float:
        """0 ppm. Read on first use, so that a damaged procs stops only what needs shifts."""
        if self.procs and (procs := read_parameters(self.procs, _PROCESS_AGAIN)).number("SF", 0):
            return _positive(procs, "SF", _PROCESS_AGAIN)
        return _positive(self.acqus, "BF1")

    @property
    def pulse_program(self) -> str:
        """PULPROG."""
        return self.acqus.text("PULPROG")

    @property
    def program_name(self) -> str:
        """PULPROG in lower case, and without the folder that it may begin with."""
        return PureWindowsPath(self.pulse_program).name.lower()

    @property
    def group_delay(self) -> float:
        """The digital filter's delay in complex points."""
        acqus = self.acqus
        if acqus.integer("DIGMOD", 1) == 0:
            return 0.0
        if (stated := acqus.number("GRPDLY", -1)) > 0:
            return stated
        from nmrglue.fileio.bruker import bruker_dsp_table

        version, decimation = acqus.integer("DSPFVS", 0), acqus.number("DECIM", 0)
        delay = bruker_dsp_table.get(version, {}).get(decimation)
        if delay is None:
            raise InputError(
                f"{acqus.path}: has no GRPDLY, and DSPFVS {version} with DECIM {decimation:g} is "
                "not a known digital filter. Convert a copy with TopSpin's convdta."
            )
        return float(delay)

    def offset_hz(self, ppm: float) -> float:
        """The distance from the carrier of a shift as TopSpin shows it."""
        return (self.reference_mhz - self.carrier_mhz) * 1e6 + ppm * self.reference_mhz

    def ppm(self, offset_hz: float) -> float:
        """The inverse of `offset_hz`."""
        return (offset_hz - self.offset_hz(0.0)) / self.reference_mhz

    @property
    def shortfall(self) -> str | None:
        """Why the acquisition is not complete, or None if it is."""
        if self.audit and self.audit.state == "running":
            return "audita.txt says that the acquisition is still in progress"
        if self.rows_on_disk < self.rows_recorded:
            return (
                f"{self.binary.name} holds {self.rows_on_disk} of {self.rows_recorded} rows, "
                f"so {self.rows_recorded - self.rows_on_disk} are missing"
            )
        if self.rows_recorded < self.rows_planned:
            return f"{self.rows_recorded} rows were acquired of the {self.rows_planned} planned"
        if self.audit and self.audit.state == "stopped":
            return "audita.txt says that the acquisition was stopped"
        # Older versions log no stop, and may leave acqu2s alone.
        if self.audit and self.audit.rows is not None and self.audit.rows < self.rows_recorded:
            return (
                f"audita.txt says that {self.audit.rows} of {self.rows_recorded} rows were acquired"
            )
        return None


def has_data(folder: Path) -> bool:
    """Whether an EXPNO holds data of any kind, rather than being absent or only set up.

    `read_header` says what they are if they are not Bruker's raw FIDs.
    """
    with reading(folder):
        if (folder / "ser").exists() or (folder / "fid").exists():
            return True
        return folder.is_dir() and other_format(folder) is not None


def read_header(folder: Path) -> Header:
    """Read and check an EXPNO's parameters, without touching its FIDs."""
    with reading(folder):
        if not (folder / "acqus").exists():
            raise InputError(f"{folder}: {_why_no_acqus(folder)}")
        return _read_header(folder)


def _why_no_acqus(folder: Path) -> str:
    if not folder.is_dir():
        problem = "is not a folder" if folder.exists() else "does not exist"
        return other_format(folder) or f"{problem}. Give the numbered folder that holds acqus."
    if any((folder / name).exists() for name in ("fid", "ser")):
        if (folder / "procpar").exists() and (varian := other_format(folder)):
            return varian
        return "has data but no acqus to describe them. Copy the whole data set again."
    parts = folder.absolute().parts
    if "pdata" in parts[-2:]:
        expno = folder.absolute().parents[int(parts[-1] != "pdata")]
        remedy = f"Give the EXPNO itself, {expno}."
        if only_processed(expno):
            remedy = f"The raw FIDs are needed, and {expno} has no fid or ser either."
        return f"has no acqus, only processed spectra. {remedy}"
    if inside := find_expnos(folder):
        return f"is not an EXPNO, but holds {len(inside)}. Give one of them, such as {inside[0]}."
    if inside := sorted(path for path in folder.iterdir() if path.name.isdecimal()):
        if processed := only_processed(inside[0]):
            return f"its EXPNO {inside[0].name} {processed}"
        return other_format(folder) or (
            f"holds numbered folders, such as {inside[0]}, but none with an acqus. "
            "Acquire the experiment, or copy the whole data set again."
        )
    return other_format(folder) or (
        "has no acqus, so nothing has been acquired here. "
        "Give the numbered folder of a finished experiment."
    )


def _read_header(folder: Path) -> Header:
    acqus = read_parameters(folder / "acqus")
    dtype = _number_format(acqus)
    dimensions = _within(acqus, "PARMODE", 0, 7, default=int((folder / "ser").exists()))
    binary = folder / ("ser" if dimensions else "fid")
    if not binary.is_file():
        if processed := only_processed(folder):
            raise InputError(f"{folder}: {processed}")
        raise InputError(
            f"{folder}: has parameters but no {binary.name} file, which PARMODE = {dimensions} "
            "calls for. Acquire the experiment, or copy the data set again."
        )
    words = _within(acqus, "TD", 2, limits.TD)
    axes = _read_axes(folder, dimensions)
    recorded = math.prod(axis.recorded for axis in axes)
    planned = math.prod(axis.planned for axis in axes)
    if axes and _is_non_uniform(acqus):
        planned = _scheduled_rows(acqus, axes)
    audit = read_audit(folder)
    if audit and audit.completed and audit.rows == recorded:
        planned = recorded  # acqu2 can be edited after the run
    used = words * int(dtype[-1])
    row_bytes = -(-used // BLOCK_BYTES) * BLOCK_BYTES
    size = binary.stat().st_size
    if max(size, recorded * row_bytes) > limits.DATA_BYTES or recorded > limits.ROWS:
        raise InputError(
            f"{binary}: {recorded:,} rows of {row_bytes:,} bytes in a file of {size:,} are above "
            f"the limits of {limits.ROWS:,} rows and {limits.DATA_BYTES >> 30} GiB. {_DAMAGED}"
        )
    if size in (recorded * used, planned * used) and used < row_bytes and size:
        if (
            size % row_bytes == 0
            and size < recorded * row_bytes
            and not _covers(audit, size // used)
        ):
            raise InputError(
                f"{binary}: holds either {size // row_bytes} of {recorded} rows, so that "
                f"{recorded - size // row_bytes} are missing, or rows without their padding. "
                "Wait for the acquisition, or copy the data set again."
            )
        if size != recorded * row_bytes:
            row_bytes = used  # TopSpin 4 sometimes leaves the padding out
    elif size > max(recorded, planned) * row_bytes and size % row_bytes:
        raise InputError(
            f"{binary}: its {size:,} bytes are no whole number of rows of TD = {words}. " + _DAMAGED
        )
    elif not dimensions and size > row_bytes:
        raise InputError(f"{binary}: is longer than TD = {words} allows. {_DAMAGED}")
    procs = folder / "pdata" / "1" / "procs"
    return Header(
        folder=folder,
        acqus=acqus,
        binary=binary,
        dtype=dtype,
        points=words // 2,
        row_bytes=row_bytes,
        rows_planned=planned,
        rows_recorded=recorded,
        rows_on_disk=(size + row_bytes - used) // row_bytes,
        nucleus=acqus.text("NUC1"),
        sweep_hz=_positive(acqus, "SW_h"),
        carrier_mhz=_positive(acqus, "SFO1"),
        procs=procs if procs.is_file() else None,
        scans=_within(acqus, "NS", 1, 1 << 31, default=1),
        audit=audit,
        axes=axes,
    )


def _covers(audit: Audit | None, rows: int) -> bool:
    return audit is not None and audit.rows == rows


def _number_format(acqus: Parameters) -> str:
    if (mode := acqus.integer("AQ_mod")) not in (1, 3):
        name = {0: "qf", 2: "qseq"}.get(mode, "unknown")
        raise InputError(
            f"{acqus.path}: AQ_mod = {mode} ({name}) does not give complex points. "
            "Acquire with AQ_mod DQD or qsim."
        )
    if (kind := acqus.integer("DTYPA", 0)) not in (0, 2):
        raise InputError(
            f"{acqus.path}: DTYPA = {kind} is neither int32 (0) nor float64 (2). "
            "Use the data as TopSpin wrote them."
        )
    _within(acqus, "NC", -200, 200, default=0)
    return "<>"[_within(acqus, "BYTORDA", 0, 1)] + ("f8" if kind else "i4")


def _read_axes(folder: Path, dimensions: int) -> tuple[Axis, ...]:
    axes = []
    for axis in range(2, dimensions + 2):
        status, setup = folder / f"acqu{axis}s", folder / f"acqu{axis}"
        if not status.exists():
            raise InputError(
                f"{status}: is missing, so the number of rows is unknown. "
                "Wait for the acquisition to finish, or copy the data set again."
            )
        parameters = read_parameters(status)
        done = _within(parameters, "TD", 0, limits.ROWS)
        planned = _within(read_parameters(setup), "TD", 0, limits.ROWS) if setup.exists() else done
        axes.append(Axis(dimensions + 2 - axis, parameters, done, planned))
    return tuple(axes)


def _is_non_uniform(acqus: Parameters) -> bool:
    return acqus.integer("FnTYPE", 0) == _NON_UNIFORM


def _scheduled_rows(acqus: Parameters, axes: tuple[Axis, ...]) -> int:
    """The rows of a finished NUS experiment, whose acqu2 holds the size of the full grid."""
    rows_a_point = math.prod(1 if axis.mode == "QF" else 2 for axis in axes)
    if (schedule := acqus.path.with_name("nuslist")).is_file():
        lines = read_text(schedule, limits.LIST_BYTES).split("\n")
        return rows_a_point * sum(bool(line.strip()) for line in lines)
    grid = math.prod(axis.status.integer("NusTD", 0) or axis.planned for axis in axes)
    return rows_a_point * int(grid / rows_a_point * acqus.number("NusAMOUNT", 100) / 100)


def _within(file: Parameters, name: str, low: int, high: int, default: int | None = None) -> int:
    value = file.integer(name, default)
    if not low <= value <= high:
        raise InputError(
            f"{file.path}: {name} = {value} is outside the limits {low:,} to {high:,}. {_DAMAGED}"
        )
    return value


def _positive(file: Parameters, name: str, remedy: str = _DAMAGED) -> float:
    value = file.number(name)
    if not 1e-6 < value < 1e10:
        raise InputError(f"{file.path}: {name} = {value:g} is not a frequency. {remedy}")
    return value
