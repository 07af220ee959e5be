# What `slurryd demo` adds to moa.yaml: a realistic plant, on which one flow meter fails for a while.
simulation:
  realistic: true
  seed: 1
  events:
    - {at_s: 240, station: thickeners, line: A, signal: flow_m3h, fault: scale, by: 0.7}
    - {at_s: 600, station: thickeners, line: A, signal: flow_m3h, fault: none}
