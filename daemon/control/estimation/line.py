"""A line's state, from its circuit's filter."""

import math
from collections.abc import Iterable

from slurryd.daemon.control.config import DriveId, StationConfig
from slurryd.daemon.control.estimation.learned import HeaderPressure, Learned, LearnedLine
from slurryd.daemon.control.estimation.observer import Observer
from slurryd.daemon.control.estimation.running import LineInputs
from slurryd.daemon.control.estimation.sensors import (
    DensityGauge,
    Meter,
    Sensor,
    SuctionGauge,
    unexplained_m3h,
)
from slurryd.daemon.control.estimation.tuning import FLATTEST
from slurryd.daemon.control.records import (
    DriveCommand,
    Estimate,
    Extremes,
    LineState,
    Measurements,
    Response,
    Source,
    Tick,
    TrainState,
)
from slurryd.daemon.control.report import InstrumentReport
from slurryd.daemon.control.smoothing import Timer, lagged
from slurryd.models.line import Duty, Flanges, Line

_BLOCKED_AFTER_S, _BLOCKED_AFTER_CYCLES = 10.0, 3
_STARVED = 0.5
"""A displacement pump that gives under this share of its displaced flow is blocked or starved."""
_HELD_FLOW = 0.1
"""A pump whose speed is doubted is held only until its flow has moved by this share."""
_STEADY_S, _STEADY = 20.0, 0.1
"""Nothing is learned while the flow is more than this share from its mean over this time."""


def instrument_reports(sensors: Iterable[Sensor]) -> dict[str, InstrumentReport]:
    return {s.place[1]: InstrumentReport(s.innovation, s.test_ratio) for s in sensors if s.present}


