# What the demo adds to sites/storage.yaml: a realistic plant, whose draw follows a daily pattern.
simulation:
  realistic: true
  seed: 1
  local_flow_pct: 100
  stations: {thickeners: {level_m: 5, tank_flow_m3h: 900}}
