"""An example site, rewritten as a commented file to start from."""

import re

_OPENING = """\
#
# Every number is an example: put your own in its place.
#   slurryd check FILE             validates this file
#   slurryd run FILE --simulate    runs it against a simulated plant
#   slurryd check FILE --connect   reads each tag once from the real one
"""
_MODE = "mode: advisory      # writes nothing; auto writes while the PLC gives its permit"
# Each goes above the first line that starts with its key.
_COMMENTS = {
    "cycle_s": "Seconds between one reading of the plant and the next.",
    "sources": """The devices that hold the tags. Put your PLC in place of the simulator:
  sources: {plant: {driver: modbus, host: 127.0.0.1, port: 5020}}
Then give each tag its own address in place of *tag:
  speed_rpm: {source: plant, register: "hr:12", type: float32}""",
    "energy": "Each price lasts until the next one starts. Add days: [sat, sun] where needed.",
    "slurry": "solids_pct is by mass, and a density gauge replaces it. For water, give 0.",
    "pumps": """Curves on water at the reference speed: polynomials in m3/h, constant first,
or points from the data sheet, as in head_m: [[0, 30], [200, 28.2], [400, 22.8]].""",
    "head_correction": "How much head the slurry costs: viscous for a paste, cave if it settles.",
    "min_speed_rpm": "No speed reference leaves this range.",
    "kind": "The pumps stand one after another, in the order of their lines below.",
    "tank": "The level stays between these limits. side: suction if the pumps draw from it.",
    "demand": "What to hold: flow_m3h, solids_t_h, discharge_kpa, header_kpa or level_m.",
    "deposit_margin": "The flow stays this many times above that at which the solids deposit.",
    "control": "With start_stop: operator, a better set of pumps is only advised.",
    "header": "The pipe that the lines share. loss_coefficient is the sum of the fittings' K.",
    "tags": "The handshake with the PLC, and the instruments that serve the whole station.",
    "lines": "One line for each pump. &name marks a part, and *name repeats it.",
    "suction_level_m": "The height of the tank's surface above the start of the pipe.",
    "min_suction_kpa": "The pump is slowed before its suction pressure falls below this.",
}


def as_starter(site: str) -> str:
    """The same plant in advisory mode, with what each key is for."""
    text = re.sub(r"(?m)^mode:.*", _MODE, site)
    for key, comment in _COMMENTS.items():
        if found := re.search(rf"(?m)^( *){key}:", text):
            above = "".join(f"{found[1]}# {line}\n" for line in comment.splitlines())
            text = (
                text[: found.start()] + ("" if found[1] else "\n") + above + text[found.start() :]
            )
    return text.replace("version:", _OPENING + "version:", 1)
