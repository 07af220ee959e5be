"""Finds a reading that has jumped alone or frozen, and takes it back when it agrees again."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from slurryd.daemon.control.estimation.instruments import DENSITY, FLOW, Instrument
from slurryd.models.numeric import Array, Mask

_GATE_SIGMAS = 5.0
_WITNESS_WAIT_S = 6.0
"""A real change has reached the other instruments by then, through their damping."""
_SAMPLES_AVERAGED = 3
_CONTRADICTION_SIGMAS = 3.5
_CONFIRMED_SHARE = 0.4
"""The others confirm a jump if they imply this share of it."""
_TOO_BIG_TO_TAKE_ON_TRUST = {FLOW: 0.25, DENSITY: 0.06}
"""With no witness, a larger jump is more likely the instrument's than the plant's."""
_AGREE_FOR_S = 30.0
_AVERAGE_S = 10.0
_FADE_IN_S = 60.0
_FADE_IN_FACTOR = 100.0
"""A reading that is taken back starts with this much more variance, so that it makes no bump."""


class Readings(NamedTuple):
    """One value for each instrument."""

    innovation: Array
    """The reading less what was expected."""
    variance: Array
    """Of one sample."""
    spread: Array
    """The variance of what was expected."""
    scale: Array
    present: Mask
    """It has a reading that says something of the plant."""
    frozen: Mask
    steady: Mask
    """Its line has flowed for long enough for the model to be held against it."""


class Verdict(Enum):
    AGREE = auto()
    WAIT = auto()
    CHANGED = auto()
    """The plant has changed faster than it was expected to."""


Explanations = Callable[[], Sequence[Array]]
"""For each kind of change in the plant, the covariance that it gives the settled readings."""


class _Doubt:
    def __init__(self, frozen: bool) -> None:
        self.frozen = frozen
        self.mean = math.nan
        self.worst = self.agreed_s = 0.0


class JumpTest:
    """Holds each reading against its expected value before it is used."""

    def __init__(self, instruments: Sequence[Instrument]) -> None:
        self._instruments = instruments
        self.tolerance = np.array([each.kind.tolerance for each in instruments])
        self.trusted = np.ones(len(instruments), dtype=bool)
        self.fade = np.ones(len(instruments))
        self._doubts: dict[int, _Doubt] = {}
        self._recent: deque[Array] = deque(maxlen=_SAMPLES_AVERAGED)
        self._waited_s = 0.0

    def doubt(self, j: int, why: str, *, undecided: bool = False, frozen: bool = False) -> None:
        self._instruments[j].suspicion, self._instruments[j].undecided = why, undecided
        self._doubts[j], self.trusted[j] = _Doubt(frozen), False

    def trust(self, j: int, *, at_once: bool = False) -> None:
        if self._doubts.pop(j, None):
            each = self._instruments[j]
            each.suspicion, each.undecided, each.disproved = "", False, False
            self.trusted[j], self.fade[j] = True, 1.0 if at_once else _FADE_IN_FACTOR

    def judge(self, r: Readings, explanations: Explanations, dt: float) -> Verdict:
        self._review_doubts(r, dt)
        gate = np.maximum(_GATE_SIGMAS * np.sqrt(r.variance + r.spread), self.tolerance * r.scale)
        used = r.present & self.trusted
        outside = np.flatnonzero(used & (np.abs(r.innovation) > gate))
        verdict = Verdict.CHANGED if len(outside) else Verdict.AGREE
        if len(outside) == 1 and r.steady[outside[0]]:
            self._waited_s += dt
            self._recent.append(np.where(used, r.innovation, 0.0))
            verdict = self._judge_alone(int(outside[0]), used, r, explanations())
        if verdict is not Verdict.WAIT:
            self._waited_s = 0.0
            self._recent.clear()
        return verdict

    def _judge_alone(self, j: int, used: Mask, r: Readings, changes: Sequence[Array]) -> Verdict:
        seen, others = np.mean(self._recent, axis=0), np.flatnonzero(used)
        others = others[others != j]
        contradicted = True
        for change in changes:
            total = change + np.diag(r.variance / len(self._recent) ** 0.5 + r.spread)
            weights = np.linalg.solve(total[np.ix_(others, others)], total[others, j])
            implied = float(weights @ seen[others])
            sigma = math.sqrt(max(total[j, j] - weights @ total[others, j], 1e-12))
            if implied / seen[j] > _CONFIRMED_SHARE and abs(implied) > 2 * sigma:
                return Verdict.CHANGED
            contradicted &= abs(seen[j] - implied) > _CONTRADICTION_SIGMAS * sigma
        if self._waited_s < _WITNESS_WAIT_S:
            return Verdict.WAIT
        kind, share = self._instruments[j].kind, seen[j] / r.scale[j]
        jumped = f"it has jumped {'up' if share > 0 else 'down'} by {100 * abs(share):.0f} %"
        if contradicted:
            self.doubt(j, f"{jumped}, and the other instruments show no such change")
            self._instruments[j].disproved = True
        elif abs(share) > _TOO_BIG_TO_TAKE_ON_TRUST.get(kind, math.inf):
            self.doubt(j, f"{jumped}, and no instrument can tell if that is true", undecided=True)
        else:
            return Verdict.CHANGED
        return Verdict.AGREE

    def _review_doubts(self, r: Readings, dt: float) -> None:
        self.fade = np.maximum(self.fade * _FADE_IN_FACTOR ** (-dt / _FADE_IN_S), 1.0)
        for j in np.flatnonzero(r.frozen & self.trusted).tolist():
            self.doubt(j, "its reading has frozen", frozen=True)
        for j, doubt in list(self._doubts.items()):
            if not r.present[j] or r.frozen[j]:
                doubt.agreed_s = 0.0
                continue
            gap = float(r.innovation[j])
            known = math.isfinite(doubt.mean)
            doubt.mean = gap + (doubt.mean - gap) * math.exp(-dt / _AVERAGE_S) if known else gap
            doubt.worst = max(doubt.worst, abs(doubt.mean))
            # The estimate grows vague without the reading, and that alone must not clear it.
            vague = 2 * math.sqrt(r.spread[j] + r.variance[j] * min(dt / _AVERAGE_S, 1.0))
            allowed = vague if doubt.frozen else min(vague, doubt.worst / 3)
            agrees = abs(doubt.mean) < max(
                allowed, self._instruments[j].kind.drift_tolerance * r.scale[j] / 3
            )
            doubt.agreed_s = doubt.agreed_s + dt if agrees else 0.0
            if doubt.agreed_s >= _AGREE_FOR_S:
                self.trust(j)
