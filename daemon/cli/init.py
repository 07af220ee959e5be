"""`slurryd init`."""

import shlex
from importlib import resources
from pathlib import Path
from typing import Annotated, Literal

import typer

from slurryd.daemon.cli.init_site import as_starter
from slurryd.daemon.cli.options import AsJson
from slurryd.daemon.errors import InputError
from slurryd.daemon.tools.printing import print_json, say


def init(
    file: Annotated[Path, typer.Argument(metavar="[FILE]", help="Where to write it.")] = Path(
        "slurryd.yaml"
    ),
    kind: Annotated[
        Literal["starter", "one-meter", "sump", "tailings", "storage"],
        typer.Option(
            help="The site most like yours: metered pumps on a header, pumps that share one "
            "meter, a sump's level, pumps in series, or a storage tank on a tariff."
        ),
    ] = "starter",
    as_json: AsJson = False,
) -> None:
    """Write a commented settings file to start from. Never overwrites."""
    config = resources.files("slurryd.config")
    if kind == "starter":
        content = (config / "starter.yaml").read_bytes()
    else:
        content = as_starter((config / "sites" / f"{kind}.yaml").read_text("utf-8")).encode()
    try:
        _create(file, content)
    except FileExistsError:
        raise InputError(f"{file} exists, and is left as it is: name a new file") from None
    except OSError as error:
        raise InputError(f"cannot write {file}: {error.strerror}") from None
    if as_json:
        print_json({"file": str(file.absolute())})
        return
    name = shlex.quote(str(file))
    say(f"Wrote {file}. Put your plant in it, then:\n")
    say(
        f"  slurryd check {name}\n  slurryd run {name} --simulate\n  slurryd check {name} --connect"
    )


def _create(file: Path, content: bytes) -> None:
    stream = file.open("xb")
    try:
        with stream:
            stream.write(content)
    except OSError:
        file.unlink()  # half a file would stand in the way of the next try
        raise
