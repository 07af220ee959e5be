"""`slurryd certificate`: an identity for secured OPC UA links."""

import json
import re
import socket
from pathlib import Path
from typing import Annotated

import typer

from slurryd.daemon.cli.options import AsJson
from slurryd.daemon.errors import InputError
from slurryd.daemon.tools.printing import print_json, say


def _check(option: str, value: str, pattern: str, expected: str) -> None:
    if not re.fullmatch(pattern, value, re.ASCII):
        raise InputError(f"{option}: {value!r:.80} is not {expected}")


def certificate(
    folder: Annotated[Path, typer.Argument(help="Where to write the two files.")] = Path(),
    name: Annotated[str, typer.Option(help="The name of the files and the subject.")] = "slurryd",
    host: Annotated[
        list[str] | None,
        typer.Option(help="A name or address of this machine; repeatable. Default: its host name."),
    ] = None,
    days: Annotated[int, typer.Option(min=1, max=36_500, help="How long it is valid.")] = 3650,
    force: Annotated[bool, typer.Option("--force", help="Replace existing files.")] = False,
    as_json: AsJson = False,
) -> None:
    """Make a certificate (NAME.der) and its private key (NAME.key) for OPC UA."""
    from slurryd.drivers.opcua.certificates import make_identity, save_identity, thumbprint

    hosts = host or [socket.gethostname()]
    _check("--name", name, r"\w[\w.-]{0,63}", "up to 64 letters, digits, dots and dashes")
    for each in hosts:
        _check("--host", each, r"[\w:][\w.:-]{0,252}", "a host name or an IP address")
    public, key = folder.absolute() / f"{name}.der", folder.absolute() / f"{name}.key"
    identity = make_identity(name, f"urn:{hosts[0]}:{name}", hosts, days)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    try:
        save_identity(identity, public, key, replace=force)
    except FileExistsError as error:
        raise InputError(f"{error}, and servers may trust it: --force replaces it") from None
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None

    facts = {
        "certificate": str(public),
        "private_key": str(key),
        "application_uri": identity.uri,
        "thumbprint": thumbprint(identity.certificate),
        "valid_until": identity.certificate.not_valid_after_utc.date().isoformat(),
    }
    if as_json:
        print_json(facts)
        return
    say(f"Made a certificate for {identity.uri}, valid until {facts['valid_until']}.")
    say(f"Have the server trust it; its thumbprint is {facts['thumbprint']}.")
    say("Then add to the source, with the server's own certificate as server_certificate:\n")
    for setting in ("certificate", "private_key"):
        say(f"  {setting}: {json.dumps(facts[setting], ensure_ascii=False)}")
