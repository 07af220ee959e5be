"""The ways in which a plant can change at once, and what each would do to the readings."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from slurryd.daemon.control.estimation.diagnosis import Readings
from slurryd.daemon.control.estimation.drift import DriftTest
from slurryd.daemon.control.estimation.dynamics import Dynamics
from slurryd.daemon.control.estimation.instruments import DENSITY, Instrument
from slurryd.daemon.control.estimation.network import Network, Outputs
from slurryd.daemon.control.estimation.variables import Spread
from slurryd.models.numeric import Array, Indices

LARGE_CHANGE = 0.12
"""Of a reading's scale. A larger surprise is beyond straight lines, and is fitted step by step."""
_OF_SLURRY = {
    "friction": Spread(0.7, 0.3),
    "density": Spread(40.0),
    "suction_head": Spread(2.0),
    "displacement": Spread(0.5),
    "delivery": Spread(0.5),
}
_OF_PUMP = {"head": Spread(0.2), "efficiency": Spread(0.2), "displacement_power": Spread(0.3)}
_PUMP_CHI2 = 9.0
"""How much better the readings must be explained, for a pump to be taken as changed."""
_UNMETERED_LENIENCY = 2.0
"""With no meter on any line, errors in the shares can pass for an instrument's drift."""
_STILL_TO_COME = 0.25
"""A damped reading may have yet to show this share of a change."""


class Changes:
    def __init__(self, network: Network, dynamics: Dynamics) -> None:
        self._network, self._dynamics, self._index = network, dynamics, network.layout.indices
        self._identity = np.eye(network.layout.size)
        # A worn pump takes about the power that it did, so it loses efficiency with its head.
        self._wear = (self._of("head") + self._of("efficiency")).T
        self._of_slurry, self._of_pump = self._covariance(_OF_SLURRY), self._covariance(_OF_PUMP)

    def _of(self, name: str) -> Array:
        return self._identity[self._index[name]]

    def _covariance(self, spreads: Mapping[str, Spread]) -> Array:
        """What the settings leave no room for, such as a level with no gauge, cannot change."""
        possible = np.diagonal(self._dynamics.prior) > 0
        return self._network.layout.covariance(spreads) * np.outer(possible, possible)

    def drift_test(self, instruments: Sequence[Instrument]) -> DriftTest:
        """An instrument's drift ends up in the multipliers of head, power and displacement."""
        power = self._of("head") - self._of("efficiency") + self._of("derating")
        sinks = np.vstack([power, *map(self._of, ("head", "displacement", "displacement_power"))])
        slurry = np.vstack([self._of("friction"), self._of("density")]).T
        leniency = _UNMETERED_LENIENCY if all(self._dynamics.unmetered) else 1.0
        return DriftTest(instruments, self._wear, slurry, sinks, self._of("friction"), leniency)

    def settled(self, out: Outputs, rows: Indices) -> Array:
        """The readings' slopes by each variable, once flows and gauges have caught up."""
        index, follow = self._index, self._identity.copy()
        free = np.flatnonzero(np.array(out["flow"]) > 0)
        resistance = self._dynamics.resistance(out)[np.ix_(free, free)]
        push = out.slopes[out.rows["surplus"]][free]
        push[:, index["flow"]] = follow[index["flow"]] = 0.0
        follow[index["flow"][free]] = np.linalg.solve(resistance, push)
        follow[index["metered_flow"]] = follow[index["flow"]]
        follow[index["gauge_density"]] = follow[index["density"]]
        follow[index["station_density"]] = follow[index["density"]].mean(0)
        return np.asarray(out.slopes[rows] @ follow)

    def explanations(self, settled: Array) -> list[Array]:
        """One thing happens at a time: to one pipe, to the slurry in all of them, or to a pump."""
        index, effects = self._index, settled * np.sqrt(np.diagonal(self._of_slurry))
        columns = [
            effects[:, [index[name][i] for name in _OF_SLURRY if i < len(index[name])]]
            for i in range(len(self._network.pipes))
        ]
        everywhere = [effects[:, index[name]].sum(1) for name in ("friction", "density")]
        columns.append(np.column_stack(everywhere))
        columns += [settled @ wear[:, None] * _OF_PUMP["head"].own for wear in self._wear.T]
        return [each @ each.T for each in columns]

    def doubt(
        self, r: Readings, used: Indices, instruments: Sequence[Instrument], settled: Array
    ) -> Array:
        """The variance that a change adds: to the slurry and, if it must, to the pumps."""
        change, seen, index = self._of_slurry.copy(), r.innovation[used], self._index
        gauges = [instruments[j] for j in used if instruments[j].kind is DENSITY]
        for i, k in enumerate(index["density"]):
            # With no gauge to hold it, the density would take the blame for anything.
            if not any(g.of_all or g.index == i or self._network.flows == 1 for g in gauges):
                change[k, k] = 0.0
        noise = (r.variance + r.spread)[used] + (_STILL_TO_COME * seen) ** 2

        def misfit(covariance: Array) -> float:
            total = settled[used] @ covariance @ settled[used].T + np.diag(noise)
            return float(seen @ np.linalg.solve(total, seen))

        unexplained = misfit(change)
        too_much = unexplained > len(used) + 6 * math.sqrt(len(used))
        if too_much or unexplained - misfit(change + self._of_pump) > _PUMP_CHI2:
            change += self._of_pump
        size = float(np.abs(seen / r.scale[used]).max())
        for name in ("flow", "metered_flow"):
            change[index[name], index[name]] += size**2
        for name in ("gauge_density", "station_density"):
            change[index[name], index[name]] += _OF_SLURRY["density"].own ** 2
        return min(size / LARGE_CHANGE, 1.0) ** 2 * change
