"""The simulated plant that the settings describe."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from slurryd.daemon.settings.plant import (
    BoosterModel,
    LineModel,
    ParallelModel,
    StationModel,
    build_plant,
)
from slurryd.daemon.settings.realistic import (
    blemishes_of,
    motor_of,
    needs_own_physics,
    real_station,
)
from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.settings.simulation import Event, LineTruth, Simulation, StationTruth, Truth
from slurryd.drivers.simulator.handshake import PlcHandshake
from slurryd.drivers.simulator.instruments import Failure
from slurryd.drivers.simulator.plc import Behaviour, Disturbance, VirtualPlc
from slurryd.drivers.simulator.process import IdealStation, SimulatedLine
from slurryd.drivers.simulator.station import SimulatedStation
from slurryd.models.header import Header, blend
from slurryd.models.line import Multipliers
from slurryd.models.optimiser.booster import solve_booster
from slurryd.models.optimiser.parallel import solve


def build_virtual_plc(settings: Settings) -> VirtualPlc:
    simulation = settings.simulation
    stations = {name: _station(settings, model) for name, model in build_plant(settings).items()}
    own_noise = simulation.realistic and "noise_pct" not in simulation.model_fields_set
    behaviour = Behaviour(
        simulation.seed,
        0.0 if own_noise else simulation.noise_pct / 100,
        simulation.solids_drift_pct,
        simulation.drift_period_s,
        simulation.permit_after_s,
        simulation.rearm,
        tuple(map(disturbance_of, simulation.events)),
        blemishes_of(simulation),
    )
    return VirtualPlc(stations, behaviour)


def disturbance_of(event: Event) -> Disturbance:
    where = {"at_s", "station", "line", "over_s"}
    return Disturbance(
        **event.model_dump(include=where),
        values=event.model_dump(exclude=where | set(Failure._fields), exclude_none=True),
        failure=Failure(event.signal, event.fault, event.by)
        if event.signal and event.fault
        else None,
    )


def simulator_for(settings: Settings) -> VirtualPlc | None:
    """The plant behind the simulator sources, if the settings have any."""
    needed = any(source.driver == "simulator" for source in settings.sources.values())
    return build_virtual_plc(settings) if needed else None


def _truth(simulation: Simulation, station: str, line: LineModel[Any]) -> dict[str, float]:
    own = simulation.stations.get(station, StationTruth())
    truth = line.nominal.slurry.conditions._asdict()
    truth |= {f"{key}_multiplier": 1.0 for key in Multipliers._fields}
    for level in (simulation, own, own.lines.get(line.name, LineTruth())):
        truth |= level.model_dump(include=set(Truth.model_fields), exclude_none=True)
    return truth


def _station(settings: Settings, model: StationModel) -> SimulatedStation:
    simulation = settings.simulation
    truths = {name: _truth(simulation, model.name, line) for name, line in model.lines.items()}
    handshake = PlcHandshake(simulation.watchdog_s or max(5 * settings.cycle_s, 2.0))
    build = real_station if needs_own_physics(settings, model.name) else _ideal_station
    station = build(settings, model, truths, handshake)
    station.orders["tariff_per_kwh"] = settings.energy.tariff_per_kwh
    for name, given in simulation.stations.get(model.name, StationTruth()).lines.items():
        if given.running is not None:
            station.lines[name].running = given.running
        if given.speed_rpm is not None:
            station.lines[name].motor.set_local(given.speed_rpm)
    return station


def _ideal_station(
    settings: Settings,
    model: StationModel,
    truths: Mapping[str, dict[str, float]],
    handshake: PlcHandshake,
) -> SimulatedStation:
    simulation = settings.simulation
    own = simulation.stations.get(model.name, StationTruth())
    rheology = simulation.rheology.build() if simulation.rheology else None
    station = IdealStation(handshake, remote_start=model.settings.control.start_stop == "auto")
    station.lines = lines = {
        name: SimulatedLine(
            line=line.nominal,
            material=replace(line.material, rheology=rheology or line.material.rheology),
            truth=truths[name],
            motor=motor_of(simulation, line.nominal.pump),
        )
        for name, line in model.lines.items()
    }
    for item in lines.values():
        item.refresh()
    share = simulation.local_flow_pct / 100
    if isinstance(model, ParallelModel):
        friction = own.friction_multiplier or simulation.friction_multiplier or 1.0
        station.header = replace(
            model.header, friction_multiplier=own.header_friction_multiplier or friction
        )
        demand = _start_parallel(model, lines, station.header, share)
    else:
        assert isinstance(model, BoosterModel)
        demand = _start_trains(model, lines, simulation, share)
    station.orders["demand_flow_m3h"] = demand
    return station


def _start_parallel(
    model: ParallelModel, lines: dict[str, SimulatedLine], header: Header, share: float
) -> float:
    """The nominal plan's pumps run, at local speeds that give a share of its flows."""
    problem = model.problem()
    duties = solve(problem).best.duties
    flows = {name: share * duties[name].flow_m3h if name in duties else 0.0 for name in lines}
    back = header.pressure_kpa(
        blend([item.line.slurry for item in lines.values()], [*flows.values()])
    )
    for name, item in lines.items():
        limits = model.lines[name].settings
        item.running, item.full_flow_m3h = name in duties, limits.max_flow_m3h
        if limits.useful_volume_m3 is not None:
            item.useful_volume_m3 = limits.useful_volume_m3
        item.motor.set_local(item.line.duty(flows[name] or limits.max_flow_m3h / 2, back).speed_rpm)
    return problem.flow_m3h


def _start_trains(
    model: BoosterModel, lines: dict[str, SimulatedLine], simulation: Simulation, share: float
) -> float:
    demand = 0.0
    for name, item in lines.items():
        problem = model.problem(name)
        plan = solve_booster(replace(problem, line=item.line, flow_m3h=share * problem.flow_m3h))
        motor = motor_of(simulation, problem.displacement_pump)
        item.displacement, item.delivery_kpa = (
            (problem.displacement_pump, motor),
            problem.discharge_kpa,
        )
        item.running, item.full_flow_m3h = model.lines[name].settings.available, problem.flow_m3h
        # Nothing trims a local setpoint, so it keeps well clear of starving the second pump.
        inlet = 0.85 * problem.min_interstage_kpa + 0.15 * problem.max_interstage_kpa
        item.motor.set_local(item.line.duty(plan.flow_m3h, inlet).speed_rpm)
        motor.set_local(plan.displacement_speed_rpm)
        demand += problem.flow_m3h if item.running else 0.0
    return demand
