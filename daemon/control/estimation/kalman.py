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
    """`noise` is each reading's variance. The variables in `held` count, but are not corrected."""
    cross = covariance @ slopes.T
    spread = slopes @ cross
    spread.flat[:: len(noise) + 1] += noise
    weights = np.linalg.inv(spread)
    gain = cross @ weights
    if held is not None:
        gain[held] = 0.0
    # Joseph's form, which holds for any gain.
    reduction = gain @ (cross - gain @ spread / 2).T
    return Correction(gain @ innovation, gain, weights, covariance - reduction - reduction.T)
