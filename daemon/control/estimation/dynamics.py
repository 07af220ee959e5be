"""How a network's estimates move on by one cycle."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from slurryd.daemon.control.config import StationConfig
from slurryd.daemon.control.estimation.network import GAUGE_LAG_S, Network, Outputs
from slurryd.daemon.control.estimation.plug import Plug
from slurryd.daemon.control.estimation.variables import HOUR_S, VARIABLES, Spread
from slurryd.models.numeric import SECONDS_PER_HOUR, Array, Mask

_DENSITY_STEP = 6.0
_RATE_FADES_S = 400.0
_DERATING_FADES_S = 1_800.0
_UNGAUGED_DENSITY = 0.05
"""With no gauge, the density is taken to wander by this share of its excess over the liquid's."""
_UNGAUGED_DENSITY_S = 1_800.0
_ARRIVAL_S = 120.0
"""In series, a pump's density returns to that of the slurry that reaches it in this time."""
_HEADER_TIE_S, _LINE_TIE_S = 30.0, 150.0
_NEWTON_STEPS = 8
_NEWTON_TOLERANCE = 0.01
"""Of the full flow. The curves are straight enough over this."""
FLATTEST = 0.05
"""The least that pump and pipe resist more flow: this share of the rise, for the full flow."""
_TRANSPORT_DOUBT = 0.1
"""The share of a change in density by which its arrival at a pump in series may be mistimed."""


class Inputs(NamedTuple):
    """What the filter takes as given in one cycle."""

    speeds_rpm: Sequence[float]
    turning: Sequence[bool]
    """For each line."""
    open: Mask
    """For each flow: slurry can pass, and the model can say how much."""
    given_m3h: Array
    """The flows that are not open."""


