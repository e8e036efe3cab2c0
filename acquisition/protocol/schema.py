"""What a protocol may say. Field descriptions are published in the JSON Schema."""

import re
from collections.abc import Callable
from pathlib import PurePosixPath, PureWindowsPath
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    WithJsonSchema,
    model_validator,
)

from acquisition.common import limits
from acquisition.protocol import quantities

FORMAT = 1
Axis = Literal["delay", "input", "readout"]
Structure = Literal["auto", "secular", "kite", "symmetric", "general"]
CheckKind = Literal["inversion-recovery", "cpmg", "selective-inversion"]
ReportFormat = Literal["html", "pdf", "markdown", "csv"]
Section = Literal[
    "summary",
    "spectra",
    "calibration",
    "states",
    "decays",
    "relaxation",
    "estimates",
    "lindblads",
    "processes",
    "checks",
    "provenance",
]

# `estimates` takes seconds, so it comes only on request.
USUAL_SECTIONS = tuple(name for name in get_args(Section) if name != "estimates")

_TYPED = WithJsonSchema({"type": ["string", "number"]})
_RANGES = WithJsonSchema(
    {"type": ["string", "integer", "array"], "items": {"type": ["string", "integer"]}}
)
SUFFIXES = {".html": "html", ".htm": "html", ".pdf": "pdf", ".md": "markdown", ".csv": "csv"}
RESULT_FILES = ("arrays.npz", "results.schema.json", "results.json")


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def _folded(synonyms: dict[str, str] | None = None) -> BeforeValidator:
    """Keywords in any case, with spaces or underscores for hyphens."""

    def fold(value: object) -> object:
        word = re.sub("[ _]", "-", value.strip().lower()) if isinstance(value, str) else value
        return (synonyms or {}).get(word, word) if isinstance(word, str) else word

    return BeforeValidator(fold)


def _distinct(what: str, key: Callable[[Any], object] = lambda item: item) -> AfterValidator:
    def check(items: list[Any]) -> list[Any]:
        seen = set()
        for name in map(key, items):
            if name in seen:
                raise ValueError(f"the {what} {name} is listed twice; give each its own name")
            seen.add(name)
        return items

    return AfterValidator(check)


def _version(value: object) -> int:
    version = quantities.whole_number(value)
    if version != FORMAT:
        raise ValueError(f"this nmrqpt reads format {FORMAT}, not {version}; upgrade nmrqpt")
    return version


def _portable(path: str) -> str:
    if re.search("[\x00-\x1f\x85\xa0\u2028\u2029]", path):
        raise ValueError(
            "in double quotes a backslash starts an escape such as \\n; "
            "put the path in single quotes, or write it with /"
        )
    return path.replace("\\", "/")


def _inside_output(name: str) -> str:
    path = PurePosixPath(name)
    if PureWindowsPath(name).anchor or ".." in path.parts or not path.name or name.endswith("/"):
        raise ValueError(
            f"{name!r} is not a file inside the output folder; write a name like a.html"
        )
    if re.search(r'[<>:"|?*]', name):
        raise ValueError(f'{name!r} cannot be a file name everywhere; leave out <>:"|?*')
    if path.parts[0].lower() in RESULT_FILES:
        raise ValueError(f"{name!r} would overwrite the results; choose another name")
    return str(path)


def _complete_order(order: list[str]) -> list[str]:
    if sorted(order) != ["delay", "input", "readout"]:
        raise ValueError("list delay, input and readout once each, slowest first")
    return order


Seconds = Annotated[float, BeforeValidator(quantities.seconds), _TYPED]
Number = Annotated[int, BeforeValidator(quantities.whole_number), _TYPED]
Numbers = Annotated[
    list[int], Field(min_length=1), BeforeValidator(quantities.number_list), _RANGES
]
Switch = Annotated[bool, BeforeValidator(quantities.switch)]
Name = Annotated[str, Field(min_length=1, max_length=100)]
Names = Annotated[list[Name], Field(min_length=1), BeforeValidator(_as_list), _distinct("spin")]
FilePath = Annotated[str, Field(min_length=1, max_length=1000), AfterValidator(_portable)]


