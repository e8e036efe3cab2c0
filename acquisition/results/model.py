"""The contents of results.json. Field descriptions are published in its JSON Schema."""

from itertools import combinations
from typing import Literal, Self

from acquisition.protocol.schema import ReportFormat, Section
from acquisition.results.conditions import Conditions
from acquisition.results.mechanisms import Mechanisms
from acquisition.results.part import Part
from acquisition.results.tomography import Gate, State
from nmrqpt import Estimate

FORMAT = 1


class RelaxationMatrix(Part):
    """R in 1/s, between orthonormal Pauli products."""

    basis: list[str]
    matrix: list[list[float]]
    sigma: list[list[float]]
    determined: list[list[bool]]
    averaged_by_echo: list[list[bool]] | None = None
    """With refocusing: the entries that change sign under the 180° pulse, and so cancel."""
    unmeasured: list[str] = []
    """If only a few directions of R are bounded rather than measured: each, spelt out."""


class Lindblad(Part):
    """One of the orthogonal Lindblad operators."""

    rate_per_s: float
    """Its squared Frobenius norm."""
    rate_sigma_per_s: float
    share: float
    """Of the sum of all rates."""
    share_sigma: float
    coefficients: dict[str, tuple[float, float]]
    """L = Σ (re + i im) P over the plain Pauli products P, in 1/√s."""


class Goodness(Part):
    """How well the model fits the line amplitudes."""

    reduced_chi2: float | None
    p_value: float | None
    chi2: float
    dof: float
    converged: bool
    residual_by_delay: list[float]
    """The rms residual at each delay, of the grid, in units of the noise."""
    error_scale: float
    """The factor by which a poor fit has widened the error bars."""
    misfit: float = 0.0
    """The rms residual that no known kind of noise explains, as a share of equilibrium's signal."""
    fids: int | None = None
    """How many FIDs were fitted."""


class FitMethod(Part):
    """How R was found."""

    method: str
    structure: str
    reason: str
    notes: list[str]


class Line(Part):
    """A line of the spectrum."""

    offset_hz: float
    ppm: float
    spin: str | None
    """Null for a solvent or impurity peak."""


class Calibration(Part):
    """One nucleus's channel, as measured from the data."""

    spins: list[str]
    carrier_mhz: float
    phase_sense: int
    """Whether the console's phase y acts as +y or −y."""
    gain: Estimate
    """Counts of one scan for a unit of Tr(ρ I₊)."""
    phase_deg: Estimate
    time_offset_s: Estimate
    flip_scale: Estimate
    """The real flip angle over the nominal one."""
    phase_drift_deg: Estimate
    """From the lowest to the highest phase of the receiver during the run; corrected."""
    line_width_hz: float
    lorentzian: bool
    signal_to_noise: float
    """A line of equilibrium, over its error in one FID of the tomography."""
    lines: list[Line]
    b1_spread: Estimate | None = None
    """The rms spread of the flip angle over the sample, relative to its mean."""
    b1_scales: list[float] = []
    """With b1_shares, a smooth distribution of the flip scale that has the fitted moments."""
    b1_shares: list[float] = []
    low_power_scale: Estimate | None = None
    """The spin locks' real field over what their power and the calibrated pulse promise."""
    low_power_phase_deg: Estimate | None = None


class Experiment(Part):
    """The tomography."""

    delays_s: list[float]
    inputs: list[str]
    readouts: list[str]
    refocus: bool
    fids: int
    input_condition: float
    readout_condition: float
    reduced_chi2: float
    """The residual of the state tomography, over thermal noise."""
    jitter: float
    """The rms of each FID's relative size."""
    jitter_deg: float


class Comparison(Part):
    """One number, read alike from the measured curve and from the replayed one."""

    quantity: str
    unit: str
    """Empty for a fraction."""
    measured: Estimate
    predicted: Estimate
    allowed: float
    """The largest difference that passes: the tolerance, with both error bars."""
    passed: bool
    conclusive: bool = True
    """False if the data cannot predict this well enough for a pass to confirm anything."""


class Curve(Part):
    """A spin's signal, with equilibrium at 1."""

    times_s: list[float]
    signal: list[float]
    sigma: float = 0.0


class FittedCurve(Part):
    """Rows of an experiment that differ only in one duration, and the fit through them."""

    label: str
    """What the spins did for that time, such as `81 Hz spin lock on 1H`."""
    expno: int
    spin: str
    points: Curve
    fitted: Curve
    rows: list[int] = []
    """Those of `expno`, counted from 1. Later EXPNOs may add points to the same curve."""


