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
    plain_mean_error_pct: float | None = None
    """Of the mean of the pump's earlier rows, which a useful model must beat."""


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
    wear_kwh: float | None = None
    """The energy beyond that of a pump with its settings' curves, at the same duty."""
    wear_cost: float | None = None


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
class ScheduleSaving:
    """Beyond the modelled saving, as a share of the recorded operation's modelled cost."""

    hours: float
    saving_pct: float
    interval_pct: tuple[float, float] | None
    shown: bool
    by_level_pct: float
    """From the level and the pumps' efficient range, at one price."""
    by_tariff_pct: float
    saving_cost: float | None
    starts_per_day: float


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
    modelled_saving_interval_pct: tuple[float, float] | None
    """None if no measurement has checked the model."""
    saving_shown: bool
    """Whether the whole interval is above zero."""
    saving_causes_kwh: dict[str, float]
    """From the choice of pumps, and from the split between those that ran."""
    power_error_pct: float | None
    """Of the learned model, on each step before it learns from it."""
    plain_mean_error_pct: float | None
    """Of each pump's mean power so far, on the same steps."""
    schedule: ScheduleSaving | None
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
    cycles: int
    """Fewer than the rows, since a run of steady rows is one."""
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
