import socket
import stat
from contextlib import ExitStack

from slurryd.daemon.runtime import demo
from slurryd.daemon.settings.load import load_settings
from slurryd.daemon.settings.scada import ModbusServer
from tests.ports import free_port


def made(stack, folder):
    folder.mkdir()
    return load_settings(stack.enter_context(demo.demo_settings(folder, None)))


def ports(settings):
    servers = (settings.http, settings.scada.opcua, settings.scada.modbus, settings.sources["plc"])
    return {server.port for server in servers}


def test_demos_that_start_together_share_no_port_and_no_password(tmp_path, monkeypatch):
    usual = free_port()
    monkeypatch.setattr(demo, "ModbusServer", lambda: ModbusServer(port=usual))
    with ExitStack() as stack:
        first, second = made(stack, tmp_path / "1"), made(stack, tmp_path / "2")
    assert first.scada.modbus.port == usual
    assert len(ports(first) | ports(second)) == 8
    files = [settings.scada.opcua.users["operator"].password_file for settings in (first, second)]
    assert files[0].read_text() != files[1].read_text()
    assert stat.S_IMODE(files[0].stat().st_mode) == 0o600
    with ExitStack() as stack, socket.create_server(("127.0.0.1", usual)):
        assert made(stack, tmp_path / "3").scada.modbus.port != usual