class GroupCurve(Part):
    """A group's signal in the rows of one experiment, and the fit through them."""

    label: str
    """Such as `t1ir, EXPNO 2`."""
    remark: str = ""
    points: Curve
    fitted: Curve


class Group(Part):
    """A multiplet that was followed as one magnetisation. Its times are in t1_s and t2_s."""

    nucleus: str
    count: int
    region_ppm: tuple[float, float]
    selective: bool
    """True if its T1 is 1/(its own rate). If no row separates that rate from its cross-relaxation,
    this is false, and T1 is that of non-selective recovery."""
    nonselective_t1_s: Estimate | None = None
    measured: list[Literal["T1", "T2"]]
    """The times that some experiment bears on. The others are not determined."""
    doubts: dict[str, str] = {}
    """By `T1` or `T2`: why it is not determined, whatever its error bar."""
    curves: list[GroupCurve]


class GroupPulses(Part):
    """One nucleus's pulses, as the groups alone show them."""

    flip_scale: Estimate
    b1_spread: Estimate


class CheckResult(Comparison):
    """One check of one spin. It passes if its own comparison and all further ones do."""

    kind: str
    spin: str
    expno: int
    tolerance: float
    further: list[Comparison]
    remark: str
    """The likely cause of a failure, and any advice."""
    points: Curve
    prediction: Curve


class Caution(Part):
    """A warning."""

    code: str
    message: str


class ReportRequest(Part):
    """A report that the protocol asked for."""

    format: ReportFormat
    file: str
    sections: list[Section] | None = None
    template: str | None = None
    """The text of the lab's own template."""


class Provenance(Part):
    """What the results were made from."""

    created: str
    versions: dict[str, str]
    protocol_file: str
    protocol_text: str
    sha256: dict[str, str]
    """Of every file that was read."""
    conditions: Conditions | None = None


class Summary(Part):
    """The results of one nmrqpt run."""

    format: Literal[1]
    title: str
    status: Literal[0, 1]
    """1 if a check failed or the model does not describe the data."""
    verdict: str
    t1_s: dict[str, Estimate]
    t2_s: dict[str, Estimate]
    cross_relaxation_per_s: dict[str, Estimate]
    offsets_hz: dict[str, Estimate]
    shifts_ppm: dict[str, Estimate]
    couplings_hz: dict[str, Estimate]
    warnings: list[Caution]
    goodness: Goodness
    fit: FitMethod
    checks: list[CheckResult]
    lindblads: list[Lindblad]
    relaxation: RelaxationMatrix
    """Its matrices are empty if the run has only states or gates."""
    calibration: dict[str, Calibration]
    tomography: Experiment | None
    """Null if the protocol has no grid."""
    curves: list[FittedCurve] = []
    singlet_lifetime_s: dict[str, Estimate] = {}
    mechanisms: Mechanisms | None = None
    states: dict[str, State] = {}
    gates: dict[str, Gate] = {}
    groups: dict[str, Group] = {}
    group_pulses: dict[str, GroupPulses] = {}
    """By nucleus, in a run without spins, if the rows determine them."""
    reports: list[ReportRequest]
    provenance: Provenance
    arrays_sha256: str = ""
    """Of arrays.npz, which ties the two files together."""

    @property
    def has_relaxation(self) -> bool:
        """False if the run has only states or gates. Then all that describes R is empty."""
        return bool(self.relaxation.matrix)

    @property
    def of_spins(self) -> Self:
        """The same results, as if the protocol had no groups."""
        if not self.groups:
            return self
        spins = [name for name in self.offsets_hz if name not in self.groups]
        pairs = [f"{a}-{b}" for a, b in combinations(spins, 2)]
        keys = dict.fromkeys(("t1_s", "t2_s", "offsets_hz", "shifts_ppm"), spins)
        kept: dict[str, object] = {
            key: {name: value for name, value in getattr(self, key).items() if name in names}
            for key, names in (keys | {"cross_relaxation_per_s": pairs}).items()
        }
        if self.mechanisms:
            dipolar = {p: value for p, value in self.mechanisms.dipolar.items() if p in pairs}
            kept["mechanisms"] = self.mechanisms.model_copy(update={"dipolar": dipolar})
        return self.model_copy(update=kept | {"groups": {}})
