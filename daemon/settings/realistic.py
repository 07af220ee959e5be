"""The stations of the realistic plant, from the settings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from slurryd.daemon.settings import realistic_parts as parts
from slurryd.daemon.settings.plant import BoosterModel, LineModel, ParallelModel, StationModel
from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.settings.simulation import BlemishSizes, Simulation, StationTruth
from slurryd.daemon.settings.stations import ParallelStation, PipelineStation, SeriesStation
from slurryd.drivers.simulator.handshake import PlcHandshake
from slurryd.drivers.simulator.realistic.blemishes import Blemishes
from slurryd.drivers.simulator.realistic.line import RealLine
from slurryd.drivers.simulator.realistic.parallel import Parallel
from slurryd.drivers.simulator.realistic.pipes import Particles
from slurryd.drivers.simulator.realistic.series import Series
from slurryd.drivers.simulator.realistic.slurry import Feed
from slurryd.drivers.simulator.realistic.station import RealStation, crossing
from slurryd.drivers.simulator.realistic.tank import Tank
from slurryd.drivers.simulator.realistic.trains import Trains
from slurryd.drivers.simulator.station import Motor, SpeedRange
from slurryd.models.optimiser.parallel import solve

_KINDS: dict[str, type[Parallel | Series | Trains]] = {
    "parallel": Parallel,
    "series": Series,
    "booster": Trains,
}
_SHARED_INSTRUMENTS = {"flow_m3h", "density_kg_m3", "solids_pct", "temperature_c"}
# A tank's floor and brim lie this share of its working range beyond its limits.
_FREEBOARD = 0.25
# Nothing trims a local setpoint, so it leaves the next pump this much more than it needs.
_SPARE_SUCTION_KPA = 100.0
# An operator starts another pump before those that run pass this share of their greatest flow.
_FULLEST = 0.9


def blemishes_of(simulation: Simulation) -> Blemishes:
    given = simulation.model_dump(include=set(BlemishSizes.model_fields), exclude_none=True)
    return Blemishes(simulation.seed, simulation.realistic, given)


def _settles(settings: Settings, station: str, line: str) -> bool:
    rheology = settings.simulation.rheology or settings.slurry_of(station, line).rheology
    return rheology.model == "settling"


def _beyond_the_ideal(settings: Settings, name: str) -> bool:
    station = settings.stations[name]
    return isinstance(station, PipelineStation) and bool(
        station.kind == "series"
        or station.tank
        or station.end_pressure_kpa
        or station.demand.kind not in ("flow_m3h", "discharge_kpa")
        or _SHARED_INSTRUMENTS & station.tags.keys()
        or any(_settles(settings, name, line) for line in station.lines)
    )


def needs_own_physics(settings: Settings, name: str) -> bool:
    sizes = blemishes_of(settings.simulation)
    return sizes.realistic or bool(sizes.given) or _beyond_the_ideal(settings, name)


def motor_of(simulation: Simulation, drive: SpeedRange, *owner: str) -> Motor:
    sizes = blemishes_of(simulation)
    return Motor(
        drive,
        simulation.drive_lag_s,
        simulation.drive_ramp_rpm_s,
        drive.min_speed_rpm,
        dead_time_s=sizes.size("drive_dead_time_s", *owner),
        step_rpm=sizes.size("drive_step_rpm", *owner),
    )


def real_station(
    settings: Settings,
    model: StationModel,
    truths: Mapping[str, dict[str, float]],
    handshake: PlcHandshake,
) -> RealStation:
    """At its local speeds, with the nominal demand in the PLC's tags."""
    simulation, section = settings.simulation, model.settings
    kind = _KINDS[section.kind]
    station: RealStation = kind(handshake, remote_start=section.control.start_stop == "auto")
    station.lines = {n: _line(settings, model.name, x, truths[n]) for n, x in model.lines.items()}
    own = simulation.stations.get(model.name, StationTruth())
    if isinstance(section, PipelineStation):
        station.end_pressure_kpa = section.end_pressure_kpa
        station.tank = _tank(section, own, blemishes_of(simulation), model.name)
    if isinstance(model, BoosterModel):
        flow = _start_trains(station, model, simulation)
    elif isinstance(station, Parallel):
        assert isinstance(model, ParallelModel)
        flow = _start_parallel(station, model, settings, own)
    else:
        assert isinstance(station, Series) and isinstance(section, SeriesStation)
        flow = _start_series(station, section, own, simulation)
    if station.tank:
        station.tank.flow_m3h = flow if own.tank_flow_m3h is None else own.tank_flow_m3h
        station.truth["tank_flow_m3h"] = station.tank.flow_m3h
    station.orders["demand_flow_m3h"] = flow
    if isinstance(section, PipelineStation):
        station.orders["demand_solids_t_h"] = section.demand.solids_t_h or 0.0
    return station


