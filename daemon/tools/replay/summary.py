"""What a replay found. The field names are the keys of `replay --json`.

None, which is null in JSON, stands for a figure that the history cannot give.
"""

from dataclasses import dataclass


@dataclass
class Skipped:
    reason: str
    rows: int
    first_line: int


@dataclass(frozen=True)
class Gap:
    after: str
    """The time of the last row before it."""
    next_line: int
    length_s: float
    cause: str


@dataclass(frozen=True)
class UsedColumn:
    heading: str
    signal: str
    unit: str
    """As the file gives it; blank if it gives none."""
    bad: dict[str, int]
    """Rows, by their mark or by why the cycle did not believe them."""


@dataclass(frozen=True)
class UnusedColumn:
    heading: str
    reason: str


@dataclass(frozen=True)
class Misfit:
    """The mean absolute error of the model, as a share of the mean measurement."""

    settings_error_pct: float
    learned_error_pct: float
    """With what had been learned before each row."""


@dataclass(frozen=True)
class Learned:
    multiplier: float
    uncertainty: float


@dataclass(frozen=True)
class LineSummary:
    running_h: float | None
    learning: str
    """For people: what the line's columns allow to be learned."""
    learned: dict[str, Learned]
    """By head, friction or efficiency, as at the last row."""
    misfit: dict[str, Misfit]
    """By signal."""


@dataclass(frozen=True)
class Advice:
    """The rows in which one set of pumps ran and one was advised. The figures are means."""

    running: list[str] | None
    hours: float
    flows_m3h: dict[str, float]
    speeds_rpm: dict[str, float]
    modelled_saving_kw: float | None


@dataclass
class AlarmSummary:
    name: str
    line: str
    first: str
    message: str
    """As it was first raised."""
    hours: float = 0.0


@dataclass(frozen=True, kw_only=True)
class StationSummary:
    demand: str
    """Where it came from: column, recorded_flow or settings."""
    energy_kwh: float | None
    dry_tonnes: float | None
    cost: float | None
    compared_h: float
    """The time that the saving covers."""
    modelled_saving_kwh: float | None
    modelled_saving_pct: float | None
    modelled_saving_cost: float | None
    modelled_saving_cost_per_year: float | None
    advised_power_kw: float | None
    """The mean, on the model."""
    shortfall_h: float
    shortfall: str
    """Why no plan met the demand, the first time."""
    header_friction: Learned | None
    lines: dict[str, LineSummary]
    plans: list[Advice]
    alarms: list[AlarmSummary]
    missing: list[str]
    """For people: what the history lacks, and what follows from that."""
    assumptions: list[str]


@dataclass(frozen=True, kw_only=True)
class Summary:
    name: str
    history: str
    start: str
    end: str
    rows: int
    interval_s: float
    replayed_h: float
    """Gaps are not in it."""
    stations: dict[str, StationSummary]
    columns: list[UsedColumn]
    unused_columns: list[UnusedColumn]
    skipped: list[Skipped]
    gap_count: int
    gap_h: float
    longest_gaps: list[Gap]
    notes: list[str]
