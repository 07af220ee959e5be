"""Slurry on its way along a pipe."""

from collections import deque

_PARCELS = 100
"""Slurry that enters within this share of the pipe's volume is mixed."""
_PROFILE_POINTS = 10


class Plug:
    """Densities that travel without mixing, and leave after volume / flow."""

    def __init__(self, volume_m3: float, density: float) -> None:
        self.volume_m3 = max(volume_m3, 1e-6)
        self.fill(density)

    def fill(self, density: float) -> None:
        # Each parcel is [volume, density less the offset], and the last is next to leave.
        self._parcels = deque([[self.volume_m3, 0.0]])
        self._offset, self._mass = density, 0.0
        self._profile: tuple[float, ...] = ()
        self._since_profile_m3 = 0.0

    @property
    def mean(self) -> float:
        return self._offset + self._mass / self.volume_m3

    @property
    def leaving(self) -> float:
        return self._offset + self._parcels[-1][1]

    def correct(self, mean: float) -> None:
        """Move every parcel alike, so that the pipe holds this mean density."""
        self._offset += mean - self.mean

    def advance(self, volume_m3: float, density: float) -> None:
        if volume_m3 >= self.volume_m3:
            self.fill(density)
            return
        if volume_m3 <= 0:
            return
        parcels, excess = self._parcels, density - self._offset
        self._mass += volume_m3 * excess
        self._since_profile_m3 += volume_m3
        first = parcels[0]
        if first[0] < self.volume_m3 / _PARCELS:
            first[0] += volume_m3
            first[1] += (excess - first[1]) * volume_m3 / first[0]
        else:
            parcels.appendleft([volume_m3, excess])
        while len(parcels) > 1 and parcels[-1][0] <= volume_m3:
            gone, its_excess = parcels.pop()
            volume_m3, self._mass = volume_m3 - gone, self._mass - gone * its_excess
        parcels[-1][0] -= volume_m3
        self._mass -= volume_m3 * parcels[-1][1]

    def profile(self) -> list[float]:
        """The density at the middle of equal parts of the pipe, from its start."""
        part = self.volume_m3 / _PROFILE_POINTS
        if not self._profile or self._since_profile_m3 > part / 4:
            found: list[float] = []
            passed = 0.0
            for volume, excess in self._parcels:
                passed += volume
                found += [excess] * (min(int(passed / part + 0.5), _PROFILE_POINTS) - len(found))
            self._profile, self._since_profile_m3 = tuple(found), 0.0
        return [self._offset + excess for excess in self._profile]
