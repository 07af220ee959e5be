"""The `slurry` section, and the material that it describes."""

from functools import cache
from importlib import resources
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, Tag, ValidationInfo, model_validator

from slurryd.daemon.files.rheology_table import read_rheology_table
from slurryd.daemon.settings.fields import Number, Solids, Temperature, chosen_by
from slurryd.drivers.section import KeyProblem, Range, Section
from slurryd.models import rheology
from slurryd.models.rheology import LATERITE_RANGES, Conditions, Ranges, RheologyModel, Table
from slurryd.models.slurry import Material, Water

LATERITE = "laterite"
_WATER_BELOW_PCT = 1.5
"""Solids by mass. A density gauge's offset makes flush water read about this much."""
_SAND_KG_M3 = 2650.0
"""Where the settings give water alone, a density above water's is put down to sand."""
Condition = Literal["solids_pct", "temperature_c", "mineral_number", "polydispersity"]


def _beside_settings(table: str, info: ValidationInfo) -> str:
    return table if table == LATERITE else str((info.context or {}).get("folder", Path()) / table)


TableName = Annotated[str, AfterValidator(_beside_settings)]


@cache
def _laterite() -> Table:
    return read_rheology_table(
        Path(str(resources.files("slurryd.config") / "data" / "laterite-rheology.csv"))
    )


def _table(name: str) -> tuple[Table, Ranges | None]:
    if name == LATERITE:
        return _laterite(), LATERITE_RANGES
    return read_rheology_table(Path(name)), None


def _ranges(valid: dict[Condition, tuple[float, float]]) -> Ranges:
    return {str(name): span for name, span in valid.items()}


class FixedRheology(Section):
    model: Literal["fixed"]
    """One Herschel-Bulkley curve, τ = τ0 + K·γ̇ⁿ, for all conditions."""
    yield_stress_pa: float = Field(ge=0, le=1e4)
    """The yield stress, τ0."""
    consistency_pa_sn: float = Field(ge=1e-4, le=1e4)
    """The consistency, K."""
    flow_index: float = Field(ge=0.1, le=1.5)
    """The flow index, n."""

    def build(self) -> RheologyModel:
        return rheology.Fixed(
            rheology.HerschelBulkley(self.yield_stress_pa, self.consistency_pa_sn, self.flow_index)
        )


class Coefficients(Section):
    """A linear function of the slurry's conditions."""

    intercept: Number = 0
    """The constant term."""
    solids_pct: Number = 0
    """The factor of the solids."""
    temperature_c: Number = 0
    """The factor of the temperature."""
    mineral_number: Number = 0
    """The factor of the mineral number."""
    polydispersity: Number = 0
    """The factor of the polydispersity."""

    def build(self) -> rheology.Linear:
        return rheology.Linear(**self.model_dump())


class LogLinearRheology(Section):
    model: Literal["log_linear"] = "log_linear"
    """ln τ0, ln K and n are linear in the conditions. Give a table or all three functions."""
    table: TableName | None = None
    """`laterite`, or a file beside the settings. The default without coefficients is laterite."""
    ln_yield_stress: Coefficients | None = None
    """The function for ln τ0."""
    ln_consistency: Coefficients | None = None
    """The function for ln K."""
    flow_index: Coefficients | None = None
    """The function for n."""
    valid: dict[Condition, Range] = Field(default_factory=dict)
    """Ranges such as `{solids_pct: [37, 48]}`, outside which `model_range` is raised. The default
    is the span of the table."""

    @model_validator(mode="after")
    def _table_or_coefficients(self) -> Self:
        keys = ("ln_yield_stress", "ln_consistency", "flow_index")
        missing = [key for key in keys if getattr(self, key) is None]
        if self.table and len(missing) < 3:
            raise KeyProblem("table", "give a table or coefficients, not both")
        if 0 < len(missing) < 3:
            raise KeyProblem(missing[0], f"is missing: give all of {', '.join(keys)}")
        return self

    def build(self) -> RheologyModel:
        valid = _ranges(self.valid)
        given = [c for c in (self.ln_yield_stress, self.ln_consistency, self.flow_index) if c]
        if given:
            tau0, k, n = (c.build() for c in given)
            return rheology.LogLinear(tau0, k, n, valid)
        table, ranges = _table(self.table or LATERITE)
        return rheology.LogLinear.fit(table, {**(ranges or rheology.table_ranges(table)), **valid})


_Fixed = Annotated[FixedRheology, Tag("fixed")]
_LogLinear = Annotated[LogLinearRheology, Tag("log_linear")]


