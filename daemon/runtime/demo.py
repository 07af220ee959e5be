"""The demo's settings: an example plant, on a virtual PLC and served to a SCADA on loopback."""

import secrets
import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import resources
from itertools import count
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

from slurryd.daemon.errors import InputError
from slurryd.daemon.settings.document import parse
from slurryd.daemon.settings.scada import ModbusServer, OpcUaServer
from slurryd.daemon.settings.schema import Http, Settings
from slurryd.daemon.settings.slots import proposed
from slurryd.daemon.settings.wiring import instruments, written_tags
from slurryd.drivers.base import Signal
from slurryd.drivers.signals import SIGNALS

_BY_OPC_UA = ("density_kg_m3", "temperature_c", "power_kw", "displacement_power_kw", "header_kpa")
_FIRST_OUTPUT = 10_000
_DEMAND_LIMITS_M3H = {"thickeners": [1200, 1800], "autoclave_feed": [1400, 1800]}


def _claim(held: ExitStack, port: int) -> int:
    """Raises OSError if the port is in use, or if another demo is about to use it."""
    with socket.create_server(("127.0.0.1", port)) as probe:
        port = int(probe.getsockname()[1])
    if sys.platform == "linux":
        held.enter_context(socket.socket(socket.AF_UNIX)).bind(f"\0slurryd-demo-{port}")
    return port


def _port(held: ExitStack, preferred: int = 0) -> int:
    for port in (preferred, 0, 0, 0):
        with suppress(OSError):
            return _claim(held, port)
    raise InputError("the demo finds no free port on 127.0.0.1")


def example(name: str) -> dict[str, Any]:
    """A file of config/, as plain data with its aliases written out."""
    data: dict[str, Any] = parse(Path(str(resources.files("slurryd.config") / name)))[0].plain()
    return data


def demo_plant(site: str) -> dict[str, Any]:
    if site == "moa":
        return example("moa.yaml") | example("demo-simulation.yaml")
    # Whatever cycle suits the site, someone who watches wants news every second.
    return example(f"sites/{site}.yaml") | example(f"simulations/{site}.yaml") | {"cycle_s": 1}


def wire(data: dict[str, Any], modbus_port: int, opcua_port: int) -> None:
    """Put the analysers on an OPC UA gateway, and the rest on a Modbus PLC.

    A station with tags keeps just those signals, and one without gets them all.
    """
    settings = Settings.model_validate(data)
    data["sources"] = {
        "plc": {"driver": "modbus", "host": "127.0.0.1", "port": modbus_port, "timeout_s": 0.5},
        "gateway": {
            "driver": "opcua",
            "url": f"opc.tcp://127.0.0.1:{opcua_port}",
            "security": "none",
            "timeout_s": 0.5,
        },
    }
    registers = {False: count(0, 2), True: count(_FIRST_OUTPUT, 2)}
    coils = {False: count(0), True: count(_FIRST_OUTPUT)}

    def tag(signal: Signal) -> dict[str, str]:
        kind = SIGNALS[signal.name]
        if signal.name in _BY_OPC_UA:
            return {"source": "gateway", "node": f"nsu=urn:slurryd:demo;s={signal}"}
        if kind.boolean:
            return {"source": "plc", "register": f"coil:{next(coils[kind.output])}"}
        data_type = "int32" if signal.name.endswith("heartbeat") else "float32"
        return {
            "source": "plc",
            "register": f"hr:{next(registers[kind.output])}",
            "type": data_type,
        }

    for name, station in data["stations"].items():
        for signal in written_tags(settings, name) or instruments(settings, name):
            owner = station["lines"][signal.line] if signal.line else station
            owner.setdefault("tags", {})[signal.name] = tag(signal)


def write_settings(data: dict[str, Any], path: Path) -> Path:
    writer = YAML(typ="safe", pure=True)
    writer.width, writer.sort_base_mapping_type_on_output = 200, False  # type: ignore[assignment]
    writer.dump(data, path)
    return path


def slots_for(data: dict[str, Any]) -> dict[str, Any]:
    """`scada.modbus.slots` for a plant that has none yet."""
    slots: dict[str, Any] = {}
    for block, slot in proposed(Settings.model_validate(data)).items():
        if block.line:
            slots[block.station]["lines"][block.line] = slot
        else:
            slots[block.station] = {"station": slot, "lines": {}}
    return slots


def _scada(data: dict[str, Any], folder: Path, held: ExitStack, site: str) -> dict[str, Any]:
    limits = _DEMAND_LIMITS_M3H if site == "moa" else {}
    password = folder / "operator.password"
    password.touch(0o600)
    password.write_text(secrets.token_urlsafe(18) + "\n")
    return {
        "opcua": {
            "port": _port(held, OpcUaServer().port),
            "users": {"operator": {"password_file": password.name, "write": True}},
        },
        "modbus": {
            "port": _port(held, ModbusServer().port),
            "write_from": ["127.0.0.1"],
            "slots": slots_for(data),
        },
        "orders": {name: {"demand_flow_m3h": span} for name, span in limits.items()},
    }


@contextmanager
def demo_settings(folder: Path, http_port: int | None, site: str = "moa") -> Iterator[Path]:
    """Write the file, and keep other demos off its ports. Each server tries its usual one first."""
    with ExitStack() as held:
        data = demo_plant(site)
        data.setdefault("http", {})["port"] = (
            _port(held, Http().port) if http_port is None else http_port
        )
        data["scada"] = _scada(data, folder, held, site)
        wire(data, _port(held), _port(held))
        yield write_settings(data, folder / "demo.yaml")
