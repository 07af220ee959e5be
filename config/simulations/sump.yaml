# What the demo adds to sites/sump.yaml: a realistic plant, whose mill surges and then sends a quarter more.
simulation:
  realistic: true
  seed: 1
  local_flow_pct: 100
  stations: {cyclone_feed: {tank_flow_m3h: 320}}
  events:
    - {at_s: 180, tank_flow_m3h: 400}
    - {at_s: 2400, tank_flow_m3h: 340}
