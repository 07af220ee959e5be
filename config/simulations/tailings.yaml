# What the demo adds to sites/tailings.yaml: a realistic plant, with a dense plug that passes each pump in turn.
simulation:
  realistic: true
  seed: 1
  events:
    - {at_s: 120, solids_pct: 46}
    - {at_s: 1020, solids_pct: 40}