def _line(
    settings: Settings, station: str, model: LineModel[Any], truth: dict[str, float]
) -> RealLine:
    simulation, section, given = settings.simulation, settings.stations[station], model.settings
    sizes, owner = blemishes_of(simulation), (station, model.name)
    nominal, pump, material = model.nominal.slurry.conditions, model.nominal.pump, model.material
    if simulation.rheology:
        material = replace(material, rheology=simulation.rheology.build())
    if section.kind == "booster":
        full = given.demand.flow_m3h
    else:
        fastest = pump.best.flow_m3h * pump.max_speed_rpm / pump.reference_speed_rpm
        full = getattr(given, "max_flow_m3h", fastest)
    usual = full
    if isinstance(section, PipelineStation):
        usual = min(_FULLEST * full, section.demand.flow_m3h or full)
    ore = parts.ore_of(material, nominal, sizes, station).towards_bingham(
        sizes.size("bingham_pct", station) / 100, parts.shear_rate_1_s(given.pipe, usual)
    )
    shared = (
        isinstance(section, PipelineStation) and section.tank and section.tank.side == "suction"
    )
    feed = Feed(
        ore,
        sizes.chance("feed", station, "" if shared else model.name),
        sizes.size("solids_wander_pct", *owner),
        sizes.size("solids_step_pct", *owner),
        sizes.size("ore_swing_pct", *owner) / 100,
    )
    particles = None
    if _settles(settings, station, model.name) and material.d50_um:
        particles = Particles(material.d50_um / 1e6, material.solids_density_kg_m3)
    first, fittings = feed.parcel(truth, 0.0), sizes.size("fitting_reynolds", station)
    suction, discharge = (
        parts.run_of([s for s in given.pipe if s.suction == side], first, particles, fittings)
        for side in (True, False)
    )
    line = RealLine(
        truth=truth,
        motor=motor_of(simulation, pump, *owner),
        full_flow_m3h=full,
        pump=parts.centrifugal_of(pump, material, nominal, sizes, owner),
        feed=feed,
        suction=suction,
        discharge=discharge,
        suction_level_m=given.suction_level_m,
        atmosphere_kpa=model.nominal.atmosphere_kpa,
        gauge_distance_m=sizes.size("density_distance_m", *owner),
    )
    if getattr(given, "useful_volume_m3", None) is not None:
        line.useful_volume_m3 = given.useful_volume_m3
    return line


def _tank(section: PipelineStation, own: StationTruth, sizes: Blemishes, name: str) -> Tank | None:
    if (tank := section.tank) is None:
        return None
    spare, suction = _FREEBOARD * (tank.max_level_m - tank.min_level_m), tank.side == "suction"
    floor, brim = tank.min_level_m - spare, tank.max_level_m + spare
    level = section.nominal_level_m if own.level_m is None else own.level_m
    # Mills surge and plants draw by the clock, but a size that is given applies to either side.
    surge, daily = (
        sizes.size(key, name) / 100 if usual or key in sizes.given else 0.0
        for key, usual in (("tank_surge_pct", suction), ("tank_daily_pct", not suction))
    )
    level = min(max(level, floor), brim)
    return Tank(suction, tank.area_m2, floor, brim, level, sizes.chance("tank", name), surge, daily)


