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


class OrderBook(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")

    version: Literal[1]
    stations: dict[str, StoredOrders]


class OrderFile:
    """Whatever happens to the disk, the orders stay in force."""

    def __init__(self, board: DaemonStatus) -> None:
        self._board = board
        self._path = board.state_dir and board.state_dir / FILE_NAME
        self._writer = self._path and Writer(self._path, board)
        self._saved: OrderBook | None = None
        self.changed = asyncio.Event()

    def load(self) -> dict[str, StoredOrders]:
        book = None
        try:
            book = self._path and stored.load_or_set_aside(self._path, OrderBook)
        except OSError as error:
            message = f"no order is stored, as {self._path} cannot be set aside: {error.strerror}"
            self._board.troubles[_TROUBLE], self._writer = message, None
        self._saved = book or OrderBook(version=1, stations={})
        return self._saved.stations

    def _book(self) -> OrderBook:
        stations = {
            name: StoredOrders(
                demand_flow_m3h=orders.demand_flow_m3h,
                objective=orders.objective,
                out_of_service=sorted(orders.out_of_service),
            )
            for name, orders in self._board.orders.items()
        }
        return OrderBook(version=1, stations=stations)

    async def save(self) -> bool:
        """Returns whether the file, if there is one, now holds the orders in force."""
        while self._writer and (book := self._book()) != self._saved:
            self._saved = None  # until the write is known to have worked
            if not await self._writer.save(book):
                return False
            self._saved = book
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
