"""How parallel lines share a change in their total."""

from collections.abc import Mapping
from typing import NamedTuple


class Share(NamedTuple):
    flow_m3h: float
    low_m3h: float
    high_m3h: float


def spread(shares: Mapping[str, Share], change_m3h: float) -> dict[str, float]:
    """Each line moves in proportion to the room that it has, so all reach their limits together."""
    rooms = {
        name: max(high - flow if change_m3h > 0 else flow - low, 0.0)
        for name, (flow, low, high) in shares.items()
    }
    fraction = change_m3h / max(sum(rooms.values()), abs(change_m3h), 1e-9)
    return {name: share.flow_m3h + fraction * rooms[name] for name, share in shares.items()}
