"""How well the estimates converge, and what they are worth in power."""

from dataclasses import replace

from slurryd.daemon.settings.plant import build_plant
from slurryd.models.optimiser.parallel import solve
from tests.daemon.control.test_learning import leave_one_out_errors
from tests.daemon.control.test_plan import SHORT_F
from tests.loop import WRONG_MODEL, ClosedLoop, merged, thickeners

WORN = {"head_multiplier": 0.8, "efficiency_multiplier": 0.8}


def convergence(noise_pct, without=()):
    head = friction = 0
    for seed in range(5):
        truth = WRONG_MODEL | {"noise_pct": noise_pct, "seed": seed}
        loop = ClosedLoop(thickeners(simulation=truth), without=without)
        loop.run(200)
        for name in loop.running:
            line = loop.report.lines[name]
            head = max(head, abs(line.head_multiplier / 0.85 - 1))
            friction = max(friction, abs(line.friction_multiplier / 1.25 - 1))
    gauge = "no header gauge" if without else "header gauge"
    print(f"{noise_pct} % noise, {gauge}: head within {head:.2%}, friction {friction:.2%}")
    return head < 0.03 and friction < 0.06


def excess_power(name, data):
    """True power after half an hour, over that of the plan made from the true parameters."""
    loop = ClosedLoop(data, substeps=1)
    loop.run(1700)
    power, flow = (
        sum(x) / 100 for x in zip(*loop.run(100, lambda x: (x.power, x.flow)), strict=True)
    )
    model, truth = build_plant(loop.settings)[loop.name], loop.plc.stations[loop.name]
    candidates = [replace(model.candidate(n), line=item.line) for n, item in loop.lines.items()]
    best = solve(replace(model.problem(candidates, header=truth.header), flow_tolerance_m3h=0)).best
    excess = power / best.electrical_kw - 1
    print(
        f"{name}: {power:.1f} kW at {flow:.0f} m³/h on {''.join(sorted(loop.running))}, "
        f"{excess:+.2%} on the true plan ({''.join(best.duties)}, {best.electrical_kw:.1f} kW)"
    )
    return excess


def main():
    print("After 200 cycles from head 15 % and friction 25 % off; worst line of five seeds.")
    held = [convergence(0.2), convergence(0.2, ("header_kpa",))]
    convergence(2)
    convergence(2, ("header_kpa",))
    off = {"learning": {"enabled": False}}
    for line, station in (("A", {}), ("B", {}), ("E", SHORT_F)):
        worn = thickeners(station, simulation={"stations": {"thickeners": {"lines": {line: WORN}}}})
        name = f"{line} worn by 20 %" + (", F at 300 m" if station else "")
        held.append(abs(excess_power(name, worn)) < 0.01)
        excess_power("  learning off", merged(worn, off))
    bingham = {"model": "fixed", "yield_stress_pa": 70, "consistency_pa_sn": 1.1, "flow_index": 1}
    for name, rheology in (("Bingham", bingham), ("upd", {"model": "upd"})):
        other = thickeners(simulation={"rheology": rheology})
        excess_power(f"True rheology {name}", other)
        excess_power("  learning off", merged(other, off))
    before, after = (
        [100 * abs(e) for e in column] for column in zip(*leave_one_out_errors(), strict=True)
    )
    print(f"Gradients: {min(before):.1f} to {max(before):.1f} % off, then up to {max(after):.2f} %")
    return all(held) and max(after) < 2
