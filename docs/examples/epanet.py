"""Let slurryd set the speeds of two pumps in EPANET. Run it with: python epanet.py"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import wntr
from wntr.epanet.toolkit import ENepanet
from wntr.epanet.util import EN

SETTINGS = Path(__file__).with_name("epanet.yaml")
START_S, SECONDS, RATED_RPM = 1_798_761_600, 300, 1450


def network(path: str) -> None:
    """Pump B is worn and the main is rough, and slurryd is told of neither."""
    net = wntr.network.WaterNetworkModel()
    net.options.hydraulic.headloss = "D-W"
    net.options.time.duration, net.options.time.hydraulic_timestep = SECONDS, 1
    net.add_reservoir("well", base_head=0)
    net.add_junction("header")
    net.add_tank("tank", elevation=24, init_level=1, max_level=5, diameter=15)
    net.add_pipe("main", "header", "tank", 1500, 0.35, roughness=5e-4, minor_loss=4)
    for name, wear in (("A", 1.0), ("B", 0.9)):
        curve = [(q / 3600, wear * (60 - 0.0002 * q * q)) for q in (0, 250, 450)]
        net.add_curve(name, "HEAD", curve)
        net.add_junction(f"{name}.out")
        net.add_pump(name, "well", f"{name}.out", "HEAD", name)
        net.add_pipe(f"{name}.pipe", f"{name}.out", "header", 30, 0.2, 6e-5, minor_loss=5)
    wntr.network.write_inpfile(net, path, units="CMH")


def control(epanet: ENepanet, slurryd: "subprocess.Popen[str]") -> None:
    speeds = {"A": 1200.0, "B": 1200.0}
    for second in range(SECONDS):
        for name, speed in speeds.items():
            epanet.ENsetlinkvalue(epanet.ENgetlinkindex(name), EN.SETTING, speed / RATED_RPM)
        epanet.ENrunH()
        # slurryd takes only a permit that it has first seen to be off.
        permit = second >= 5
        values, total = {"works.permit": float(permit)}, 0.0
        for name, speed in speeds.items():
            flow = epanet.ENgetlinkvalue(epanet.ENgetlinkindex(name), EN.FLOW)
            head = epanet.ENgetnodevalue(epanet.ENgetnodeindex(f"{name}.out"), EN.PRESSURE)
            readings = {"flow_m3h": flow, "discharge_kpa": 9.79 * head, "speed_rpm": speed}
            values |= {f"works.{name}.{key}": value for key, value in readings.items()}
            total += flow
        request = {"time_s": START_S + second, "values": values}
        print(json.dumps(request), file=slurryd.stdin, flush=True)
        reply = json.loads(slurryd.stdout.readline())
        for name in speeds if permit else ():
            speeds[name] = reply["writes"].get(f"works.{name}.speed_ref_rpm", speeds[name])
        if second % 30 == 0 or second == SECONDS - 1:
            print(f"{second:3} s  {reply['stations']['works']['state']:8} {total:6.1f} m3/h")
        epanet.ENnextH()


def main() -> None:
    command = [Path(sys.executable).with_name("slurryd"), "lockstep", SETTINGS]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with tempfile.TemporaryDirectory() as folder, subprocess.Popen(command, **pipes) as slurryd:
        network(f"{folder}/plant.inp")
        epanet = ENepanet()
        epanet.ENopen(f"{folder}/plant.inp", f"{folder}/plant.rpt", f"{folder}/plant.bin")
        epanet.ENopenH()
        epanet.ENinitH(0)
        control(epanet, slurryd)
        epanet.ENcloseH()
        epanet.ENclose()


if __name__ == "__main__":
    main()
