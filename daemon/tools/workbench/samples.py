"""Sorting a laboratory file's rows into samples."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from slurryd.daemon.files.columns import Record, Records
from slurryd.models.numeric import Array
from slurryd.models.rheology import Conditions

MAX_SAMPLES = 2_000
# An instrument logs its temperature with each reading. A gap this wide is a change of set point.
_TEMPERATURE_GAP_C = 2.0


class Sample(NamedTuple):
    name: str
    place: str
    """The file, line and name, for messages."""
    conditions: dict[str, float]
    rows: list[Record]

    def column(self, key: str) -> Array:
        return np.array([row.values[key] for row in self.rows])


def clusters(values: Iterable[float], gap: float) -> dict[float, int]:
    """Numbers each value by its run, a run ending where the next value is more than `gap` away."""
    ordered = np.unique(list(values))
    runs = np.cumsum(np.diff(ordered, prepend=ordered[:1]) > gap)
    return dict(zip(ordered.tolist(), runs.tolist(), strict=True))


def _by_label(records: Records, rows: Sequence[Record]) -> dict[str, list[Record]]:
    """A blank name or condition repeats the one above, as under a merged cell."""
    kept = set(map(id, rows))  # lines repeat from sheet to sheet
    groups: dict[str, list[Record]] = {}
    label = ""
    above: dict[str, float] = {}
    for row in records.rows:
        if row.label and row.label != label:
            label, above = row.label, {}
        above = above | {k: v for k, v in row.values.items() if k in Conditions._fields}
        if id(row) in kept:
            groups.setdefault(label, []).append(Record(row.line, label, above | row.values))
    if label and (blank := [row.line for row in rows if not row.label]):
        records.notes.append(f"rows without a sample, from line {blank[0]} on, take the name above")
    return groups


def _by_conditions(rows: list[Record]) -> Iterable[list[Record]]:
    first = {
        k: v for row in reversed(rows) for k, v in row.values.items() if k in Conditions._fields
    }
    rows = [row._replace(values=first | row.values) for row in rows]
    runs = clusters((row.values.get("temperature_c", 0) for row in rows), _TEMPERATURE_GAP_C)
    groups: dict[tuple[float, ...], list[Record]] = {}
    for row in rows:
        stated = Conditions(*(row.values.get(name, 0) for name in Conditions._fields))
        groups.setdefault(stated._replace(temperature_c=runs[stated.temperature_c]), []).append(row)
    return groups.values()


def _mean_conditions(rows: list[Record]) -> dict[str, float]:
    names = [name for name in Conditions._fields if name in rows[0].values]
    return {n: round(sum(row.values[n] for row in rows) / len(rows), 9) for n in names}


def samples(records: Records, rows: Sequence[Record], only: str | None = None) -> list[Sample]:
    """Rows with one name, at the same conditions, are one sample. `only` picks one by name."""
    found: list[Sample] = []
    seen: Counter[str] = Counter()
    for label, labelled in _by_label(records, rows).items():
        parts = [(_mean_conditions(part), part) for part in _by_conditions(labelled)]
        if len(found) + len(parts) > MAX_SAMPLES:
            raise records.error(None, f"more than the limit of {MAX_SAMPLES:,} samples")
        varying = [n for n in parts[0][0] if len({stated[n] for stated, _ in parts}) > 1]
        for conditions, part in parts:
            words = [label, *(f"{name}={conditions[name]:.4g}" for name in varying)]
            name = " ".join(filter(None, words)) or "sample"
            seen[name] += 1
            name += f" #{seen[name]}" if seen[name] > 1 else ""
            place = f"{records.path}:{part[0].line}" + (f": {name}" if any(words) else "")
            found.append(Sample(name, place, conditions, part))
    if not found:
        raise records.error(None, f"no usable readings; {'; '.join(records.notes)}")
    if only is None:
        return found
    if chosen := [sample for sample in found if sample.name == only]:
        return chosen
    names = ", ".join(repr(sample.name) for sample in found[:20])
    raise records.error(None, f"no sample {only!r}; it has {names}{', …' * (len(found) > 20)}")
