"""The one way by which an order reaches the cycle, whichever server it came through."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from enum import Enum, auto
from typing import cast

import structlog

from slurryd.daemon.control.records import Orders
from slurryd.daemon.runtime.status import DaemonStatus
from slurryd.daemon.serving.scada.audit import Audit, Origin
from slurryd.daemon.serving.scada.codes import ORDERED_OBJECTIVES
from slurryd.daemon.serving.scada.order_file import StoredOrders
from slurryd.daemon.serving.scada.points import Point
from slurryd.daemon.settings.order_limits import limits_of
from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.settings.slots import Block
from slurryd.models.optimiser.problem import Objective

log = structlog.get_logger()
_OBJECTIVES = {float(code): name for name, code in ORDERED_OBJECTIVES.items()}
# The orders of a station, and what the settings object to in them.
_Change = tuple[Orders, str]


class Verdict(Enum):
    ACCEPTED = auto()
    DENIED = auto()
    TOO_FAST = auto()
    NOT_WRITABLE = auto()
    WRONG_TYPE = auto()
    OUT_OF_RANGE = auto()


def _from_settings(settings: Settings, name: str) -> dict[str, object]:
    """What each order stands in for, by its name in `Orders`."""
    station = settings.stations[name]
    if station.kind == "booster":
        flow_m3h: float | None = sum(line.demand.flow_m3h for line in station.lines.values())
    else:
        flow_m3h = station.demand.flow_m3h
    objective = None if station.kind == "series" else station.optimizer.objective
    return {"demand_flow_m3h": flow_m3h, "objective": objective}


class OrderHandler:
    def __init__(self, daemon: DaemonStatus, audit: Audit) -> None:
        self._daemon, self._settings, self.audit = daemon, daemon.settings, audit
        self.limits = limits_of(daemon.settings)
        self.watchers: list[Callable[[], None]] = []
        """Called when the orders have changed."""
        self.on_order: list[Callable[[], None]] = []
        """Called when an operator's order is accepted."""
        self._given: set[tuple[Block, str]] = set()

    def write(
        self, origin: Origin, block: Block, point: Point | None, value: object, address: str
    ) -> Verdict:
        """`point` is None unless the client wrote exactly one whole point, at `address`."""
        if not self.audit.admits(origin):
            return Verdict.TOO_FAST if origin.may_write else Verdict.DENIED
        self.follow_reload()
        verdict, cause = self._carry_out(origin, block, point, value)
        facts = {
            **origin.fields,
            **({"station": block.station, "line": block.line, "name": point.name} if point else {}),
            "address": address[:200],
            "value": value if _is_number(value) else f"{value!r:.80}",
        }
        if verdict is Verdict.ACCEPTED:
            log.info("order accepted", **facts)
        else:
            log.warning("order refused", **facts, cause=cause)
        return verdict

    def _carry_out(
        self, origin: Origin, block: Block, point: Point | None, value: object
    ) -> tuple[Verdict, str]:
        if not origin.may_write:
            return Verdict.DENIED, "this client may not write"
        if point is None or not point.order:
            return Verdict.NOT_WRITABLE, "a write must cover one whole order, and nothing else"
        if not isinstance(value, int | float) or (isinstance(value, bool) and point.kind != "flag"):
            return Verdict.WRONG_TYPE, "the value is not a number"
        if not math.isfinite(value):
            return Verdict.OUT_OF_RANGE, "the value is not finite"
        if point.name == "order_demand_m3h" and (bar := self.limits[block.station].demand_barred):
            return Verdict.NOT_WRITABLE, bar
        orders, objection = self._change(block, point.name, float(value))
        if objection:
            return Verdict.OUT_OF_RANGE, objection
        self._post(self._daemon.orders | {block.station: orders})
        self._given.add((block, point.name.replace("_active", "_m3h")))
        for call in self.on_order:
            call()
        return Verdict.ACCEPTED, ""

    def _change(self, block: Block, name: str, value: float) -> _Change:
        """Handing something back to the settings meets no objection."""
        orders = self._daemon.orders.get(block.station, Orders())
        match name, value:
            case "order_demand_m3h", _:
                # A float32 cannot hold 1200.1, and must not miss a limit of 1200.1 by that.
                return self._with_demand(block.station, orders, float(f"{value:.7g}"))
            case "order_demand_active", 0:
                return replace(orders, demand_flow_m3h=None), ""
            case "order_demand_active", _:
                return orders, "write 0 to hand the demand back; only a demand sets this flag"
            case "order_objective", 0:
                return replace(orders, objective=None), ""
            case "order_objective", _:
                return self._with_objective(block.station, orders, _OBJECTIVES.get(value, ""))
            case "order_out_of_service", 0:
                return replace(orders, out_of_service=orders.out_of_service - {block.line}), ""
            case "order_out_of_service", 1:
                return self._without_line(block.station, orders, block.line)
            case "order_schedule_off", 0:
                return replace(orders, schedule_off=False), ""
            case "order_schedule_off", 1:
                return self._without_schedule(block.station, orders)
        return orders, "write 1 or 0"

    def _without_schedule(self, station: str, orders: Orders) -> _Change:
        objection = "" if self.limits[station].scheduled else "the station has no schedule"
        return replace(orders, schedule_off=True), objection

    def _with_demand(self, station: str, orders: Orders, flow_m3h: float) -> _Change:
        objection = self.limits[station].against_demand(flow_m3h)
        return replace(orders, demand_flow_m3h=flow_m3h), objection

    def _with_objective(self, station: str, orders: Orders, objective: str) -> _Change:
        objection = self.limits[station].against_objective(objective)
        return replace(orders, objective=cast(Objective, objective)), objection

    def _without_line(self, station: str, orders: Orders, line: str) -> _Change:
        objection = self.limits[station].against_taking_out(line, orders.out_of_service)
        return replace(orders, out_of_service=orders.out_of_service | {line}), objection

    def _post(self, orders: Mapping[str, Orders]) -> None:
        self._daemon.orders = {name: own for name, own in orders.items() if own != Orders()}
        for watcher in self.watchers:
            watcher()

    def restore(self, content: Mapping[str, StoredOrders]) -> None:
        """If the file could not be read at first, what was ordered since then outranks it."""
        merged = {
            name: self._still_allowed(name, self._with_newer(name, old))
            for name, old in content.items()
        }
        self._post(self._daemon.orders | merged)
        for name, orders in self._daemon.orders.items():
            log.info(
                "orders restored, and they outrank the settings",
                station=name,
                demand_flow_m3h=orders.demand_flow_m3h,
                objective=orders.objective,
                out_of_service=sorted(orders.out_of_service),
                schedule_off=orders.schedule_off,
            )

    def _with_newer(self, station: str, old: StoredOrders) -> StoredOrders:
        now, given = self._daemon.orders.get(station, Orders()), self._given
        demand = now if (Block(station), "order_demand_m3h") in given else old
        objective = now if (Block(station), "order_objective") in given else old
        schedule = now if (Block(station), "order_schedule_off") in given else old
        still_out = {
            line
            for line in old.out_of_service
            if (Block(station, line), "order_out_of_service") not in given
        }
        return StoredOrders(
            demand_flow_m3h=demand.demand_flow_m3h,
            objective=objective.objective,
            out_of_service=sorted(still_out | now.out_of_service),
            schedule_off=schedule.schedule_off,
        )

    def _still_allowed(self, station: str, old: Orders | StoredOrders) -> Orders:
        """Those of a station's orders that today's settings would take."""
        kept = Orders()
        if station not in self.limits or not self._settings.scada.writable:
            cause = "no client may write" if station in self.limits else "there is no such station"
            log.warning("order dropped", station=station, order="all", cause=cause)
            return kept

        def judged(order: str, value: object, change: _Change) -> Orders:
            if cause := change[1]:
                log.warning("order dropped", station=station, order=order, value=value, cause=cause)
            return kept if cause else change[0]

        if (flow := old.demand_flow_m3h) is not None:
            kept = judged("demand_flow_m3h", flow, self._with_demand(station, kept, flow))
        if (objective := old.objective) is not None:
            kept = judged("objective", objective, self._with_objective(station, kept, objective))
        for line in sorted(old.out_of_service):
            kept = judged("out_of_service", line, self._without_line(station, kept, line))
        if old.schedule_off:
            kept = judged("schedule_off", True, self._without_schedule(station, kept))
        return kept

    def follow_reload(self) -> None:
        """An order outlasts a reload: an edit to the file must not undo the control room's."""
        before, now = self._settings, self._daemon.settings
        if now is before:
            return
        self._settings, self.limits = now, limits_of(now)
        self._post(
            {name: self._still_allowed(name, own) for name, own in self._daemon.orders.items()}
        )
        for name, orders in self._daemon.orders.items():
            for key, value in _from_settings(now, name).items():
                if getattr(orders, key) is not None and value != _from_settings(before, name)[key]:
                    log.warning(
                        "new setting waits until the operator hands back",
                        station=name,
                        order=key,
                        in_force=getattr(orders, key),
                        setting=value,
                    )


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)
