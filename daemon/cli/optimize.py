"""`slurryd optimize`: one plan for each station, from the nominal values."""

from pathlib import Path
from typing import Annotated

import typer

from slurryd.daemon.cli.options import AsJson, SettingsFile
from slurryd.daemon.errors import InputError
from slurryd.daemon.tools.printing import print_json
from slurryd.models.optimiser.problem import Objective


def optimize(
    file: SettingsFile,
    station: Annotated[
        str | None, typer.Option(metavar="NAME", help="Plan only this station.")
    ] = None,
    objective: Annotated[
        Objective | None, typer.Option(help="Use this objective instead of the file's.")
    ] = None,
    top: Annotated[
        int, typer.Option(min=1, max=100, metavar="N", help="List the N best plans.")
    ] = 1,
    compare: Annotated[
        bool, typer.Option("--compare", help="Set every objective beside an even split.")
    ] = False,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the plans for a spreadsheet.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Find the best pumps and flows for the demand. Exits with 1 if it cannot be met."""
    from slurryd.daemon.cli.optimize_plans import plan_station
    from slurryd.daemon.cli.optimize_tables import print_station, write_csv
    from slurryd.daemon.settings.load import load_settings
    from slurryd.daemon.settings.plant import BoosterModel, build_plant

    settings = load_settings(file)
    plant = build_plant(settings)
    if station is not None:
        if station not in plant:
            raise InputError(f"{file}: no station {station!r}; it has {', '.join(plant)}")
        plant = {station: plant[station]}
    only_boosters = all(isinstance(model, BoosterModel) for model in plant.values())
    if only_boosters and objective not in (None, "min_power", "max_efficiency"):
        raise InputError(f"{file}: a booster station takes min_power or max_efficiency")
    only_series = all(model.settings.kind == "series" for model in plant.values())
    if only_series and objective not in (None, "min_power", "min_cost"):
        raise InputError(f"{file}: pumps in series always share the head for the least power")
    if csv and csv.exists() and csv.samefile(file):
        raise InputError(f"{csv}: --csv would overwrite the settings")

    stations = {
        name: plan_station(model, settings.energy, objective, top=top, compare=compare)
        for name, model in plant.items()
    }
    if csv:
        write_csv(csv, stations)
    if as_json:
        print_json({"stations": stations})
    else:
        for name, result in stations.items():
            print_station(name, result)
    if not all(result["feasible"] for result in stations.values()):
        raise typer.Exit(1)
