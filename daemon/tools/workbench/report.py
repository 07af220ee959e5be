"""What a workbench command has found, in the forms that it can be shown in."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from slurryd.daemon.errors import InputError
from slurryd.daemon.tools.printing import print_json, print_table, say
from slurryd.daemon.tools.workbench.figures import Panel, draw

LABELS = {
    "yield_stress_pa": "τ0 (Pa)",
    "consistency_pa_sn": "K (Pa·sⁿ)",
    "flow_index": "n",
    "head_m": "Head (m)",
    "power_kw": "Shaft power (kW)",
    "efficiency_pct": "Efficiency (%)",
}
FLOW_AXIS = "Flow (m³/h)"
FLOW_CURVE_AXES = ("Shear rate (1/s)", "Shear stress (Pa)")


class Listing(NamedTuple):
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass
class Report:
    data: dict[str, Any] = field(default_factory=dict)
    listings: list[Listing] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)
    settings_yaml: str | None = None

    def show(self, as_json: bool, plot: Path | None) -> None:
        if plot:
            draw(plot, self.panels)
        warnings = list(dict.fromkeys(self.warnings))
        if as_json:
            pasted = {"settings_yaml": self.settings_yaml} if self.settings_yaml else {}
            print_json({**self.data, "warnings": warnings, **pasted})
            return
        for listing in self.listings:
            print_table(*listing)
        for warning in warnings:
            say(f"Warning: {warning}")
        if self.settings_yaml:
            say(("\n" if warnings else "") + self.settings_yaml)


def figure(value: float | None, digits: int = 4) -> str:
    """To so many significant digits, for numbers whose size is not known beforehand."""
    if value is None or not math.isfinite(value):
        return "-"
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"


def span(interval: tuple[float, float] | None) -> str:
    if interval is None or not math.isfinite(interval[1]):
        return ""
    return f"{figure(interval[0], 3)} to {figure(interval[1], 3)}"


def inline(value: Any) -> str:
    """Numbers, plain words, lists and mappings of them, as one line of YAML."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {inline(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(inline, value)) + "]"
    return value if isinstance(value, str) else f"{value:.7g}"


@contextmanager
def blaming(place: object) -> Iterator[None]:
    """The models refuse what they cannot do with a ValueError: say whose input it was."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{place}: {error}") from None
    except ArithmeticError:
        raise InputError(f"{place}: the numbers are too extreme to work with") from None