class LineEstimator:
    def __init__(self, config: StationConfig, name: str, observer: Observer) -> None:
        self.name, self.inputs = name, LineInputs(config, name)
        self.learned = LearnedLine(name, observer)
        self._model: Learned
        self.blocked = False
        self._no_flow, self._meter_lost = Timer(), Timer()
        self._volume_m3: float | None = None
        self._ran = False
        self._mean_m3h = self._flow_before_doubt_m3h = math.nan
        self.attach(observer)

    def attach(self, observer: Observer) -> None:
        self.observer, self._i = observer, observer.circuit.names.index(self.name)
        self.learned.attach(observer)
        pump, full = observer.circuit.pumps[self._i], observer.circuit.full_m3h
        self.best_efficiency = pump.best_efficiency(float(full[self._i % len(full)]))
        self._own = {x.place[1]: x for x in observer.sensors if x.place[0] == self.name}
        self._shared = [meter for meter in observer.meters if meter.shared]
        self._meters = [meter for meter in observer.meters if self._i in meter.lines]

    def _believed(self, measurements: Measurements, each: Sensor | None) -> float | None:
        return (
            measurements.good(*each.place)
            if each and not (each.suspicion or each.waiting)
            else None
        )

    def state(
        self,
        config: StationConfig,
        tick: Tick,
        measurements: Measurements,
        command: DriveCommand | None,
        header: HeaderPressure,
    ) -> LineState:
        observer, i, name, running = self.observer, self._i, self.name, self.inputs.running
        out, circuit = observer.outputs, observer.circuit
        k = i % circuit.flows
        flow, least = max(out["flow"][k], 0.0), config.no_flow_below_m3h[name]
        reading = self._believed(measurements, self._own.get("flow_m3h"))
        flowing = running and flow > least and (reading is None or reading > least / 2)
        source = self._source(measurements, reading)
        if self._ran and not running:
            self.learned.stopped()
        self._ran = running
        before = flow if math.isnan(self._mean_m3h) else self._mean_m3h
        self._mean_m3h = lagged(before, flow, tick.dt, _STEADY_S)
        agreed = observer.faults.agreed[i]
        if age_s := self.learned.due(config, flow * flowing, tick.dt):
            if agreed and abs(flow - self._mean_m3h) <= _STEADY * flow + least:
                self._calibrate(measurements, flowing and source is not Source.MODEL, age_s)
            self._model = self.learned.model(config, header, flow * flowing)
        slow = self._model
        model, back_kpa = slow.line, slow.back_kpa
        duty, extremes = self._operating_point(measurements, model, flow)
        train = self._train(measurements) if circuit.displacement else None
        priming = (0.0, math.inf)
        if running and not flowing and not train:
            priming = self.learned.priming_rpm(config, header)
        self._find_blockage(config, tick, command, flowing, priming)
        if (volume := measurements.good(name, "useful_volume_m3")) is not None:
            self._volume_m3 = volume
        electrical = model.pump.electrical_kw(duty.shaft_kw)
        if train and circuit.displacement:
            electrical += circuit.displacement.electrical_kw(train.shaft_kw)
        lost = self._meter_lost.held(
            self._no_meter(measurements), min(tick.dt, config.cycle_s), config.shed_after_s
        )
        curves, gauged = circuit.curves[i], circuit.gauged[i]
        response = self._response()
        gauge = "interstage_kpa" if train else "discharge_kpa"
        inertia = 0.0 if train else response.inertia
        return LineState(
            running=running,
            flowing=flowing,
            blocked=self.blocked,
            held=self._held(config, lost),
            meter_lost=self._no_meter(measurements),
            agreed=agreed,
            overruled=self._overruled(),
            flow_m3h=flow,
            flow_uncertainty_m3h=observer.sigma("flow", k) * float(circuit.full_m3h[k]),
            flow_source=source,
            measured_flow_m3h=measurements.good(name, "flow_m3h"),
            unexplained_m3h=unexplained_m3h(self._meters, i, observer.outputs),
            reading_kpa=self._believed(measurements, self._own.get(gauge)),
            model=model,
            back_kpa=back_kpa,
            modelled=slow.duty,
            upstream_kpa=out["suction"][i] if circuit.kind == "series" and i else 0.0,
            flow_lag_s=math.exp(observer.value("meter_lag", k)) + inertia / response.kpa_per_m3h,
            multipliers={
                key: each.estimate if config.settings.learning.enabled else Estimate()
                for key, each in self.learned.calibrations.items()
            },
            slurry=curves.near(observer.value("density", i)) if gauged else model.slurry,
            pipe_solids_pct=slow.pipe_solids_pct,
            duty=duty,
            electrical_kw=electrical if running else 0.0,
            response=response,
            extremes=extremes,
            priming_rpm=priming,
            deposit_flow_m3h=slow.deposit_flow_m3h,
            useful_volume_m3=self._volume_m3,
            suspects=(
                *(signal for signal, each in self._own.items() if each.suspicion),
                *(drive.place[1] for drive in self.inputs.drives.values() if drive.doubted),
            ),
            instruments=instrument_reports(self._own.values()),
            train=train,
        )

    def _calibrate(self, measurements: Measurements, flow_known: bool, dt: float) -> None:
        drive = self.inputs.drives[DriveId(self.name)]
        gauged = "interstage_kpa" in self._own or not self.observer.circuit.displacement
        powered = self._believed(measurements, self._own.get("power_kw")) is not None
        measured = flow_known and drive.known and gauged
        self.learned.calibrate(drive.speed_rpm, dt, measured=measured, powered=powered)

    def _no_meter(self, measurements: Measurements) -> bool:
        """Its own has gone bad, and no shared one stands in."""
        shared = any(not measurements.fault(*each.place) for each in self._shared)
        return bool(measurements.fault(self.name, "flow_m3h")) and not shared

    def _source(self, measurements: Measurements, reading: float | None) -> Source:
        shared = any(self._believed(measurements, x) is not None for x in self._shared)
        if reading is not None or (shared and self.observer.circuit.flows == 1):
            return Source.METER
        silent = Meter | DensityGauge | SuctionGauge
        others = [x for x in self._own.values() if not isinstance(x, silent)]
        inferred = shared or any(self._believed(measurements, x) is not None for x in others)
        return Source.INFERRED if inferred else Source.MODEL

    def _overruled(self) -> bool:
        return bool(self._meters) and all(meter.suspicion for meter in self._meters)

    def _held(self, config: StationConfig, meter_lost: bool) -> str:
        if meter_lost and config.demand.kind in ("flow_m3h", "solids_t_h"):
            return "its flow meter is bad"
        if self.inputs.running and any(
            d.tagged and not d.known for d in self.inputs.drives.values()
        ):
            return "its speed is not known"
        doubted = any(drive.doubted for drive in self.inputs.drives.values())
        others = sum(flow > 0 for flow in self.observer.outputs["flow"]) > 1
        if not doubted:
            self._flow_before_doubt_m3h = self._mean_m3h
        elif abs(self._mean_m3h - self._flow_before_doubt_m3h) > _HELD_FLOW * self._mean_m3h:
            self._flow_before_doubt_m3h = math.inf  # its meter must rule, or a paste would stall
        elif others and not config.has(self.name, "running"):
            return "nothing shows that its drive obeys, and the other pumps can hold the flow"
        return ""

    def _shown(self, measurements: Measurements, name: str, estimate: float) -> float:
        value = self._believed(measurements, self._own.get(name))
        return estimate if value is None else value

    def _operating_point(
        self, measurements: Measurements, model: Line, flow: float
    ) -> tuple[Duty, Extremes]:
        out, i, drive = self.observer.outputs, self._i, self.inputs.drives[DriveId(self.name)]
        suction, discharge, shaft = out["suction"][i], out["discharge"][i], out["shaft"][i]
        gauge = "" if self.observer.circuit.displacement else "discharge_kpa"
        extremes = Extremes(discharge, suction, shaft)
        flanges = Flanges(
            self._shown(measurements, "suction_kpa", suction),
            self._shown(measurements, gauge, discharge),
        )
        if (power := self._believed(measurements, self._own.get("power_kw"))) is not None:
            shaft = model.pump.shaft_kw_from(power)
        duty = model.duty_between(flow, flanges, drive.speed_rpm)
        return duty._replace(shaft_kw=max(shaft, 0.0)), extremes

    def _train(self, measurements: Measurements) -> TrainState:
        out, pump = self.observer.outputs, self.observer.circuit.displacement
        assert pump is not None
        (inlet,), (delivery,), (shaft,) = (
            out["interstage"],
            out["delivery"],
            out["displacement_shaft"],
        )
        power = self._believed(measurements, self._own.get("displacement_power_kw"))
        return TrainState(
            inlet,
            inlet,
            inlet,
            self._shown(measurements, "discharge_kpa", delivery),
            delivery,
            shaft if power is None else pump.shaft_kw_from(power),
            shaft,
            pump.displacement_m3h_per_rpm * math.exp(self.observer.value("displacement")),
        )

    def _response(self) -> Response:
        observer, i, out, circuit = (
            self.observer,
            self._i,
            self.observer.outputs,
            self.observer.circuit,
        )
        k = i % circuit.flows
        column, full = observer.index["flow"][k], float(circuit.full_m3h[k])

        def by_flow(name: str) -> float:
            return float(out.jacobian[out.rows[name].start + i, column]) / full

        pump, pipe = -by_flow("rise"), by_flow("friction") + by_flow("suction_loss")
        rise = abs(out["rise"][i]) + 1.0
        row = out.rows["interstage" if circuit.displacement else "surplus"].start + k
        head = math.exp(observer.value("head", i))
        return Response(
            out["rise"][i],
            out["discharge"][i],
            max(head * out.pumps[i].kpa_by_speed, 1e-3),
            pump,
            max(pipe, FLATTEST * rise / full - pump),
            float(circuit.pipe_inertia[i]),
            0.0 if circuit.displacement else float(out.values[row]),
            float(out.jacobian[row] @ observer.trend),
        )

    def _find_blockage(
        self,
        config: StationConfig,
        tick: Tick,
        command: DriveCommand | None,
        flowing: bool,
        priming: tuple[float, float],
    ) -> None:
        """Apart from the loop: it needs only a speed that should give flow, and no flow."""
        drive = self.inputs.drives[DriveId(self.name)]
        if self.observer.circuit.displacement:
            flowing = self.observer.value("displacement") > math.log(_STARVED)
            pushing = True
        else:
            top = min(priming[1], config.drives[DriveId(self.name)].max_speed_rpm)
            capped = command is not None and command.limited > 0
            pushing = drive.speed_rpm >= 0.97 * top or capped
        stalled = self.inputs.running and not flowing and pushing and command is not None
        after_s = max(_BLOCKED_AFTER_S, _BLOCKED_AFTER_CYCLES * config.cycle_s)
        # Stopping the pump clears no blockage, and starting it again would only pack it.
        self.blocked |= self._no_flow.held(stalled, tick.dt, after_s)
        self.blocked &= not flowing and self.name in tick.available
