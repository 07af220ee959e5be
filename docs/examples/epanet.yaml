# Two water pumps that fill a tank through one main. epanet.py builds the same plant in EPANET.
version: 1
name: epanet
mode: auto
sources: {plant: {driver: simulator}}
slurry: {solids_pct: 0, temperature_c: 20}
pumps:
  water:
    reference_speed_rpm: 1450
    head_m: [60, 0, -0.0002]
    efficiency_pct: [0, 0.5333, -0.000889]
    min_speed_rpm: 700
    max_speed_rpm: 1600
    motor_kw: 75
stations:
  works:
    demand: {flow_m3h: 500}
    header: [{diameter_m: 0.35, length_m: 1500, loss_coefficient: 4, rise_m: 25}]
    tags: {permit: &tag {source: plant}, heartbeat: *tag}
    lines:
      A: &line
        pump: water
        min_flow_m3h: 80
        max_flow_m3h: 380
        pipe: [{diameter_m: 0.2, length_m: 30, loss_coefficient: 5}]
        tags: {flow_m3h: *tag, discharge_kpa: *tag, speed_rpm: *tag, speed_ref_rpm: *tag}
      B: *line