def _nominal_m3h(
    station: RealStation, section: PipelineStation, own: StationTruth, low: float, high: float
) -> float:
    """The flow of the demand, for pumps that can give from `low` to `high`."""
    demand, lines = section.demand, station.lines.values()
    if demand.flow_m3h is not None:
        return demand.flow_m3h
    low, high = max(low, demand.min_flow_m3h), min(high, demand.max_flow_m3h)
    if demand.solids_t_h is not None:
        solids = sum(line.entering.solids_kg_m3 for line in lines) / len(lines)
        return min(1000 * demand.solids_t_h / solids, high) if solids else low
    if demand.level_m is not None:
        return (low + high) / 2 if own.tank_flow_m3h is None else own.tank_flow_m3h
    assert isinstance(station, Parallel)

    def short_kpa(flow: float) -> float:
        branch = sum(x.drop_kpa(x.discharge, flow) for x in lines) if demand.discharge_kpa else 0
        return (demand.discharge_kpa or demand.header_kpa or 0) - branch - station.back_kpa(flow)

    return crossing(short_kpa, low, high)


def _even_shares(section: ParallelStation, flow_m3h: float) -> dict[str, float]:
    """On as few pumps as carry the flow with some to spare."""
    chosen = {name: x.max_flow_m3h for name, x in section.lines.items() if x.must_run}
    for name, line in section.lines.items():
        if line.available and _FULLEST * sum(chosen.values()) < flow_m3h:
            chosen[name] = line.max_flow_m3h
    return {name: flow_m3h * most / sum(chosen.values()) for name, most in chosen.items()}


def _start_parallel(
    station: Parallel, model: ParallelModel, settings: Settings, own: StationTruth
) -> float:
    simulation, section = settings.simulation, model.settings
    sizes, first = blemishes_of(simulation), next(iter(station.lines.values()))
    pipes = first.suction.pipes + first.discharge.pipes
    station.header = parts.run_of(
        section.header, first.entering, pipes[0].particles, pipes[0].fitting_reynolds
    )
    friction = own.friction_multiplier or simulation.friction_multiplier or 1.0
    station.header_multiplier = own.header_friction_multiplier or friction
    station.gauge_distance_m = sizes.size("density_distance_m", model.name)
    station.fill()
    if _beyond_the_ideal(settings, model.name):
        usable = [x for x in section.lines.values() if x.available]
        low = min((x.min_flow_m3h for x in usable), default=0)
        flow = _nominal_m3h(station, section, own, low, sum(x.max_flow_m3h for x in usable))
        flows = _even_shares(section, flow)
    else:
        problem = model.problem()
        flows = {name: duty.flow_m3h for name, duty in solve(problem).best.duties.items()}
        flow = problem.flow_m3h
    told = {name: x.running for name, x in own.lines.items() if x.running is not None}
    if any(running != (name in flows) for name, running in told.items()):
        names = [name for name in station.lines if told.get(name, name in flows)]
        flows = {name: min(flow / len(names), station.lines[name].full_flow_m3h) for name in names}
    station.start_at({name: simulation.local_flow_pct / 100 * q for name, q in flows.items()})
    return flow


def _start_series(
    station: Series, section: SeriesStation, own: StationTruth, simulation: Simulation
) -> float:
    station.fill()
    flow = _nominal_m3h(station, section, own, 0.0, station.first.full_flow_m3h)
    for name, line in station.lines.items():
        line.running = section.lines[name].available
    suctions = {n: (x.min_suction_kpa or 0) + _SPARE_SUCTION_KPA for n, x in section.lines.items()}
    station.start_at(simulation.local_flow_pct / 100 * flow, suctions)
    return flow


def _start_trains(station: RealStation, model: BoosterModel, simulation: Simulation) -> float:
    sizes, demand = blemishes_of(simulation), 0.0
    for name, line in station.lines.items():
        given, second = model.lines[name].settings, model.displacement_pumps[name]
        viscosity = float(model.lines[name].nominal.slurry.rheology.apparent_viscosity_pa_s())
        owner = (model.name, name, "displacement")
        pump = parts.displacement_of(second, viscosity, sizes, owner)
        motor = motor_of(simulation, second, *owner)
        line.displacement, line.delivery_kpa = (pump, motor), given.demand.discharge_kpa
        line.running, flow = given.available, simulation.local_flow_pct / 100 * line.full_flow_m3h
        inlet = 0.85 * given.min_interstage_kpa + 0.15 * given.max_interstage_kpa
        rise = inlet + line.needed_kpa(flow) - line.tank_kpa(0.0)
        line.motor.set_local(line.pump.speed_rpm(flow, rise))
        motor.set_local(pump.speed_rpm(flow, line.delivery_kpa - inlet))
        demand += line.full_flow_m3h if line.running else 0.0
    return demand
