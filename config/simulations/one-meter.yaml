# What the demo adds to sites/one-meter.yaml: a realistic plant, whose thickeners change their solids.
simulation:
  realistic: true
  seed: 1
  events:
    - {at_s: 180, solids_pct: 47}
    - {at_s: 900, solids_pct: 44}
    - {at_s: 1800, solids_pct: 45.5}
