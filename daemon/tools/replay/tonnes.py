"""The dry tonnes in a row, from its readings.

The cycle's estimates lag a reading and lean on the model, which suits control and not a total. They
stand in only for an instrument that is missing, bad or suspect.
"""

from collections.abc import Callable, Sequence

from slurryd.daemon.control.config import StationConfig
from slurryd.daemon.control.records import PlantState
from slurryd.models.slurry import Slurry, density_kg_m3, volume_fraction

Read = Callable[[str, str], float | None]
"""The good reading of a signal, by line and name. The station's own have an empty line."""


def believed(plant: PlantState, read: Read) -> Read:
    def unless_suspect(line: str, name: str) -> float | None:
        return None if name in (plant.lines[line] if line else plant).suspects else read(line, name)

    return unless_suspect


def flow_m3h(plant: PlantState, line: str, read: Read) -> float:
    flow = read(line, "flow_m3h")
    return max(plant.lines[line].flow_m3h if flow is None else flow, 0.0)


def _gauged_t_m3(slurry: Slurry, line: str, read: Read) -> float | None:
    solid, liquid = slurry.solids_density_kg_m3, slurry.liquid_density_kg_m3
    pct = read(line, "solids_pct")
    density = read(line, "density_kg_m3") if pct is None else density_kg_m3(pct, solid, liquid)
    if density is None:
        return None
    return max(volume_fraction(float(density), solid, liquid), 0.0) * solid / 1000


def solids_t_h(config: StationConfig, plant: PlantState, lines: Sequence[str], read: Read) -> float:
    """Through these lines. The station's own instruments outrank theirs."""
    flows, solids = [flow_m3h(plant, name, read) for name in lines], 0.0
    if not (total := sum(flows)):
        return 0.0
    for name, flow in zip(lines, flows, strict=True):
        slurry = plant.lines[name].slurry
        gauged = (_gauged_t_m3(slurry, place, read) for place in ("", name))
        solids += flow * next((x for x in gauged if x is not None), slurry.solids_g_l / 1000)
    moved = read("", "flow_m3h")
    if moved is None:
        moved = total / len(flows) if config.model.settings.kind == "series" else total
    return solids / total * max(moved, 0.0)
