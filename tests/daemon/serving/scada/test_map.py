"""The map is released for good: these tests hold its numbers still."""

import re
from typing import get_args

import pytest
from ruamel.yaml import YAML

from slurryd.daemon.control.alarms import DAEMON_ALARMS, STATION_ALARMS
from slurryd.daemon.control.report import Activity, State
from slurryd.daemon.errors import InputError
from slurryd.daemon.runtime.demo import example
from slurryd.daemon.serving.scada import codes, points
from slurryd.daemon.serving.scada.registers import BLOCK_SIZE, registers
from slurryd.models.optimiser.problem import Objective
from tests.daemon.serving.scada.kit import with_modbus
from tests.loop import CONFIG, merged, rig, settings_of, thickeners, trains


def addresses(data):
    return {(r.block, r.point.name): r.address for r in registers(settings_of(data))}


def refusal(data):
    with pytest.raises(InputError) as error:
        settings_of(data)
    return str(error.value)


def proposal(data):
    return YAML(typ="safe").load(re.search("add `(.*)`", refusal(data))[1])


@pytest.mark.parametrize(
    ("alarms", "bits"),
    [(STATION_ALARMS, codes.STATION_ALARM_BITS), (DAEMON_ALARMS, codes.DAEMON_ALARM_BITS)],
)
def test_every_alarm_has_a_bit_of_its_own(alarms, bits):
    assert set(alarms) <= set(bits)
    assert len(set(bits.values())) == len(bits)
    assert set(bits.values()) <= set(range(31)) - {15}


def test_every_state_activity_and_objective_has_a_number():
    assert set(codes.STATES) == set(State)
    assert set(codes.ACTIVITIES) == set(Activity)
    assert set(codes.OBJECTIVES) == set(get_args(Objective))


def test_the_numbers_are_those_of_the_manual():
    manual = (CONFIG.parent / "docs/scada.md").read_text()
    for table in (codes.QUALITIES, codes.SEVERITIES, codes.STATES, codes.ACTIVITIES):
        assert ", ".join(f"{code} `{name}`" for name, code in table.items()) in manual
    for table in (codes.ORDERED_OBJECTIVES, codes.STATION_ALARM_BITS, codes.DAEMON_ALARM_BITS):
        assert ", ".join(f"{code} `{name}`" for name, code in table.items()) in manual
    for point in (*points.DAEMON, *points.STATION, *points.BOOSTER_LINE):
        assert point.kind in ("alarm", "text") or f"{point.offset} `{point.name}`" in manual


@pytest.mark.parametrize("block", [points.DAEMON, points.STATION, points.BOOSTER_LINE])
def test_no_two_points_share_a_register_or_a_name(block):
    held = [p for p in block if p.kind not in ("alarm", "text")]
    cells = [p.offset + i for p in held for i in range(p.width)]
    assert len(set(cells)) == len(cells) and max(cells) < BLOCK_SIZE
    assert len({point.name for point in block}) == len(block)


def test_only_orders_can_be_written_and_the_permit_is_not_among_them():
    writable = {p.name for p in (*points.DAEMON, *points.STATION, *points.BOOSTER_LINE) if p.order}
    orders = {"demand_m3h", "demand_active", "objective", "out_of_service", "schedule_off"}
    assert writable == {f"order_{name}" for name in orders}


def test_a_line_put_in_the_middle_of_the_first_station_moves_no_address():
    data = with_modbus(example("moa.yaml"))
    before, lines = addresses(data), data["stations"]["thickeners"]["lines"]
    data["stations"]["thickeners"]["lines"] = {"A": lines["A"], "A 2": lines["A"], **lines}
    data["stations"] = dict(reversed(data["stations"].items()))
    data["scada"]["modbus"]["slots"]["thickeners"]["lines"] |= proposal(data)
    after = addresses(data)
    assert before.items() < after.items()
    assert len(set(after.values())) == len(after)


def test_the_slots_that_check_proposes_are_those_that_export_showed():
    data = merged(example("moa.yaml"), {"scada": {"modbus": {}}})
    data["scada"]["modbus"] |= proposal(data)
    assert addresses(data) == addresses(example("moa.yaml"))


def test_a_new_station_and_a_new_line_keep_off_the_slots_of_removed_ones():
    data = with_modbus(thickeners())
    lines = data["stations"]["thickeners"]["lines"]
    lines["G"] = lines.pop("F")
    assert proposal(data) == {"G": 17}
    data["stations"], data["scada"]["orders"] = trains()["stations"], {}
    assert proposal(data) == {"autoclave_feed": {"station": 20, "lines": {"A": 21, "B": 22}}}


def test_dots_in_names_do_not_merge_nodes():
    assert points.Block("a.lines.b").node("x") != points.Block("a", "b").node("x")


@pytest.mark.parametrize(
    ("scada", "cause"),
    [
        ({"modbus": {"slots": {"thickeners": {"lines": {"B": 11}}}}}, "A has slot 11 too"),
        ({"modbus": {"write_from": ["0.0.0.0/0"]}}, "name the clients"),
        ({"modbus": {"write_from": ["scada-1"]}}, "give an address"),
        ({"modbus": {"host": ""}}, "give an IP address"),
        ({"orders": {"thickener": {}}}, "did you mean thickeners"),
        ({"orders": {"thickeners": {"demand_flow_m3h": [-5, 10]}}}, "must lie within 0"),
        ({"opcua": {"users": {"citect": {"write": True}}}}, "password_file"),
        ({"opcua": {"anonymous": False}}, "nobody could connect"),
        ({"opcua": {"certificate": "a.der"}}, "private_key"),
        ({"opcua": {"security": "none", "client_certificates": ["a.der"]}}, "has no effect"),
        ({"opcua": {"port": 5000}, "modbus": {"port": 5000}}, "same port"),
    ],
)
def test_bad_settings_are_named_with_their_line(scada, cause):
    message = refusal(merged(with_modbus(thickeners()), {"scada": scada}))
    assert re.search(rf"plant.yaml:\d+: scada\..*{cause}", message)


def test_limits_that_could_have_no_effect_are_refused():
    pressure = rig({"demand": {"flow_m3h": None, "discharge_kpa": 250}})
    tagged = rig({"tags": {"demand_flow_m3h": {"source": "plc", "register": "hr:30"}}})
    assert "a pressure demand rules" in refusal(with_modbus(pressure))
    assert "the demand_flow_m3h tag rules" in refusal(with_modbus(tagged))
    assert "takes only min_power" in refusal(with_modbus(trains(), {"objectives": ["even_flow"]}))


def test_the_defaults_are_loopback_encrypted_and_read_only():
    scada = settings_of(merged(with_modbus(rig(), {}), {"scada": {"opcua": {}}})).scada
    assert scada.modbus.host == scada.opcua.host == "127.0.0.1"
    assert scada.opcua.security == "sign_and_encrypt"
    assert not type(scada)(opcua=scada.opcua, modbus=type(scada.modbus)()).writable
