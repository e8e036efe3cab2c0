"""The contents of results.json. Field descriptions are published in its JSON Schema."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

from acquisition.protocol.schema import ReportFormat, Section

FORMAT = 1


class Part(BaseModel):
    """Immutable, and without NaN. Keys that a later release adds are kept as they are."""

    model_config = ConfigDict(
        frozen=True,
        extra="allow",
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
    )


class Estimate(Part):
    """A value and its standard deviation."""

    value: float
    sigma: float
    sigma_range: float = 0.0
    """The part of sigma, in quadrature, due to entries of R that the data do not determine."""
    determined: bool = True
    """False if the value is bounded rather than measured."""
    sigma_bootstrap: float | None = None
    """The scatter of refitted replicas, if the protocol asked for any."""


class RelaxationMatrix(Part):
    """R in 1/s, between orthonormal Pauli products."""

    basis: list[str]
    matrix: list[list[float]]
    sigma: list[list[float]]
    determined: list[list[bool]]
    averaged_by_echo: list[list[bool]] | None = None
    """With refocusing: the entries that change sign under the 180° pulse, and so cancel."""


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
    """How well the generator describes the measured states."""

    reduced_chi2: float | None
    p_value: float | None
    chi2: float
    dof: float
    converged: bool
    residual_by_delay: list[float]
    """The rms residual at each delay, in units of the states' error bars."""
    error_scale: float
    """The factor by which a poor fit has widened the error bars."""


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
    """Null for a foreign line."""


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


class Curve(Part):
    """A spin's signal, with equilibrium at 1."""

    times_s: list[float]
    signal: list[float]
    sigma: float = 0.0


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
    calibration: dict[str, Calibration]
    tomography: Experiment
    reports: list[ReportRequest]
    provenance: Provenance
    arrays_sha256: str = ""
    """Of arrays.npz, which ties the two files together."""
