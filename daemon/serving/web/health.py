"""Whether the cycle is bringing results."""

from slurryd.daemon.runtime.status import DaemonStatus, Published


class Health:
    def __init__(self, board: DaemonStatus) -> None:
        self._board = board
        self._failed_before = board.failed_cycles

    def record(self, _: Published) -> None:
        self._failed_before = self._board.failed_cycles

    def trouble(self) -> str:
        """Empty while all is well."""
        if self._board.failed_cycles != self._failed_before:
            return "the cycle fails"
        if self._board.latest is None:
            return "no cycle has finished yet"
        return "the cycle has stalled" if self._board.stale else ""