class UpdRheology(Section):
    model: Literal["upd"]
    """An interpolation that passes exactly through the rows of a table."""
    table: TableName = LATERITE
    """`laterite`, or a file beside the settings."""
    q: float = Field(1, gt=0, le=4)
    """The exponent of the distance between two conditions."""
    delta: float = Field(0, ge=0, le=100)
    """A constant that smooths the interpolation near the rows."""
    epsilon: Number | None = None
    """The interpolation's constant term. The default is the mean of each parameter."""

    def build(self) -> RheologyModel:
        table, ranges = _table(self.table)
        return rheology.Upd(table, self.q, self.delta, self.epsilon, ranges)


class LateriteLinearRheology(Section):
    model: Literal["laterite_linear"]
    """The published linear regressions for Moa laterite."""

    def build(self) -> RheologyModel:
        fallback = LogLinearRheology().build()
        return rheology.GuardedLinear(rheology.PUBLISHED_LATERITE, LATERITE_RANGES, fallback)


class LinearRheology(Section):
    model: Literal["linear"]
    """τ0, K and n are linear in the conditions."""
    yield_stress_pa: Coefficients
    """The function for τ0."""
    consistency_pa_sn: Coefficients
    """The function for K."""
    flow_index: Coefficients
    """The function for n."""
    valid: dict[Condition, Range] = Field(default_factory=dict)
    """Ranges outside which `model_range` is raised."""
    fallback: Annotated[_Fixed | _LogLinear, chosen_by("model", "log_linear")]
    """The model that is used wherever a parameter comes out at zero or below."""

    def build(self) -> RheologyModel:
        given = (self.yield_stress_pa, self.consistency_pa_sn, self.flow_index)
        lines = [coefficients.build() for coefficients in given]
        return rheology.GuardedLinear(lines, _ranges(self.valid), self.fallback.build())


class SettlingRheology(Section):
    """Solids that settle in water, such as sand or a mill's discharge. It needs d50_um."""

    model: Literal["settling"]
    """The solids settle, and the plans keep above their deposit velocity."""

    def build(self) -> RheologyModel:
        return Water()


Rheology = Annotated[
    _Fixed
    | _LogLinear
    | Annotated[LinearRheology, Tag("linear")]
    | Annotated[UpdRheology, Tag("upd")]
    | Annotated[LateriteLinearRheology, Tag("laterite_linear")]
    | Annotated[SettlingRheology, Tag("settling")],
    chosen_by("model", "log_linear"),
]


class SlurrySettings(Section):
    """`slurry` may stand in the plant, a station and a line. Each key is inherited on its own, in
    that order."""

    solids_density_kg_m3: float | None = Field(None, ge=1_100, le=20_000)
    """The density of the dry solids. It is required, except for water."""
    liquid_density_kg_m3: float | None = Field(None, ge=500, le=2_000)
    """The density of the liquid. The default is water at the slurry's temperature."""
    solids_pct: Solids | None = None
    """The usual solids by mass, or 0 for water. It is required, and a live signal replaces it."""
    temperature_c: Temperature | None = None
    """The usual temperature. It is required, and a live signal replaces it."""
    mineral_number: float = Field(8, ge=0.1, le=100)
    """(Mg + SiO₂)/(Co + Mn) of a laterite ore, from the laboratory."""
    polydispersity: float = Field(0.6, ge=0.05, le=5)
    """The width of the size distribution, as `slurryd fit sizes` gives it."""
    d50_um: float | None = Field(None, gt=0, le=1e5)
    """The median particle size. The `settling` rheology and the `cave` correction need it."""
    rheology: Rheology = Field(default_factory=LogLinearRheology)
    """How the slurry flows. The default is `log_linear` for Moa laterite."""

    def overridden_by(self, other: "SlurrySettings") -> "SlurrySettings":
        return self.model_copy(update={k: getattr(other, k) for k in other.model_fields_set})

    def missing(self) -> list[str]:
        keys = ["solids_density_kg_m3"] if self.solids_pct != 0 else []
        keys += ["solids_pct", "temperature_c"]
        keys += ["d50_um"] if self.rheology.model == "settling" else []
        return [key for key in keys if getattr(self, key) is None]

    def conditions(self) -> Conditions:
        return Conditions(*(float(getattr(self, name)) for name in Conditions._fields))

    def material(self, model: RheologyModel) -> Material:
        given = "rheology" in self.model_fields_set
        if self.solids_density_kg_m3 is None and not given:
            model = Water()
        # A rheology that is given for a liquid with next to no solids is that liquid's own.
        own = given and (self.solids_pct or 0.0) < 2 * _WATER_BELOW_PCT
        return Material(
            self.solids_density_kg_m3 or _SAND_KG_M3,
            model,
            self.liquid_density_kg_m3,
            self.d50_um,
            settles=self.rheology.model == "settling",
            water_below_pct=None if own else _WATER_BELOW_PCT,
        )
