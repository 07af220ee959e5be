"""The `pumps` section, and the pumps that it describes."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    Tag,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from slurryd.daemon.settings.fields import (
    Flow,
    Fraction,
    Number,
    Pressure,
    Speed,
    chosen_by,
    require_below,
    require_one,
)
from slurryd.drivers.section import KeyProblem, NonNegative, Positive, Section
from slurryd.models import centrifugal
from slurryd.models.displacement import DisplacementPump
from slurryd.models.fits.motor import fit_losses
from slurryd.models.head_correction import Cave, Constant, HeadCorrection, Laterite, Viscous


def _fit_points(given: Any, info: ValidationInfo) -> Any:
    """Points from a data sheet, as [flow, value] pairs, become the coefficients of their fit."""
    if not isinstance(given, list) or not any(isinstance(item, list) for item in given):
        return given
    try:
        flows, values = np.array(_POINTS.validate_python(given)).T
    except ValidationError:
        raise ValueError(
            "write 3 to 200 points, each as [flow in m³/h, value], with no number below zero"
        ) from None
    from slurryd.models.fits.pump import fit_quadratic  # it brings in SciPy, which is slow

    head = info.field_name == "head_m"
    curve = fit_quadratic(flows, values, concave=head)
    errors = abs(curve.at(flows) - values)
    if errors.max() > _WORST_POINT * values.max():
        i = int(errors.argmax())
        raise ValueError(
            f"the points do not lie on one curve: at {flows[i]:g} m³/h it gives "
            f"{curve.at(flows)[i]:.4g}, not {values[i]:g}. Check them, or keep to the working range"
        )
    return list(curve.coefficients)


_Point = Annotated[list[NonNegative], Field(min_length=2, max_length=2)]
_Points = Annotated[list[_Point], Field(min_length=3, max_length=200)]
_POINTS = TypeAdapter(_Points, config=ConfigDict(strict=True, defer_build=True))
_WORST_POINT = 0.05
"""Of the highest value. A point read from a chart is nearer its curve than this; a slip is not."""
_OrPoints = BeforeValidator(_fit_points, json_schema_input_type=list[Number] | _Points)
Polynomial = Annotated[list[Number], Field(min_length=1, max_length=6), _OrPoints]


class ConstantCorrection(Section):
    model: Literal["constant"] = "constant"
    """The two ratios are the same for every slurry."""
    head_ratio: float = Field(1, ge=0.1, le=1.5)
    """The head on slurry, divided by the head on water."""
    efficiency_ratio: float = Field(1, ge=0.1, le=1.5)
    """The efficiency on slurry, divided by the efficiency on water."""


class ModelledCorrection(Section):
    model: Literal["laterite", "viscous", "cave"]
    """Use `viscous` for a paste and `cave` for solids that settle; `cave` needs `d50_um`.
    `laterite` is a regression for hot Moa slurry."""


Correction = Annotated[
    Annotated[ConstantCorrection, Tag("constant")]
    | Annotated[ModelledCorrection, Tag("laterite")]
    | Annotated[ModelledCorrection, Tag("viscous")]
    | Annotated[ModelledCorrection, Tag("cave")],
    chosen_by("model", "constant"),
]


class EfficiencyMapSettings(Section):
    """The efficiency in per cent is c + q·Q + h·H + qh·Q·H + qq·Q² + hh·H², with Q in m³/h and H in
    metres."""

    c: Number = 0
    """The constant term."""
    q: Number = 0
    """The factor of Q."""
    h: Number = 0
    """The factor of H."""
    qh: Number = 0
    """The factor of Q·H."""
    qq: Number = 0
    """The factor of Q²."""
    hh: Number = 0
    """The factor of H²."""


class PartLoad(Section):
    load_pct: float = Field(ge=5, lt=100)
    """Shaft power, in per cent of the motor's rating."""
    efficiency_pct: float = Field(ge=20, le=100)
    """The efficiency of the motor and its drive together, at that load."""


class DriveSettings(Section):
    min_speed_rpm: float = Field(ge=0, le=20_000)
    """The lowest speed reference."""
    max_speed_rpm: Speed
    """The highest speed reference. A speed in per cent is a share of this."""
    motor_kw: float = Field(gt=0, le=50_000)
    """The limit on shaft power."""
    motor_efficiency: Fraction = 0.92
    """Shaft power over electrical power at full load, for the motor and its drive together."""
    motor_rating_kw: float | None = Field(None, gt=0, le=50_000)
    """The motor's full load. Give it to have the losses at part load counted."""
    motor_part_load: list[PartLoad] = Field(default_factory=list, max_length=20)
    """Efficiencies from the data sheet. Without them, 3 % of the rating is lost at any load."""
    rpm_per_hz: float | None = Field(None, gt=0, le=1_000)
    """The pump's speed for each hertz of its drive, for speeds that are given in Hz."""

    @model_validator(mode="after")
    def _speeds_in_order(self) -> Self:
        require_below(self, "min_speed_rpm", "max_speed_rpm")
        if any(p.efficiency_pct > 100 * self.motor_efficiency + 3 for p in self.motor_part_load):
            raise KeyProblem("motor_part_load", "is well above motor_efficiency: give that too")
        return self

    def _drive(self, typical_losses: bool = False) -> dict[str, Any]:
        """The fields of `Drive`."""
        drive = self.model_dump(
            include={"min_speed_rpm", "max_speed_rpm", "motor_kw", "motor_efficiency"}
        )
        if typical_losses or self.motor_rating_kw or self.motor_part_load:
            points = [(p.load_pct / 100, p.efficiency_pct / 100) for p in self.motor_part_load]
            drive["fixed_loss"], drive["square_loss"] = fit_losses(self.motor_efficiency, points)
            drive["rating_kw"] = self.motor_rating_kw or self.motor_kw
        return drive


