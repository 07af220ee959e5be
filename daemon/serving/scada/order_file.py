"""The operator's orders, in the state directory."""

import asyncio
from typing import Literal

from pydantic import BaseModel, ConfigDict

from slurryd.daemon.files import stored
from slurryd.daemon.runtime.status import DaemonStatus
from slurryd.daemon.runtime.storage import Writer

FILE_NAME = "orders.json"
_TROUBLE = ("storage_failed", FILE_NAME)
_RETRY_S = 10.0


class StoredOrders(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)

    demand_flow_m3h: float | None = None
    objective: str | None = None
    out_of_service: list[str] = []


class OrdersOnDisk(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")

    version: Literal[1]
    stations: dict[str, StoredOrders]


class OrderFile:
    """Whatever happens to the disk, the orders stay in force."""

    def __init__(self, daemon: DaemonStatus) -> None:
        self._daemon = daemon
        self._path = daemon.state_dir and daemon.state_dir / FILE_NAME
        self._writer = self._path and Writer(self._path, daemon)
        self._saved: OrdersOnDisk | None = None
        self.changed = asyncio.Event()

    def load(self) -> dict[str, StoredOrders]:
        content = None
        try:
            content = self._path and stored.load_or_set_aside(self._path, OrdersOnDisk)
        except OSError as error:
            message = f"no order is stored, as {self._path} cannot be set aside: {error.strerror}"
            self._daemon.troubles[_TROUBLE], self._writer = message, None
        self._saved = content or OrdersOnDisk(version=1, stations={})
        return self._saved.stations

    def _in_force(self) -> OrdersOnDisk:
        stations = {
            name: StoredOrders(
                demand_flow_m3h=orders.demand_flow_m3h,
                objective=orders.objective,
                out_of_service=sorted(orders.out_of_service),
            )
            for name, orders in self._daemon.orders.items()
        }
        return OrdersOnDisk(version=1, stations=stations)

    async def save(self) -> bool:
        """Returns whether the file, if there is one, now holds the orders in force."""
        while self._writer and (content := self._in_force()) != self._saved:
            self._saved = None  # until the write is known to have worked
            if not await self._writer.save(content):
                return False
            self._saved = content
        return True

    async def keep_saving(self) -> None:
        patience_s = None
        while True:
            try:
                async with asyncio.timeout(patience_s):
                    await self.changed.wait()
            except TimeoutError:
                pass
            self.changed.clear()
            patience_s = None if await self.save() else _RETRY_S
