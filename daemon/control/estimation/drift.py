"""Finds a reading that drifts away from the others."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from slurryd.daemon.control.estimation.diagnosis import Readings
from slurryd.daemon.control.estimation.instruments import FLOW, Instrument
from slurryd.daemon.control.estimation.kalman import Correction
from slurryd.models.numeric import Array, Indices

_ONSET_EVERY_S = 30.0
_ONSETS = 8
_OLDEST_ONSET_S = 7_200.0
_DRIFT_CHI2 = 36.0
"""Six standard deviations, as thousands of tests are made in a shift."""
_DRIFT_LEAD_CHI2 = 6.0
"""How much better one cause must explain a drift than any other."""
_WEAR = 0.03
"""A loss of head of this size is taken in at once, and not at the pace of `memory_s`."""
_LEAST_SHOWN = 0.008
"""A drift that would have moved the multipliers by less than this has no witness."""
_UNDECIDED_DRIFT = 1.5
"""In tolerances. A meter that may have drifted so far is given up, whatever else might explain."""
_LEAST_CONFIRMED = 0.6
"""The estimates must have made this share of the move that a drift implies."""
_ORE_ALLOWANCE = 0.3
"""The share of the friction that a meter's drift implies which the ore may have hidden."""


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
        self,
        instruments: Sequence[Instrument],
        wear: Array,
        slurry: Array,
        sinks: Array,
        friction: Array,
        leniency: float,
    ) -> None:
        """`wear` has a column for each pump: how the variables move as it loses head.

        `slurry` has one for each change that the filter is meant to follow by itself.
        `sinks` has a row for each sum of variables that should stand still in a sound plant.
        `friction` has one for each pipe's friction.
        `leniency` multiplies the drift that each instrument is allowed.
        """
        self._instruments, self._changes = instruments, np.hstack([wear, slurry])
        self._sinks, self._pumps = np.vstack([sinks, friction]), len(sinks)
        self._causes = len(instruments) + self._changes.shape[1]
        tolerances = [leniency * each.kind.drift_tolerance for each in instruments]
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

    def add(self, used: Indices, r: Readings, slopes: Array, made: Correction) -> Drift | None:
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

    def _drift(self, chi2: Array, used: Indices, r: Readings) -> Drift | None:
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
        shown = _shown(implied[: self._pumps], moved[: self._pumps])
        if rivals and best < count and self._instruments[best].kind is FLOW:
            # A wrong meter also passes for a change of friction, which wear does not.
            shown = min(
                shown, _shown(implied[self._pumps :], moved[self._pumps :]) + _ORE_ALLOWANCE
            )
        share = float(shares[best] * shown) if shown > _LEAST_CONFIRMED else 0.0
        if fit[best] < _DRIFT_CHI2 or abs(share) < least * self._tolerance[best]:
            return None
        self.restart()
        return Drift(int(best) if best < count else None, share, bool(rivals), error * shown)


def _shown(implied: Array, moved: Array) -> float:
    """How much of an implied move the estimates have made."""
    size = float(implied @ implied)
    return min(float(moved @ implied) / size, 1.0) if size > _LEAST_SHOWN**2 else 0.0
