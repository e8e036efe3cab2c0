"""What a protocol may say. Field descriptions are published in the JSON Schema."""

import re
from collections.abc import Sequence
from pathlib import PurePosixPath, PureWindowsPath
from typing import Annotated, Literal, Self, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    TypeAdapter,
    WithJsonSchema,
    model_validator,
)

from acquisition.common import limits
from acquisition.protocol import quantities
from acquisition.protocol.fields import (
    TYPED,
    FilePath,
    Name,
    Names,
    Number,
    Numbers,
    Part,
    Seconds,
    Switch,
    as_list,
    distinct,
    folded,
)
from acquisition.protocol.gates import named_gate
from acquisition.protocol.steps import Step, every_step

FORMAT = 1
Start = Literal["unknown", "equilibrium", "saturated"]
Axis = Literal["delay", "input", "readout"]
Structure = Literal["auto", "secular", "liquid", "kite", "symmetric", "general"]
CheckKind = Literal["inversion-recovery", "cpmg", "selective-inversion", "program"]
ReportFormat = Literal["html", "pdf", "markdown", "csv"]
Section = Literal[
    "summary",
    "groups",
    "mechanisms",
    "spectra",
    "calibration",
    "states",
    "gates",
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

SUFFIXES = {".html": "html", ".htm": "html", ".pdf": "pdf", ".md": "markdown", ".csv": "csv"}
RESULT_FILES = ("arrays.npz", "results.schema.json", "results.json")


def _version(value: object) -> int:
    version = quantities.whole_number(value)
    if version != FORMAT:
        raise ValueError(f"this nmrqpt reads format {FORMAT}, not {version}; upgrade nmrqpt")
    return version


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


class Spin(Part):
    """One spin ½."""

    nucleus: Annotated[str, BeforeValidator(quantities.nucleus)]
    """1H, 13C, ..."""
    shift: Annotated[float, BeforeValidator(quantities.ppm), TYPED]
    """A first guess in ppm, as TopSpin shows it."""


def _ascending(ends: list[float]) -> list[float]:
    if ends[0] == ends[1]:
        raise ValueError("the region is empty; give its two ends, like [3.9 ppm, 4.1 ppm]")
    return sorted(ends)


class Group(Spin):
    """A multiplet that is followed as one magnetisation."""

    count: Annotated[Number, Field(ge=1, le=1000)] = 1
    """How many spins it holds."""
    region: (
        Annotated[
            list[Annotated[float, BeforeValidator(quantities.ppm), TYPED]],
            Field(min_length=2, max_length=2),
            AfterValidator(_ascending),
        ]
        | None
    ) = None
    """Its two ends in ppm. By default it is the multiplet that is found at `shift`."""

    @model_validator(mode="after")
    def _within_region(self) -> Self:
        if self.region and not self.region[0] <= self.shift <= self.region[1]:
            raise ValueError(f"the shift {self.shift:g} lies outside the region; correct either")
        return self


class Coupling(Part):
    """A scalar coupling."""

    spins: Annotated[Names, Field(min_length=2, max_length=2)]
    j: Annotated[float, BeforeValidator(quantities.hertz), TYPED]
    """A first guess in Hz. Its sign is taken as given."""
    error: Annotated[float, BeforeValidator(quantities.hertz), Field(ge=1e-4), TYPED] | None = None
    """If J is known, its standard error in Hz. The fit then holds J to that."""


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


def _state_target(value: object) -> str | tuple[complex, ...]:
    if isinstance(value, str):
        return TypeAdapter(FilePath).validate_python(value)
    if isinstance(value, list | tuple) and value:
        return tuple(map(quantities.complex_number, value))
    raise ValueError("expected a state vector, like [1, 0, 0, 1], or the name of a file")


class State(Part):
    """A prepared state."""

    name: Name
    expnos: Numbers
    """The EXPNOs with one FID for each readout and nucleus."""
    target: (
        Annotated[
            str | tuple[complex, ...],
            PlainValidator(_state_target),
            WithJsonSchema({"type": ["string", "array"], "items": {"type": ["string", "number"]}}),
        ]
        | None
    ) = None
    """A state vector, or a file with one or with a density matrix."""


class Gate(Part):
    """A gate, which takes the place of the delay between the inputs and the readouts."""

    name: Name
    expnos: Numbers
    """The EXPNOs with one FID for each input, readout and nucleus, in the grid's order."""
    target: FilePath | None = None
    """A common gate's name, such as cnot, or a file with the unitary."""
    spins: Names | None = None
    """The spins that the target acts on, controls first; all of them by default."""
    length: Seconds | None = None
    """How long it lasts. If the run measures R, that gives relaxation's part of the error."""


class Tomography(Part):
    """The grid of FIDs, and the states and gates that share its readouts."""

    delays: list[Seconds] = []
    """The relaxation delays, such as 0.4 s or 400 ms; a bare number is in seconds."""
    inputs: Annotated[list[Name], Field(min_length=1), distinct("input")] = []
    """Names only: what was prepared is measured."""
    readouts: Annotated[
        list[Readout], Field(min_length=1), distinct("readout", lambda readout: readout.name)
    ] = []
    """By default, as the stored pulse programs have them."""
    order: Annotated[list[Annotated[Axis, folded()]], AfterValidator(_complete_order)] = [
        "delay",
        "input",
        "readout",
    ]
    """Slowest to fastest."""
    expnos: Numbers = []
    """The EXPNOs whose FIDs fill the grid, such as 20-24 or [20, 21]."""
    reference: Numbers
    """EXPNOs with one FID of thermal equilibrium for each readout."""
    refocus: Switch = False
    """A 180° x pulse on all spins halfway through every delay, zero included."""
    refocusing: list[Step] | None = None
    """With refocus: the steps of that pulse, if it is a composite one."""
    hard_pulses: Switch = False
    """Pulses without a length last as long as the 90° pulse in acqus implies."""
    skip: list[Skip] = []
    states: Annotated[list[State], distinct("state", lambda state: state.name)] = []
    gates: Annotated[list[Gate], distinct("gate", lambda gate: gate.name)] = []

    @property
    def measures_relaxation(self) -> bool:
        """Whether the grid has delays to fit R to, and not only the inputs of gates."""
        return len(set(self.delays)) > 1

    @property
    def prepared(self) -> dict[tuple[str, int], State | Gate]:
        """The states and then the gates, by their key and index."""
        states = {("states", k): state for k, state in enumerate(self.states)}
        return {**states, **{("gates", k): gate for k, gate in enumerate(self.gates)}}

    @property
    def files(self) -> list[str]:
        """Those that the readouts and the targets name, relative to the protocol."""
        names = [readout.unitary for readout in self.readouts]
        names += [state.target for state in self.states if isinstance(state.target, str)]
        names += [g.target for g in self.gates if named_gate(g.target or "", 1) is None]
        return [name for name in names if name]

    def skipped(self, expno: int) -> set[int]:
        """The rows of an EXPNO, counted from 1, that are left out."""
        return {row for skip in self.skip if skip.expno == expno for row in skip.rows}


class Sequenced(Part):
    """EXPNOs whose rows follow their stored pulse program, or else are described by steps."""

    expnos: Annotated[Numbers, Field(alias="expno")]
    """One EXPNO, or several such as [2, 3, 10-14]."""
    steps: list[Step] | None = None
    """From the end of the recycle delay to the FID; by default as the stored program has it."""
    start: Annotated[Start, folded()] = "unknown"
    """The state before the first step. If it is unknown, each spin's polarisation is fitted."""
    hard_pulses: Switch = False
    """Pulses without a length last as long as the 90° pulse in acqus implies."""

    @property
    def expno(self) -> int:
        """The first EXPNO, and the only one of an entry from `singly`."""
        return self.expnos[0]


Entry = TypeVar("Entry", bound=Sequenced)


def singly(entries: Sequence[Entry]) -> list[tuple[int, Entry]]:
    """One entry for each EXPNO, with the index of the entry that names it."""
    return [
        (index, entry.model_copy(update={"expnos": [expno]}))
        for index, entry in enumerate(entries)
        for expno in entry.expnos
    ]


class Experiment(Sequenced):
    """More rows for the fit."""

    rows: Numbers | None = None
    """Counted from 1, as in TopSpin; all of them by default."""
    row_steps: Annotated[list[list[Step]], Field(min_length=1)] | None = None
    """In place of steps: one list of steps for each row."""

    @model_validator(mode="after")
    def _described_once(self) -> Self:
        if self.steps is not None and self.row_steps is not None:
            raise ValueError("an experiment has either steps or row_steps; give one of them")
        if self.rows and self.row_steps and len(self.rows) != len(self.row_steps):
            raise ValueError(
                f"{len(self.rows)} rows have {len(self.row_steps)} row_steps; give one for each"
            )
        return self


class Distance(Part):
    """A known distance between two spins."""

    spins: Annotated[Names, Field(min_length=2, max_length=2)]
    r: Annotated[float, BeforeValidator(quantities.angstroms), TYPED]
    """Such as 1.09 Å, 109 pm or 0.109 nm; a bare number is in Å."""


class Molecule(Part):
    """What is known of the molecule. It serves the mechanisms, and never changes R."""

    correlation_time: (
        Annotated[float, BeforeValidator(quantities.correlation_seconds), TYPED] | None
    ) = None
    """Of its tumbling, such as 2 ps."""
    distances: list[Distance] = []


class FitOptions(Part):
    """How R is fitted."""

    method: Annotated[Literal["default", "paper"], folded()] = "default"
    structure: Annotated[Structure, folded()] = "auto"
    bootstrap: Annotated[Number, Field(le=100_000)] = 0
    """The number of replicas to refit, as a second opinion on the error bars."""
    seed: Number = 0


class Check(Sequenced):
    """An ordinary relaxation experiment to compare with the fit.

    Without steps it follows its stored program, or else has the usual sequence of its kind.
    """

    kind: Annotated[CheckKind, folded()] = "program"
    """What is read from its curves. By default, any program's signals are compared as they are."""
    tolerance: Annotated[float, BeforeValidator(quantities.fraction), TYPED] = 0.1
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

    format: Annotated[ReportFormat, folded({"md": "markdown"})] = "html"
    file: OutputFile | None = None
    """Inside the output folder; report.html and so on by default."""
    sections: (
        Annotated[
            list[Annotated[Section, folded()]],
            Field(min_length=1),
            BeforeValidator(as_list),
            distinct("section"),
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
    spins: Annotated[dict[Name, Spin], Field(min_length=1, max_length=limits.SPINS)] = {}
    groups: Annotated[dict[Name, Group], Field(max_length=limits.GROUPS)] = {}
    """Multiplets that are followed as magnetisations, beside the spins or without them."""
    couplings: list[Coupling] = []
    molecule: Molecule = Field(default_factory=Molecule)
    sequences: dict[Name, list[Step]] = {}
    """Named lists of steps. Elsewhere, such a name stands for its steps."""
    tomography: Tomography | None = None
    experiments: list[Experiment] = []
    fit: FitOptions = Field(default_factory=FitOptions)
    checks: list[Check] = []
    programs: dict[Number, str] = {}
    """By EXPNO, the planned PULPROG up to its _. It shows up EXPNOs that are in the wrong place."""
    reports: Annotated[list[Report], distinct("file", lambda report: report.file_name.lower())] = (
        Field(default_factory=lambda: [Report()])
    )

    @property
    def files(self) -> list[str]:
        """Those that the tomography and any steps name, relative to the protocol."""
        plan = self.tomography
        lists = [
            *self.sequences.values(),
            *(entry.steps for entry in (*self.experiments, *self.checks)),
        ]
        lists += [row for entry in self.experiments for row in entry.row_steps or ()]
        lists += [check.inversion for check in self.checks]
        lists += [plan.refocusing, *(readout.steps for readout in plan.readouts)] if plan else []
        named = [step.shape or step.unitary for steps in lists for step in every_step(steps or ())]
        return list(dict.fromkeys([*(plan.files if plan else ()), *filter(None, named)]))
