"""A line's state, from its network's filter."""

import math

from slurryd.daemon.control.config import DISPLACEMENT, DriveId, StationConfig
from slurryd.daemon.control.estimation.dynamics import FLATTEST
from slurryd.daemon.control.estimation.fusion import Fusion
from slurryd.daemon.control.estimation.instruments import DENSITY, FLOW, Instrument
from slurryd.daemon.control.estimation.learned import HeaderPressure, Learned, LearnedLine
from slurryd.daemon.control.estimation.running import LineSensor
from slurryd.daemon.control.records import (
    DriveCommand,
    Estimate,
    Extremes,
    LineState,
    Measurements,
    Response,
    Source,
    Status,
    Tick,
    TrainState,
)
from slurryd.daemon.control.smoothing import Timer
from slurryd.models.line import Duty, Flanges, Line

_BLOCKED_AFTER_S, _BLOCKED_AFTER_CYCLES = 10.0, 3
_STARVED = 0.5
"""A displacement pump that gives under this share of its displaced flow is blocked or starved."""
_NOISE_SIGMAS = 2.0
"""A protection allows a reading this much noise, or it would act on the noise alone."""


class LineEstimator:
    def __init__(self, config: StationConfig, name: str, fusion: Fusion) -> None:
        self.name, self.sensor = name, LineSensor(config, name)
        self.learned = LearnedLine(name, fusion)
        self._model: Learned
        self.blocked = False
        self._no_flow, self._meter_lost = Timer(), Timer()
        self._volume_m3: float | None = None
        self._ran = False
        self.attach(fusion)

    def attach(self, fusion: Fusion) -> None:
        self.fusion, self._i = fusion, fusion.network.names.index(self.name)
        self.learned.attach(fusion)
        pump, full = fusion.network.pumps[self._i], fusion.network.full_m3h
        self.best_efficiency = pump.best_efficiency(float(full[self._i % len(full)]))
        self._own = {x.place[1]: x for x in fusion.instruments if x.place[0] == self.name}
        self._shared = [x for x in fusion.instruments if x.output == "station_flow"]

    def _believed(self, measurements: Measurements, each: Instrument | None) -> float | None:
        return measurements.good(*each.place) if each and not each.suspicion else None

    def state(
        self,
        config: StationConfig,
        tick: Tick,
        measurements: Measurements,
        command: DriveCommand | None,
        header: HeaderPressure,
    ) -> LineState:
        fusion, i, name, running = self.fusion, self._i, self.name, self.sensor.running
        out, network = fusion.outputs, fusion.network
        k = i % network.flows
        flow, least = max(out["flow"][k], 0.0), config.no_flow_below_m3h[name]
        reading = self._believed(measurements, self._own.get("flow_m3h"))
        flowing = running and flow > least and (reading is None or reading > least / 2)
        source = self._source(measurements, reading)
        if self._ran and not running:
            self.learned.stopped()
        self._ran = running
        if age_s := self.learned.due(config, flow * flowing, tick.dt):
            self._calibrate(measurements, flowing and source is not Source.MODEL, age_s)
            self._model = self.learned.model(config, header, flow * flowing)
        slow = self._model
        model, back_kpa = slow.line, slow.back_kpa
        duty, extremes = self._operating_point(measurements, model, flow)
        train = self._train(measurements) if network.displacement else None
        priming = (0.0, math.inf)
        if running and not flowing and not train:
            priming = self.learned.priming_rpm(config, header)
        self._find_blockage(config, tick, command, flowing, priming)
        if (volume := measurements.good(name, "useful_volume_m3")) is not None:
            self._volume_m3 = volume
        electrical = model.pump.electrical_kw(duty.shaft_kw)
        if train and network.displacement:
            electrical += network.displacement.electrical_kw(train.shaft_kw)
        lost = self._meter_lost.held(
            self._no_meter(measurements), min(tick.dt, config.cycle_s), config.shed_after_s
        )
        curves, gauged = network.curves[i], fusion.dynamics.gauged[i]
        response = self._response()
        inertia = 0.0 if train else response.inertia
        return LineState(
            running=running,
            flowing=flowing,
            blocked=self.blocked,
            held=self._held(config, lost),
            meter_lost=self._no_meter(measurements),
            flow_m3h=flow,
            flow_uncertainty_m3h=fusion.sigma("flow", k) * float(network.full_m3h[k]),
            flow_source=source,
            measured_flow_m3h=measurements.good(name, "flow_m3h"),
            model=model,
            back_kpa=back_kpa,
            modelled=slow.duty,
            upstream_kpa=out["suction"][i] if network.kind == "series" and i else 0.0,
            flow_lag_s=math.exp(fusion.value("meter_lag")) + inertia / response.kpa_per_m3h,
            multipliers={
                key: each.estimate if config.settings.learning.enabled else Estimate()
                for key, each in self.learned.calibrations.items()
            },
            slurry=curves.near(fusion.value("density", i)) if gauged else model.slurry,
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
                *(drive.place[1] for drive in self.sensor.drives.values() if drive.doubted),
            ),
            train=train,
        )

    def _calibrate(self, measurements: Measurements, flow_known: bool, dt: float) -> None:
        drive = self.sensor.drives[DriveId(self.name)]
        gauged = "interstage_kpa" in self._own or not self.fusion.network.displacement
        powered = self._believed(measurements, self._own.get("power_kw")) is not None
        measured = flow_known and drive.tagged and gauged
        self.learned.calibrate(drive.speed_rpm, dt, measured=measured, powered=powered)

    def _no_meter(self, measurements: Measurements) -> bool:
        """Its own has gone bad, and no shared one stands in."""
        shared = any(not measurements.fault(*each.place) for each in self._shared)
        return bool(measurements.fault(self.name, "flow_m3h")) and not shared

    def _source(self, measurements: Measurements, reading: float | None) -> Source:
        shared = any(self._believed(measurements, x) is not None for x in self._shared)
        if reading is not None or (shared and self.fusion.network.flows == 1):
            return Source.METER
        others = [x for x in self._own.values() if x.kind not in (FLOW, DENSITY)]
        others = [x for x in others if x.output != "suction"]
        inferred = shared or any(self._believed(measurements, x) is not None for x in others)
        return Source.INFERRED if inferred else Source.MODEL

    def _held(self, config: StationConfig, meter_lost: bool) -> str:
        if meter_lost and config.demand.kind in ("flow_m3h", "solids_t_h"):
            return "its flow meter is bad"
        if any(x.undecided and x.kind is FLOW for x in (*self._own.values(), *self._shared)):
            return "the instruments cannot tell a failed meter from a changed flow"
        doubted = any(drive.doubted for drive in self.sensor.drives.values())
        others = sum(flow > 0 for flow in self.fusion.outputs["flow"]) > 1
        if doubted and others and not config.has(self.name, "running"):
            return "nothing shows that its drive obeys, and the other pumps can hold the flow"
        return ""

    def _worst(self, measurements: Measurements, name: str, estimate: float, sign: int) -> float:
        """A reading counts here even if it is beyond its range, or doubted."""
        if (each := self._own.get(name)) is None:
            return estimate
        found = measurements.by_place[each.place]
        if found.status is Status.LOST or math.isnan(found.value):
            return estimate
        # A pump can bind and take more power with no other sign. Its inlet cannot fall alone.
        if each.disproved and sign < 0 and not found.fault:
            return estimate
        value = found.value
        if name.endswith("power_kw"):
            network = self.fusion.network
            drive = network.displacement if name.startswith(DISPLACEMENT) else None
            value = (drive or network.pumps[self._i]).shaft_kw_from(value)
        value -= sign * _NOISE_SIGMAS * math.sqrt(each.noise.variance) * (not found.fault)
        return max(estimate, value) if sign > 0 else min(estimate, value)

    def _shown(self, measurements: Measurements, name: str, estimate: float) -> float:
        value = self._believed(measurements, self._own.get(name))
        return estimate if value is None else value

    def _operating_point(
        self, measurements: Measurements, model: Line, flow: float
    ) -> tuple[Duty, Extremes]:
        out, i, drive = self.fusion.outputs, self._i, self.sensor.drives[DriveId(self.name)]
        suction, discharge, shaft = out["suction"][i], out["discharge"][i], out["shaft"][i]
        gauge = "" if self.fusion.network.displacement else "discharge_kpa"
        extremes = Extremes(
            self._worst(measurements, gauge, discharge, 1),
            self._worst(measurements, "suction_kpa", suction, -1),
            self._worst(measurements, "power_kw", shaft, 1),
        )
        flanges = Flanges(
            self._shown(measurements, "suction_kpa", suction),
            self._shown(measurements, gauge, discharge),
        )
        if (power := self._believed(measurements, self._own.get("power_kw"))) is not None:
            shaft = model.pump.shaft_kw_from(power)
        duty = model.duty_between(flow, flanges, drive.speed_rpm)
        return duty._replace(shaft_kw=max(shaft, 0.0)), extremes

    def _train(self, measurements: Measurements) -> TrainState:
        out, pump = self.fusion.outputs, self.fusion.network.displacement
        assert pump is not None
        (inlet,), (delivery,), (shaft,) = (
            out["interstage"],
            out["delivery"],
            out["displacement_shaft"],
        )
        power = self._believed(measurements, self._own.get("displacement_power_kw"))
        return TrainState(
            inlet,
            self._worst(measurements, "interstage_kpa", inlet, -1),
            self._worst(measurements, "interstage_kpa", inlet, 1),
            self._shown(measurements, "discharge_kpa", delivery),
            self._worst(measurements, "discharge_kpa", delivery, 1),
            shaft if power is None else pump.shaft_kw_from(power),
            self._worst(measurements, "displacement_power_kw", shaft, 1),
            pump.displacement_m3h_per_rpm * math.exp(self.fusion.value("displacement")),
        )

    def _response(self) -> Response:
        fusion, i, out, network = self.fusion, self._i, self.fusion.outputs, self.fusion.network
        k = i % network.flows
        column, full = network.layout.at["flow"].start + k, float(network.full_m3h[k])

        def by_flow(name: str) -> float:
            return float(out.slopes[out.rows[name].start + i, column]) / full

        pump, pipe = -by_flow("rise"), by_flow("friction") + by_flow("suction_loss")
        rise = abs(out["rise"][i]) + 1.0
        row = out.rows["interstage" if network.displacement else "surplus"].start + k
        head = math.exp(fusion.value("head", i))
        return Response(
            out["rise"][i],
            out["discharge"][i],
            max(head * out.pumps[i].kpa_by_speed, 1e-3),
            pump,
            max(pipe, FLATTEST * rise / full - pump),
            float(network.pipe_inertia[i]),
            0.0 if network.displacement else float(out.values[row]),
            float(out.slopes[row] @ fusion.drift),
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
        drive = self.sensor.drives[DriveId(self.name)]
        if self.fusion.network.displacement:
            flowing = self.fusion.value("displacement") > math.log(_STARVED)
            pushing = True
        else:
            top = min(priming[1], config.drives[DriveId(self.name)].max_speed_rpm)
            capped = command is not None and command.limited > 0
            pushing = drive.speed_rpm >= 0.97 * top or capped
        stalled = self.sensor.running and not flowing and pushing and command is not None
        after_s = max(_BLOCKED_AFTER_S, _BLOCKED_AFTER_CYCLES * config.cycle_s)
        # Stopping the pump clears no blockage, and starting it again would only pack it.
        self.blocked |= self._no_flow.held(stalled, tick.dt, after_s)
        self.blocked &= not flowing and self.name in tick.available
