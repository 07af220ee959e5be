"""Several records of one kind as one record whose numbers are columns."""

from collections.abc import Sequence
from dataclasses import fields, is_dataclass, replace
from numbers import Real
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def stack(items: Sequence[T], name: str = "") -> T:
    """Every field is stacked, to any depth. What the items agree on stays as it is.

    Raises TypeError for a field that differs and is not a number, rather than pick one value.

    >>> stack([(1.0, 2.0), (1.0, 3.0)])[1].tolist()
    [[2.0], [3.0]]
    """
    first: Any = items[0]
    every: Sequence[Any] = items
    if all(item is first or item == first for item in every):
        return items[0]
    result: Any
    alike = all(type(item) is type(first) for item in every)
    if alike and is_dataclass(type(first)):
        names = [field.name for field in fields(first)]
        result = replace(first, **{n: stack([getattr(i, n) for i in every], n) for n in names})
    elif alike and isinstance(first, tuple) and all(len(item) == len(first) for item in every):
        parts = [stack(column, name) for column in zip(*every, strict=True)]
        result = type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)
    elif all(isinstance(item, Real) for item in every):
        result = np.array(every, dtype=float)[:, None]
    else:
        raise TypeError(f"{name or 'a value'} differs between the lines, and cannot be stacked")
    stacked: T = result
    return stacked
