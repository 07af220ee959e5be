"""The losses of a motor and its drive, from their efficiency at a few loads."""

from collections.abc import Sequence

import numpy as np

TYPICAL_FIXED_LOSS = 0.03
"""Of the rating: iron, fan and bearings, and the drive's own supply."""


def fit_losses(
    full_load_efficiency: float, points: Sequence[tuple[float, float]] = ()
) -> tuple[float, float]:
    """`Drive.fixed_loss` and `Drive.square_loss`, from (load, efficiency) as fractions.

    The efficiency at full load is met exactly, no loss is negative, and power rises with load.

    >>> [round(x, 4) for x in fit_losses(1 / 1.1, [(0.5, 0.5 / 0.55), (0.25, 0.25 / 0.29)])]
    [0.04, 0.08]
    """
    total = 1 / full_load_efficiency - 1
    if not points:
        return min(TYPICAL_FIXED_LOSS, total), 0.0
    load, efficiency = np.array(points).T
    extra = load / efficiency - load / full_load_efficiency
    design = np.column_stack([1 - load, load * (load - 1)])
    (fixed, square), _, rank, _ = np.linalg.lstsq(design, extra)
    if rank < 2 or square < 0:
        # One point settles one loss: the fixed one, unless part load is the more efficient.
        fixed, square = (float(column @ extra / (column @ column)) for column in design.T)
        fixed, square = (fixed, 0.0) if fixed > 0 else (0.0, square)
    fixed = float(np.clip(fixed, 0, total))
    return fixed, float(np.clip(square, 0, min(total + fixed, total - fixed + 0.5)))
