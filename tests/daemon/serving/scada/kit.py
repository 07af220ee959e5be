"""A plant on a virtual clock, posted on a board as the live loop would post it."""

import math
import time
from dataclasses import replace

from slurryd.daemon.runtime.demo import slots_for
from slurryd.daemon.runtime.status import DaemonStatus, Published, Timings
from slurryd.daemon.serving.scada.audit import Audit, Origin
from slurryd.daemon.serving.scada.orders import OrderHandler
from slurryd.daemon.serving.scada.points import catalogue
from slurryd.daemon.settings.slots import Block
from slurryd.drivers.base import Sample
from tests.loop import ClosedLoop, merged, settings_of, thickeners
from tests.ports import free_port

OPERATOR = Origin("modbus", "127.0.0.1", may_write=True)
STATION = Block("thickeners")


def with_modbus(data, limits=None, **server):
    """Writable, with limits on the first station."""
    modbus = {"port": free_port(), "write_from": ["127.0.0.1"], "slots": slots_for(data)}
    limits = {"demand_flow_m3h": [1200, 1800]} if limits is None else limits
    scada = {"modbus": modbus | server, "orders": {next(iter(data["stations"])): limits}}
    return merged(data, {"scada": scada})


def handler_of(data=None, clock=time.monotonic):
    board = DaemonStatus(settings_of(data or with_modbus(thickeners())))
    return board, OrderHandler(board, Audit(clock))


def order(board, handler, name, value, block=STATION, origin=OPERATOR):
    point = next(point for point in catalogue(board.settings)[block] if point.name == name)
    return handler.write(origin, block, point, value, "somewhere")


def failed(sample):
    return Sample.bad(sample.time_s, "the instrument has failed")


class Plant:
    def __init__(self, data, state_dir=None):
        self.loop = ClosedLoop(data)
        self.board = DaemonStatus(self.loop.settings, state_dir)

    def run(self, cycles=1):
        """What it posts stays fresh until `stall`, however slow the test is."""
        for _ in range(cycles):
            self.loop.orders = self.board.orders
            report = self.loop.step()
        count = cycles + (self.board.latest.cycle if self.board.latest else 0)
        snapshot = replace(self.loop.snapshot, time_s=math.inf)
        timings = Timings(0, 0, 0, {}, {}, {})
        self.board.latest = Published(count, time.time(), snapshot, self.loop.outcome, {}, timings)
        return report

    def stall(self):
        """Nothing is posted: the last result only grows old."""
        aged_s = time.monotonic() - self.board.stale_after_s - 0.01
        object.__setattr__(self.board.latest.snapshot, "time_s", aged_s)
