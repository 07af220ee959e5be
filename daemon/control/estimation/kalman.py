"""An extended Kalman filter's two steps."""

from typing import NamedTuple

import numpy as np

from slurryd.models.numeric import Array


class Correction(NamedTuple):
    change: Array
    gain: Array
    weights: Array
    """The inverse of the innovations' covariance."""
    covariance: Array


def correction(
    covariance: Array, slopes: Array, innovation: Array, noise: Array, held: Array | None = None
) -> Correction:
    """`noise` is each reading's variance. The variables in `held` are not corrected."""
    cross = covariance @ slopes.T
    spread = slopes @ cross
    spread.flat[:: len(noise) + 1] += noise
    known_cross, known_spread = cross, spread
    if held is not None:
        # The gain is that of a filter that knows them. Merely leaving their corrections out would
        # leave in the opposite corrections of the variables that are tied to them.
        tied = covariance[:, held] @ np.linalg.solve(covariance[np.ix_(held, held)], cross[held])
        known_cross, known_spread = cross - tied, spread - slopes @ tied
    weights = np.linalg.inv(known_spread)
    gain = known_cross @ weights
    # Joseph's form, which holds for any gain.
    reduction = gain @ (cross - gain @ spread / 2).T
    return Correction(gain @ innovation, gain, weights, covariance - reduction - reduction.T)