class Part(BaseModel):
    """A part of a protocol: immutable, and unknown keys are faults."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, use_attribute_docstrings=True, defer_build=True
    )


class Spin(Part):
    """One spin ½."""

    nucleus: Annotated[str, BeforeValidator(quantities.nucleus)]
    """1H, 13C, ..."""
    shift: Annotated[float, BeforeValidator(quantities.ppm), _TYPED]
    """A first guess in ppm, as TopSpin shows it."""


class Coupling(Part):
    """A scalar coupling."""

    spins: Annotated[Names, Field(min_length=2, max_length=2)]
    j: Annotated[float, BeforeValidator(quantities.hertz), _TYPED]
    """A first guess in Hz. Its sign is taken as given."""


class Step(Part):
    """One of: a pulse, a delay or a gradient."""

    pulse: Annotated[float, BeforeValidator(quantities.degrees), _TYPED] | None = None
    """The flip angle in degrees."""
    phase: Annotated[float, BeforeValidator(quantities.phase_degrees), _TYPED] = 0.0
    """x, y, -x, -y or degrees, as the pulse program has it."""
    spins: Names | None = None
    """The spins that the pulse turns; all of them by default."""
    length: Annotated[float, BeforeValidator(quantities.pulse_seconds), _TYPED] = 0.0
    """The pulse's duration; instantaneous by default."""
    delay: Seconds | None = None
    """Free evolution, such as 1.55 ms."""
    gradient: Switch = False
    """A field gradient, which leaves only populations and zero-quantum coherence."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.pulse is not None) + (self.delay is not None) + self.gradient != 1:
            raise ValueError("a step is exactly one of pulse, delay or gradient; split it up")
        if self.pulse is None and self.model_fields_set & {"phase", "spins", "length"}:
            raise ValueError("phase, spins and length belong to a pulse; remove them here")
        return self


class Readout(Part):
    """What is done between the delay and the FID."""

    name: Name
    """Alone, one letter for each spin: I for nothing, X or Y for a 90° pulse."""
    steps: list[Step] | None = None
    """Pulses and delays in time order."""
    unitary: FilePath | None = None
    """A .npy or text file with the d × d unitary, relative to the protocol."""

    @model_validator(mode="before")
    @classmethod
    def _from_letters(cls, value: object) -> object:
        return {"name": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.steps is not None and self.unitary is not None:
            raise ValueError("a readout has either steps or a unitary; remove one")
        return self


class Skip(Part):
    """FIDs to leave out."""

    expno: Number
    rows: Numbers
    """Counted from 1, as in TopSpin."""


class Tomography(Part):
    """The grid of FIDs."""

    delays: Annotated[list[Seconds], Field(min_length=2)]
    """The relaxation delays, such as 0.4 s or 400 ms; a bare number is in seconds."""
    inputs: Annotated[list[Name], Field(min_length=1), _distinct("input")]
    """Names only: what was prepared is measured."""
    readouts: Annotated[
        list[Readout], Field(min_length=1), _distinct("readout", lambda readout: readout.name)
    ]
    order: Annotated[list[Annotated[Axis, _folded()]], AfterValidator(_complete_order)] = [
        "delay",
        "input",
        "readout",
    ]
    """Slowest to fastest."""
    expnos: Numbers
    """The EXPNOs whose FIDs fill the grid, such as 20-24 or [20, 21]."""
    reference: Numbers
    """EXPNOs with one FID of thermal equilibrium for each readout."""
    refocus: Switch = False
    """A 180° x pulse on all spins halfway through every delay, zero included."""
    skip: list[Skip] = []

    def skipped(self, expno: int) -> set[int]:
        """The rows of an EXPNO, counted from 1, that are left out."""
        return {row for skip in self.skip if skip.expno == expno for row in skip.rows}


class FitOptions(Part):
    """How the generator is fitted."""

    method: Annotated[Literal["default", "paper"], _folded()] = "default"
    structure: Annotated[Structure, _folded()] = "auto"
    bootstrap: Annotated[Number, Field(le=100_000)] = 0
    """The number of replicas to refit, as a second opinion on the error bars."""
    seed: Number = 0


class Check(Part):
    """An ordinary relaxation experiment to compare with the fitted generator."""

    kind: Annotated[CheckKind, _folded()]
    expno: Number
    tolerance: Annotated[float, BeforeValidator(quantities.fraction), _TYPED] = 0.1
    """How far measurement and prediction may differ, such as 10 %."""
    inverted: Name | None = None
    """For selective-inversion: the spin that is inverted."""
    inversion: list[Step] | None = None
    """The steps before the recovery delay, if not one ideal 180° pulse and a gradient."""
    echo_delay: Annotated[str, BeforeValidator(quantities.delay_name)] = "d20"
    """For cpmg: the parameter that holds the delay on each side of a 180° pulse."""


OutputFile = Annotated[FilePath, AfterValidator(_inside_output)]


class Report(Part):
    """One file to write."""

    format: Annotated[ReportFormat, _folded({"md": "markdown"})] = "html"
    file: OutputFile | None = None
    """Inside the output folder; report.html and so on by default."""
    sections: (
        Annotated[
            list[Annotated[Section, _folded()]],
            Field(min_length=1),
            BeforeValidator(_as_list),
            _distinct("section"),
        ]
        | None
    ) = None
    """In the order given; all but estimates by default."""
    template: FilePath | None = None
    """A lab's own Jinja2 template for html or markdown, relative to the protocol."""

    @model_validator(mode="after")
    def _suffix_fits(self) -> Self:
        meant = SUFFIXES.get(PurePosixPath(self.file_name).suffix.lower(), self.format)
        if meant != self.format:
            raise ValueError(
                f"{self.file} would hold {self.format}; write format: {meant}, or rename the file"
            )
        return self

    @property
    def file_name(self) -> str:
        """`file`, or the default for the format."""
        return self.file or f"report.{'md' if self.format == 'markdown' else self.format}"


class Protocol(Part):
    """An nmrqpt protocol: what was acquired, and what to do with it."""

    protocol: Annotated[int, BeforeValidator(_version)]
    """The format version."""
    title: Annotated[str, Field(max_length=1000)] = ""
    spins: Annotated[dict[Name, Spin], Field(min_length=1, max_length=limits.SPINS)]
    couplings: list[Coupling] = []
    tomography: Tomography
    fit: FitOptions = Field(default_factory=FitOptions)
    checks: list[Check] = []
    reports: Annotated[list[Report], _distinct("file", lambda report: report.file_name.lower())] = (
        Field(default_factory=lambda: [Report()])
    )