class CentrifugalSettings(DriveSettings):
    """Give exactly one of `efficiency_map_pct`, `efficiency_pct` and `power_kw`."""

    kind: Literal["centrifugal"] = "centrifugal"
    """The kind of pump."""
    reference_speed_rpm: Speed
    """The speed at which the curves were measured."""
    head_m: Annotated[list[Number], Field(min_length=3, max_length=3), _OrPoints]
    """The head curve: points as [Q in m³/h, H], or [a, b, c] of H = a + b·Q + c·Q²."""
    efficiency_map_pct: EfficiencyMapSettings | None = None
    """The efficiency as a function of flow and head."""
    efficiency_pct: Polynomial | None = None
    """The efficiency curve: points as [Q, per cent], or a polynomial, constant term first."""
    power_kw: Polynomial | None = None
    """The shaft power curve: points as [Q, kW], or a polynomial, constant term first."""
    curve_density_kg_m3: float = Field(1000, ge=500, le=4_000)
    """The density at which `power_kw` was measured."""
    best_flow_m3h: Flow | None = None
    """The flow of best efficiency at the reference speed. The default is the curve's peak."""
    head_correction: Correction = Field(default_factory=ConstantCorrection)
    """How much head and efficiency the slurry costs. The default is none."""
    npsh_required_m: float | None = Field(None, ge=0, le=100)
    """The lowest net positive suction head that the pump can work with."""

    @model_validator(mode="after")
    def _curves_make_a_pump(self) -> Self:
        require_one(self, "efficiency_map_pct", "efficiency_pct", "power_kw")
        a, b, c = self.head_m
        if a <= 0 or c > 0 or (c == 0 and b >= 0):
            raise KeyProblem("head_m", "the head must start above zero and fall with flow")
        best = self.build().best
        if best.head_m <= 0 and self.best_flow_m3h:
            raise KeyProblem("best_flow_m3h", "lies past the end of the head curve")
        if not 0.16 <= best.efficiency <= 1 or best.head_m <= 0:
            key = next(k for k in ("efficiency_map_pct", "efficiency_pct", "power_kw")
                       if getattr(self, k) is not None)  # fmt: skip
            raise KeyProblem(key, "gives no best efficiency between 16 and 100 %: check its units")
        return self

    def _efficiency_curve(self) -> centrifugal.EfficiencyCurve:
        if self.efficiency_map_pct:
            return centrifugal.EfficiencyMap(**self.efficiency_map_pct.model_dump())
        if self.efficiency_pct:
            return centrifugal.EfficiencyPolynomial(tuple(self.efficiency_pct))
        return centrifugal.PowerPolynomial(tuple(self.power_kw or ()), self.curve_density_kg_m3)

    def _correction(self, best: centrifugal.BestPoint) -> HeadCorrection:
        given = self.head_correction
        if given.model == "constant":
            return Constant(given.head_ratio, given.efficiency_ratio)
        if given.model == "viscous":
            return Viscous(best.flow_m3h, best.head_m, self.reference_speed_rpm)
        return Cave() if given.model == "cave" else Laterite()

    def build(self, typical_losses: bool = False) -> centrifugal.CentrifugalPump:
        a, b, c = self.head_m
        curve = self._efficiency_curve()
        best = centrifugal.best_point((a, b, c), curve, self.best_flow_m3h)
        return centrifugal.CentrifugalPump(
            **self._drive(typical_losses),
            reference_speed_rpm=self.reference_speed_rpm,
            npsh_required_m=self.npsh_required_m,
            head_curve=(a, b, c),
            efficiency_curve=curve,
            correction=self._correction(best),
            best=best,
        )


class DisplacementSettings(DriveSettings):
    kind: Literal["displacement"]
    """The kind of pump."""
    displacement_m3h_per_rpm: float = Field(ge=1e-6, le=1_000)
    """The flow for each rpm, before slip."""
    volumetric_efficiency: Fraction
    """The share of that flow that is delivered at the rated speed and pressure."""
    rated_speed_rpm: Speed
    """The speed at which `volumetric_efficiency` holds."""
    rated_kpa: Pressure
    """The pressure rise at which it holds."""
    efficiency: Fraction
    """Hydraulic power, divided by shaft power."""
    rated_viscosity_pa_s: Positive | None = None
    """The viscosity at which it is rated. With it, slip follows the slurry's viscosity."""

    def build(self) -> DisplacementPump:
        own = self.model_dump(exclude={"kind", *DriveSettings.model_fields})
        return DisplacementPump(**self._drive(), **own)


Pump = Annotated[
    Annotated[CentrifugalSettings, Tag("centrifugal")]
    | Annotated[DisplacementSettings, Tag("displacement")],
    chosen_by("kind", "centrifugal"),
]
