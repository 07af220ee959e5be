"""Which reading to doubt: one that jumps alone, or one that drifts away from the others."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from slurryd.daemon.control.estimation.instruments import DENSITY, FLOW, Instrument
from slurryd.daemon.control.estimation.kalman import Correction
from slurryd.models.numeric import Array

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

_ONSET_EVERY_S = 30.0
_ONSETS = 8
_OLDEST_ONSET_S = 7_200.0
_DRIFT_CHI2 = 36.0
"""Six standard deviations, as thousands of tests are made in a shift."""
_DRIFT_LEAD_CHI2 = 6.0
"""How much better one cause must explain a drift than any other."""
_WEAR = 0.03
"""A loss of head of this size is taken in at once, and not at the pace of `memory_s`."""
_LEAST_SHOWN = 0.003
"""A drift that would have moved the multipliers by less than this is judged without them."""
_UNDECIDED_DRIFT = 1.5
"""In tolerances. A meter that may have drifted so far is given up, whatever else might explain."""


class Readings(NamedTuple):
    """One value for each instrument."""

    innovation: Array
    """The reading less what was expected."""
    variance: Array
    """Of one sample."""
    spread: Array
    """The variance of what was expected."""
    scale: Array
    present: Array
    """It has a reading that says something of the plant."""
    frozen: Array
    steady: Array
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

    def trust(self, j: int) -> None:
        if self._doubts.pop(j, None):
            self._instruments[j].suspicion, self._instruments[j].undecided = "", False
            self.trusted[j], self.fade[j] = True, _FADE_IN_FACTOR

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

    def _judge_alone(self, j: int, used: Array, r: Readings, changes: Sequence[Array]) -> Verdict:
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
        elif abs(share) > _TOO_BIG_TO_TAKE_ON_TRUST.get(kind, math.inf):
            self.doubt(j, f"{jumped}, and no instrument can tell if that is true", undecided=True)
        else:
            return Verdict.CHANGED
        return Verdict.AGREE

    def _review_doubts(self, r: Readings, dt: float) -> None:
        self.fade = np.maximum(self.fade * _FADE_IN_FACTOR ** (-dt / _FADE_IN_S), 1.0)
        for j in np.flatnonzero(r.frozen & self.trusted):
            self.doubt(int(j), "its reading has frozen", frozen=True)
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


class Drift(NamedTuple):
    instrument: int | None
    """None if the pump itself has changed."""
    share: float
    undecided: bool
    error: Array
    """What the drift has done to the estimates."""


class DriftTest:
    """A generalised likelihood ratio test (Willsky and Jones) for errors that grow steadily.

    For each cause and each of a few starting times, it follows what such a drift would have done
    to the estimates, and so what would be left of it in the innovations.
    """

    def __init__(
        self, instruments: Sequence[Instrument], wear: Array, slurry: Array, sinks: Array
    ) -> None:
        """`wear` has a column for each pump: how the variables move as it loses head.

        `slurry` has one for each change that the filter is meant to follow by itself.
        `sinks` has a row for each sum of variables that should stand still in a sound plant.
        """
        self._instruments, self._changes, self._sinks = (
            instruments,
            np.hstack([wear, slurry]),
            sinks,
        )
        self._causes = len(instruments) + self._changes.shape[1]
        tolerances = [each.kind.drift_tolerance for each in instruments]
        self._tolerance = np.array(
            tolerances + [_WEAR] * wear.shape[1] + [math.inf] * slurry.shape[1]
        )
        self.restart()

    def restart(self) -> None:
        self._ages = np.zeros(_ONSETS)
        self._then, self._now = np.zeros((_ONSETS, len(self._sinks))), np.zeros(len(self._sinks))
        self._error = np.zeros((len(self._changes), _ONSETS, self._causes))
        self._score, self._weight = np.zeros((2, _ONSETS, self._causes))

    def advance(self, transition: Array, estimates: Array, dt: float) -> None:
        if self._ages.min() >= _ONSET_EVERY_S:
            # Starting times are kept close together while they are recent.
            order = np.argsort(self._ages)
            crowded = np.argmin(self._ages[order[2:]] / self._ages[order[:-2]]) + 1
            k = order[-1 if self._ages.max() > _OLDEST_ONSET_S else crowded]
            self._ages[k] = self._error[:, k] = self._score[k] = self._weight[k] = 0.0
        self._now = self._sinks @ estimates
        self._then[self._ages == 0] = self._now
        self._ages += dt
        shape = self._error.shape
        self._error = (transition @ self._error.reshape(shape[0], -1)).reshape(shape)
        self._error[:, :, len(self._instruments) :] += dt * self._changes[:, None]

    def add(self, used: Array, r: Readings, slopes: Array, made: Correction) -> Drift | None:
        size, shape = len(used), self._error.shape
        signature = (slopes @ self._error.reshape(shape[0], -1)).reshape(size, *shape[1:])
        signature[np.arange(size), :, used] += r.scale[used, None] * self._ages
        signature = signature.reshape(size, -1)
        weighted = made.weights @ signature
        self._score += (r.innovation[used] @ weighted).reshape(shape[1:])
        self._weight += np.einsum("ij,ij->j", signature, weighted).reshape(shape[1:])
        self._error -= (made.gain @ signature).reshape(shape)
        chi2 = self._score**2 / (self._weight + 1e-9) * (self._ages >= _ONSET_EVERY_S)[:, None]
        return self._drift(chi2, used, r) if chi2.max() > _DRIFT_CHI2 else None

    def _drift(self, chi2: Array, used: Array, r: Readings) -> Drift | None:
        count, causes = len(self._instruments), np.arange(self._causes)
        onsets = chi2.argmax(0)
        rates = self._score[onsets, causes] / (self._weight[onsets, causes] + 1e-9)
        shares, fit = rates * self._ages[onsets], chi2[onsets, causes]
        candidates = [*used[r.steady[used]], *causes[count:]]
        best, *rest = sorted(candidates, key=lambda cause: -fit[cause])
        rivals = [c for c in rest if fit[best] - fit[c] < _DRIFT_LEAD_CHI2]
        least = 1.0
        if rivals and math.isfinite(self._tolerance[best]):
            meters = [c for c in (best, *rivals) if c < count and self._instruments[c].kind is FLOW]
            best, least = (meters or [best])[0], _UNDECIDED_DRIFT
        error = self._error[:, onsets[best], best] * rates[best]
        # Small, lasting innovations can have other causes. A drift has also moved the estimates.
        implied, moved = self._sinks @ error, self._then[onsets[best]] - self._now
        shown = min(
            (moved @ implied + _LEAST_SHOWN**2) / (implied @ implied + _LEAST_SHOWN**2), 1.0
        )
        share = float(shares[best] * max(shown, 0.0))
        if fit[best] < _DRIFT_CHI2 or abs(share) < least * self._tolerance[best]:
            return None
        self.restart()
        return Drift(int(best) if best < count else None, share, bool(rivals), error * shown)