class Dynamics:
    def __init__(self, config: StationConfig, network: Network) -> None:
        self._network, names = network, network.names
        self._index, count = network.layout.indices, len(names)
        volumes = [sum(s.area_m2 * s.length_m for s in pipe) for pipe in network.pipes]
        self.plugs = [
            Plug(v, rho) for v, rho in zip(volumes, network.nominal_density.tolist(), strict=True)
        ]

        def gauged(line: str) -> bool:
            return config.has(line, "density_kg_m3") or config.has(line, "solids_pct")

        series = network.kind == "series"
        self.gauged = [any(map(gauged, ("", *names) if series else ("", n))) for n in names]
        self.unwatched = [
            not any(config.has(*p) for p in ((n, "flow_m3h"), (n, "speed_rpm"), ("", "flow_m3h")))
            for n in names
        ]
        """Nothing says how these lines' slurry moves, so it fills their pipes at once."""
        self.unmetered = [network.flows > 1 and not config.has(n, "flow_m3h") for n in names]
        """These lines' shares of the flow are only inferred."""
        self.prior, self._drift = self._covariances(config)
        self._identity = np.eye(network.layout.size)
        self._count = count
        several = network.flows > 1
        shared = [
            i for i, name in enumerate(names) if several and self.gauged[i] and not gauged(name)
        ]
        header = [count] * (bool(network.header) and not config.has("", "header_kpa"))
        self._ties = [
            (name, self._index[name][tied], time_s)
            for name, tied, time_s in (
                ("friction", header, _HEADER_TIE_S),
                ("friction", [i for i in range(count) if self.unmetered[i]], _LINE_TIE_S),
                ("density", shared, _LINE_TIE_S),
            )
            if tied
        ]

    def _covariances(self, config: StationConfig) -> tuple[Array, Array]:
        network, index = self._network, self._index
        drifts = {name: variable.drift for name, variable in VARIABLES.items()}
        memory = math.sqrt(HOUR_S / config.settings.learning.memory_s)
        for name in ("head", "efficiency"):
            drifts[name] = Spread(memory * drifts[name].own)
        if network.tank:
            # A flow that changed much faster than the tank turns over could not be buffered.
            hours = network.tank.area_m2 * network.band_m / network.full_m3h.sum()
            drifts["tank_flow"] = Spread(drifts["tank_flow"].own / math.sqrt(HOUR_S * hours))
        drift = network.layout.covariance(drifts)
        prior = network.layout.covariance({name: v.prior for name, v in VARIABLES.items()})
        known = [] if config.has("", "level_m") else [*index["level"], *index["tank_flow"]]
        for i, name in enumerate(network.names):
            later = network.kind == "series" and i > 0
            if later or not config.has(name, "suction_kpa"):
                known.append(index["suction_head"][i])
            if self.unmetered[i]:
                known.append(index["friction_rate"][i])
        prior[known] = prior[:, known] = drift[known] = drift[:, known] = 0.0
        return prior, drift

    def first_covariance(self, shares: Array) -> Array:
        """At the start, each gauge and each pipe is taken to hold what its pump holds.

        `shares` are those of the flow, and add up to 1.
        """
        index, count = self._index, self._count
        prior, tie = self.prior.copy(), self._identity.copy()
        for i, k in enumerate(index["density"]):
            if not self.gauged[i]:
                prior[k] = prior[:, k] = 0.0
                prior[k, k] = self._wander(i) ** 2
        sources = self._identity[index["density"]]
        if self._network.kind == "series":
            tie[index["density"]] = sources = sources[[0] * count]
        tie[index["gauge_density"]], tie[index["station_density"]] = sources, sources.mean(0)
        piped = sources * np.array(self.gauged)[:, None]
        tie[index["pipe_density"]] = np.vstack([piped, shares @ piped[: len(shares)]])[
            : len(self.plugs)
        ]
        tie[index["metered_flow"]] = self._identity[index["flow"]]
        return np.asarray(tie @ prior @ tie.T)

    def _wander(self, i: int) -> float:
        curves = self._network.curves[i]
        liquid = curves.material.liquid_density(curves.conditions.temperature_c)
        return _UNGAUGED_DENSITY * max(float(self._network.nominal_density[i]) - liquid, 0.0)

    def carry(self, x: Array, covariance: Array, dt: float) -> tuple[Array, Array, Array]:
        """All but the flows. Returns the new estimates, their slopes by the old, and the noise."""
        network, index = self._network, self._index
        slopes = self._identity.copy()
        room = 1 - np.diagonal(covariance) / (np.diagonal(self.prior) + 1e-12)
        room = np.sqrt(np.clip(room, 0.0, 1.0))
        for name, fades_s in (("derating", _DERATING_FADES_S), ("friction_rate", _RATE_FADES_S)):
            room[index[name]] = math.sqrt(
                -math.expm1(-2 * dt / fades_s) * fades_s / (2 * min(dt, HOUR_S))
            )
            slopes[index[name], index[name]] = math.exp(-dt / fades_s)
        noise = self._drift * (min(dt, HOUR_S) * np.outer(room, room))
        rising_s = -_RATE_FADES_S * math.expm1(-dt / _RATE_FADES_S)
        slopes[index["friction"], index["friction_rate"]] = rising_s
        gauge, cycles = index["gauge_density"], dt * np.exp(-x[index["gauge_lag"]])
        slopes[gauge, gauge], slopes[gauge, index["density"]] = np.exp(-cycles), -np.expm1(-cycles)
        if network.tank and self.prior[index["level"][0], index["level"][0]]:
            filling = 1 if network.tank.side == "suction" else -1
            per_m3h = filling * dt / (SECONDS_PER_HOUR * network.tank.area_m2 * network.band_m)
            slopes[index["level"], index["tank_flow"]] = per_m3h * network.full_m3h.sum()
            slopes[index["level"], index["flow"]] = -per_m3h * network.full_m3h
        self._tie(x, slopes, dt)
        new, behind = slopes @ x, x[gauge] - x[index["density"]]
        # Only a real step says anything of a gauge's lag.
        behind = np.where(np.abs(behind) > _DENSITY_STEP, behind, 0.0)
        slopes[gauge, index["gauge_lag"]] = behind * cycles * np.exp(-cycles)
        self._transport(x, new, slopes, noise, dt)
        return new, slopes, noise

    def _tie(self, x: Array, slopes: Array, dt: float) -> None:
        """What no instrument tells apart from its neighbours returns to their median."""
        flowing = np.flatnonzero(x[self._index["flow"]] > 0)
        for name, tied, time_s in self._ties if len(flowing) else ():
            ranked = sorted(self._index[name][flowing], key=lambda k: x[k])
            middle = slopes[ranked[(len(ranked) - 1) // 2 : len(ranked) // 2 + 1]].mean(0)
            slopes[tied] += (slopes[tied] - middle) * math.expm1(-dt / time_s)

    def _transport(self, x: Array, new: Array, slopes: Array, noise: Array, dt: float) -> None:
        network, index, count = self._network, self._index, self._count
        flows = (x[index["flow"]] * network.full_m3h).tolist() * (count // network.flows)
        pumps, pipes = index["density"].tolist(), index["pipe_density"].tolist()
        for plug, k in zip(self.plugs, pipes, strict=True):
            plug.correct(float(x[k]))
        for i, (k, plug) in enumerate(zip(pumps, self.plugs, strict=False)):
            entering, before = float(x[k]), plug.leaving
            if not self.gauged[i]:
                entering = float(network.nominal_density[i])
                kept = slopes[k, k] = math.exp(-dt / _UNGAUGED_DENSITY_S)
                new[k] = entering + (x[k] - entering) * kept
                noise[k, k] = self._wander(i) ** 2 * (1 - kept * kept)
            passed = math.inf if self.unwatched[i] else flows[i] * dt / SECONDS_PER_HOUR
            plug.advance(passed, entering)
            new[pipes[i]], share = plug.mean, min(passed / plug.volume_m3, 1.0)
            slopes[pipes[i], pipes[i]], slopes[pipes[i], k] = 1 - share, share * self.gauged[i]
            if network.kind == "series" and i + 1 < count and self.gauged[i]:
                j, kept = pumps[i + 1], math.exp(-dt / _ARRIVAL_S)
                new[j], slopes[j, j] = plug.leaving + (x[j] - before) * kept, kept
                slopes[j, pipes[i]] = 1 - kept
                noise[j, j] += (_TRANSPORT_DOUBT * (plug.leaving - before)) ** 2
        self._blend(x, new, slopes, flows, dt)

    def _blend(self, x: Array, new: Array, slopes: Array, flows: list[float], dt: float) -> None:
        """The station's gauge sits where the branches meet or, with no header, at the pumps."""
        network, index, count = self._network, self._index, self._count
        shares = np.array(flows[: network.flows]) + 1e-6
        shares /= shares.sum()
        sources = index["pipe_density" if network.header else "density"][: network.flows]
        if network.header:
            mixed = float(shares @ [plug.leaving for plug in self.plugs[:count]])
            header, k = self.plugs[-1], index["pipe_density"][-1]
            passed = math.inf if all(self.unwatched) else sum(flows) * dt / SECONDS_PER_HOUR
            header.advance(passed, mixed)
            new[k], share = header.mean, min(passed / header.volume_m3, 1.0)
            slopes[k] = share * (shares @ slopes[sources])
            slopes[k, k] = 1 - share
            rows = slopes[sources]
        else:
            mixed, rows = float(shares @ x[sources]), self._identity[sources]
        k, kept = index["station_density"][0], math.exp(-dt / GAUGE_LAG_S)
        slopes[k] = (1 - kept) * (shares @ rows)
        new[k], slopes[k, k] = mixed + (x[k] - mixed) * kept, kept

    def resistance(self, outputs: Outputs) -> Array:
        """The surplus that each flow loses to a rise in each, for a rise of the full flow."""
        matrix = -outputs.slopes[outputs.rows["surplus"], self._network.layout.at["flow"]]
        if self._network.kind == "booster":
            return matrix
        # A curve that rises from shut-off, or a bed of solids, can leave the model with none.
        rises = np.abs(outputs["rise"]) + 1.0
        least = FLATTEST * (rises if self._network.kind == "parallel" else rises.sum())
        # Off the diagonal there is only the header's part, which is the same down each column.
        own = np.diagonal(matrix) - np.diagonal(np.roll(matrix, 1, axis=0)) * (len(matrix) > 1)
        return np.asarray(matrix + np.diag(np.maximum(least - own, 0.0)))

    def flow(self, x: Array, inputs: Inputs, dt: float) -> tuple[Array, Array, Outputs]:
        """Let each column of slurry answer its surplus, behind a check valve. An implicit step."""
        network, at = self._network, self._network.layout.at["flow"]
        old = np.where(inputs.open, x[at], inputs.given_m3h / network.full_m3h)
        inertia = network.inertia * network.full_m3h / dt
        new, slopes = x.copy(), self._identity.copy()
        new[at] = old
        for _ in range(_NEWTON_STEPS):
            outputs = network.evaluate(new, inputs.speeds_rpm, inputs.turning)
            force = outputs.values[outputs.rows["surplus"]] - inertia @ (new[at] - old)
            free = np.flatnonzero(inputs.open & ((new[at] > 0) | (force > 0)))
            inverse = np.linalg.inv((inertia + self.resistance(outputs))[np.ix_(free, free)])
            change = np.zeros(len(x))
            change[at.start + free] = np.maximum(inverse @ force[free], -new[at][free])
            new += change
            if not len(free) or np.abs(change[at]).max() < _NEWTON_TOLERANCE:
                break
        push = outputs.slopes[outputs.rows["surplus"]].copy()
        push[:, at] = inertia * inputs.open
        slopes[at] = 0.0
        slopes[at.start + free] = inverse @ push[free]
        meter, lag = network.layout.at["metered_flow"], self._index["meter_lag"][0]
        cycles = dt / math.exp(x[lag])
        kept, behind = math.exp(-cycles), x[meter] - new[at]
        change[meter] = new[at] + kept * behind - x[meter]
        new[meter] += change[meter]
        slopes[meter] = kept * slopes[meter] + (1 - kept) * slopes[at]
        slopes[meter, lag] = behind * kept * cycles
        outputs.move(change)
        return new, slopes, outputs
