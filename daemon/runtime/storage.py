"""The state directory. Whatever happens to the disk, control goes on."""

import asyncio
import fcntl
import os
import threading
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager
from pathlib import Path

import structlog
from pydantic import BaseModel

from slurryd.daemon.control.controller import Controller
from slurryd.daemon.control.memory import FILE_NAME, Memory
from slurryd.daemon.files import stored
from slurryd.daemon.runtime.status import DaemonStatus

log = structlog.get_logger()
SAVE_EVERY_S = 60.0
_SAVE_WITHIN_S = 5.0
_TROUBLE = ("storage_failed", FILE_NAME)
DAMAGED = ("storage_failed", f"{FILE_NAME}.damaged")
"""It stands until the next reload or restart."""


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Raises BlockingIOError if a daemon holds the folder. Works on a read-only disk too."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


class Writer:
    """Saves one file off the event loop, with `storage_failed` raised for as long as it cannot."""

    def __init__(self, path: Path, board: DaemonStatus) -> None:
        self._path, self._board = path, board
        self._thread: threading.Thread | None = None
        self._fault = ""

    def _write(self, content: BaseModel) -> None:
        try:
            stored.save(self._path, content)
            self._fault = ""
        except OSError as error:
            self._fault = error.strerror or str(error)

    async def _idle(self) -> bool:
        if self._thread and self._thread.is_alive():
            await asyncio.to_thread(self._thread.join, _SAVE_WITHIN_S)
        return not (self._thread and self._thread.is_alive())

    async def save(self, content: BaseModel) -> bool:
        """Returns whether the file now holds the content."""
        if answered := await self._idle():
            # A daemon thread: a hung disk must hold up neither the cycle nor the stop.
            self._thread = threading.Thread(target=self._write, args=(content,), daemon=True)
            self._thread.start()
            answered = await self._idle()
        trouble = ("storage_failed", self._path.name)
        if fault := self._fault if answered else "the disk does not answer":
            self._board.troubles[trouble] = f"cannot write {self._path}: {fault}"
        else:
            self._board.troubles.pop(trouble, None)
        return not fault


class _MemoryFile:
    """It is written only once it has been read: a file that cannot be read may be sound."""

    def __init__(self, folder: Path, controller: Controller, board: DaemonStatus) -> None:
        self._path, self._controller, self._board = folder / FILE_NAME, controller, board
        self._writer = Writer(self._path, board)
        self._read = False

    async def _load(self) -> None:
        try:
            memory, problems = await asyncio.to_thread(stored.load_sound, self._path, Memory)
        except OSError as error:
            self._board.troubles[_TROUBLE] = f"cannot read {self._path}: {error.strerror}"
            return
        self._read = True
        if problems:
            kept = "the rest is kept" if memory else "nothing of it is used"
            self._board.troubles[DAMAGED] = f"{problems[0]}; {kept}, and a copy is set aside"
        if memory and (dropped := self._controller.recall(memory)):
            log.info("estimates dropped, as their settings changed", estimates=dropped)

    async def sync(self) -> bool:
        if not self._read:
            await self._load()
        return self._read and await self._writer.save(self._controller.remember())

    async def keep_saving(self) -> None:
        while True:
            await asyncio.sleep(SAVE_EVERY_S)
            await self.sync()


def _lock(folder: Path, board: DaemonStatus, stack: ExitStack) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        stack.enter_context(locked(folder))
    except OSError as error:
        cause = "another daemon holds it" if isinstance(error, BlockingIOError) else error.strerror
        board.troubles[_TROUBLE] = f"nothing is stored in {folder}: {cause}"
        return False
    board.state_dir = folder
    return True


@asynccontextmanager
async def remembering(
    folder: Path | None, controller: Controller, board: DaemonStatus
) -> AsyncIterator[None]:
    """Restore what was learned, and save it each minute and at the end."""
    with ExitStack() as stack:
        if folder is None:
            log.info("no state directory, so nothing outlives this run; --state-dir gives one")
        if folder is None or not _lock(folder, board, stack):
            yield
            return
        file = _MemoryFile(folder, controller, board)
        await file.sync()
        task = board.supervise("saving", file.keep_saving())
        try:
            yield
        finally:
            task.cancel()
            if not await file.sync():
                log.warning("what was learned is lost", cause=board.troubles[_TROUBLE])
