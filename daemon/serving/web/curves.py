"""A running line's pump curve and system curve, on the model with all that it has learned."""

from typing import Any

import numpy as np

from slurryd.daemon.control.controller import Hydraulics
from slurryd.daemon.serving.web.believed import Values
from slurryd.models.centrifugal import runout_m3h

_POINTS = 21


def curves(hydraulics: Hydraulics, report: Values) -> dict[str, Any] | None:
    """The system curve is for the present pressure in the header, or between a train's pumps."""
    speed_rpm = report["speed_rpm"]
    if speed_rpm is None and "speed_rpm" not in report["faults"]:
        speed_rpm = report["model_speed_rpm"]
    if not report["running"] or speed_rpm is None:
        return None
    line, flow_m3h = hydraulics.line, report["counted_flow_m3h"]
    speed_rpm = max(speed_rpm, 0.01 * line.pump.max_speed_rpm)
    runout = runout_m3h(line.pump.head_curve) * line.pump.speed_ratio(speed_rpm)
    top = max(min(2 * flow_m3h, runout), 0.4 * runout, 1.2 * flow_m3h)
    # Closer together at low flow, where a yield-stress slurry's curve bends.
    flows = top * np.linspace(0, 1, _POINTS) ** 1.5
    suction, discharge = line.flanges(flows, hydraulics.back_kpa)
    return {
        "speed_rpm": speed_rpm,
        "flow_m3h": flows.round(3),
        "pump_m": np.round(line.pump_head_m(flows, speed_rpm), 2),
        "system_m": np.round(line.metres(discharge - suction), 2),
    }
