// One station: its state, totals, trend, plan, lines and curves.

// A bad signal is named as such. A dash only means that the value does not apply.
function reading(owner, key, digits, signals = [key]) {
  const bad = !known(owner[key]) && signals.some((signal) => signal in owner.faults);
  if (bad) return badge("invalid", "bad");
  const shown = number(owner[key], digits);
  return key === "flow_m3h" && owner.suspects.includes(key) ? badge("invalid", shown) : shown;
}

function column(text, unit, key, digits, signals) {
  const cell = (line) => reading(line, key, digits, signals);
  return { text, unit, cell, applies: (line) => known(line[key]) || key in line.faults };
}

const always = (entry) => ({ ...entry, applies: () => true });

// Never ±0.00: no estimate is exact.
const spread = (deviation) => `±${number(Math.max(deviation, 0.01), 2)}`;

function learned(text, what) {
  const cell = (line) => [
    number(line[`${what}_multiplier`], 2),
    html("small", "", " ", spread(line[`${what}_uncertainty`])),
  ];
  return always({ text, unit: "learned", cell });
}

function activity(line) {
  if (!known(line.running)) return badge("invalid", "unknown");
  if (!line.available && !line.running) return "out of service";
  const abnormal = ["limited", "held"].includes(line.activity);
  const word = abnormal ? badge("warning", line.activity) : line.activity;
  return [word, abnormal && line.limit && html("small", "", ` ${line.limit}`), !line.available && ", out of service"];
}

function estimate(line) {
  if (!line.running || !known(line.counted_flow_m3h)) return number(line.counted_flow_m3h);
  const deviation = number(Math.max(line.flow_uncertainty_m3h, 1));
  return [number(line.counted_flow_m3h), html("small", "", ` ±${deviation}`)];
}

const SOLIDS = ["solids_pct", "density_kg_m3"];
const COLUMNS = [
  always({ text: "Activity", cell: activity }),
  column("Flow", "m³/h", "flow_m3h", 1),
  always({ text: "Estimate", unit: "m³/h", cell: estimate }),
  column("Deposit", "m³/h", "deposit_flow_m3h", 0),
  column("Setpoint", "m³/h", "flow_setpoint_m3h", 1),
  always(column("Speed", "rpm", "speed_rpm", 0)),
  column("Reference", "rpm", "speed_ref_rpm", 0),
  column("Advised", "rpm", "advised_speed_rpm", 0),
  column("Interstage", "kPa", "interstage_kpa", 0),
  column("Setpoint", "kPa", "interstage_setpoint_kpa", 0),
  column("Displ. speed", "rpm", "displacement_speed_rpm", 0),
  column("Reference", "rpm", "displacement_speed_ref_rpm", 0),
  column("Discharge", "kPa", "discharge_kpa", 0),
  column("Setpoint", "kPa", "discharge_setpoint_kpa", 0),
  always(column("Solids", "%", "solids_pct", 1, SOLIDS)),
  always(column("Yield", "Pa", "yield_stress_pa", 1, [...SOLIDS, "temperature_c"])),
  always(column("Power", "kW", "power_kw", 1, ["power_kw", "displacement_power_kw", "flow_m3h"])),
  learned("Head ×", "head"),
  learned("Friction ×", "friction"),
  learned("Efficiency ×", "efficiency"),
];

function lineName(station, line) {
  // Critical alarms come first.
  const worst = station.alarms.find((alarm) => alarm.line === line.name);
  return worst ? badge(worst.severity, line.name) : line.name;
}

function linesTable(station) {
  const columns = COLUMNS.filter(({ applies }) => station.lines.some(applies));
  const rows = station.lines.map((line) => {
    const cells = columns.map(({ cell }) => cell(line));
    return row(line.running === false ? "dim" : "", lineName(station, line), cells);
  });
  return table("lines", [["Line"], ...columns.map(({ text, unit }) => [text, unit])], rows);
}

// [line, text] pairs as "text (A, B); other text (C)".
function grouped(pairs) {
  const group = ([text, names]) => (names.some(Boolean) ? `${text} (${names.join(", ")})` : text);
  return [...collected(pairs)].map(group).join("; ");
}

function bindingLimits(station) {
  const names = station.lines.map((line) => line.name).sort((a, b) => b.length - a.length);
  const pairs = station.plan.binding.map((limit) => {
    const name = names.find((candidate) => limit.startsWith(`${candidate} `));
    return name ? [name, limit.slice(name.length + 1)] : ["", limit];
  });
  return grouped(pairs) || "none";
}

function optionsTable(station) {
  const { plan } = station;
  const options = [["In force", plan], ["Better", plan.better], ["Runner-up", plan.runner_up]];
  const rows = options.filter(([, option]) => option).map(([title, option]) => {
    const used = station.lines.filter(({ name }) => Object.hasOwn(option.flows_m3h, name));
    const flows = used.map(({ name }) => `${name}\u00a0${number(option.flows_m3h[name])}`);
    const more = option.power_kw - plan.power_kw;
    const difference = option === plan ? "" : `${more > 0 ? "+" : ""}${number(more, 1)}`;
    return row("", title, [flows.join(" · ") || "none", number(option.power_kw, 1), difference]);
  });
  return table("options", [["Plan"], ["Flows, m³/h"], ["kW"], ["Δ\u00a0kW"]], rows);
}

function planPanel(station) {
  const { plan } = station;
  const said = (label, text) => html("p", "", html("span", "dim", `${label}: `), text);
  const heading = html("h3", "", "Why this plan ", html("small", "", station.objective));
  if (!plan) return html("div", "plan", heading, html("p", "dim", "There is no plan yet."));
  return html("div", "plan",
    heading,
    plan.shortfall && html("p", "badge warning", `Demand not met: ${plan.shortfall}`),
    station.demand_source && said("Flow set by", station.demand_source),
    said("Chosen because", plan.chosen_because),
    said("Binding limits", bindingLimits(station)),
    optionsTable(station),
    station.kind === "parallel" && station.lines.length > 1 && !plan.better && !plan.runner_up &&
      html("p", "note dim", "The search kept no other set of pumps as a runner-up."),
  );
}

function totals(station) {
  const total = (label, value, unit) =>
    html("div", "", html("dt", "", label), html("dd", "", value, html("small", "", ` ${unit}`)));
  const measured = (key, digits) =>
    known(station[key]) ? number(station[key], digits) : badge("invalid", "bad");
  const metered = known(station.measured_flow_m3h) || "flow_m3h" in station.faults;
  const modelled = station.lines.some((line) => line.running && line.flow_source !== "meter");
  const flow = modelled && known(station.flow_m3h) ? "Flow, estimated" : "Flow";
  const meter = { ...station, flow_m3h: station.measured_flow_m3h };
  const asked = (label, key, digits, unit) =>
    known(station[key]) && total(label, number(station[key], digits), unit);
  const { tank } = station;
  const pressure = known(station.demand_discharge_kpa);
  const header = known(station.header_friction_multiplier);
  return html("dl", "",
    pressure && total("Discharge", reading(station.lines[0], "discharge_kpa", 0), "kPa"),
    pressure && total("Demand", number(station.demand_discharge_kpa), "kPa"),
    total(flow, measured("flow_m3h", station.flow_m3h < 1000 ? 1 : 0), "m³/h"),
    metered && total("Flow meter", reading(meter, "flow_m3h", 0), "m³/h"),
    !pressure && total("Demand", number(station.demand_flow_m3h), "m³/h"),
    tank && total("Level", measured("level_m", 2), "m"),
    asked("Level target", "demand_level_m", 2, "m"),
    tank && total(tank.side === "suction" ? "Inflow" : "Draw", measured("tank_flow_m3h", 0), "m³/h"),
    total("Solids", measured("solids_pct", 1), "%"),
    total("Dry solids", measured("solids_t_h", 0), "t/h"),
    asked("Dry solids demand", "demand_solids_t_h", 0, "t/h"),
    header && total("Header", measured("header_kpa", 0), "kPa"),
    asked("Header demand", "demand_header_kpa", 0, "kPa"),
    header && total(
      "Header friction ×",
      number(station.header_friction_multiplier, 2),
      spread(station.header_friction_uncertainty),
    ),
    total("Power", measured("power_kw", 0), "kW"),
    total("Modelled saving", number(station.modelled_saving_kw, 1), "kW"),
    total("Energy used", number(station.energy_kwh), "kWh"),
  );
}

const FLOWS = "Flow, m³/h; estimate grey, setpoint dashed";

function card(plant, station, line) {
  const efficiency = known(line.efficiency) ? `, ${number(100 * line.efficiency)} % efficient` : "";
  const duty = line.curves ? ` ${number(line.curves.speed_rpm)} rpm${efficiency}` : "";
  return html("div", "card",
    html("h3", "", lineName(station, line), html("small", "", duty)),
    line.curves ? curveChart(line) : html("p", "note dim", "No curves: a signal is bad or missing."),
    trendChart(html("small", "", FLOWS), plant, [...line.trend, line.estimate], 2),
  );
}

function suspectsNote(station) {
  const named = (owner, prefix) => owner.suspects.map((signal) => badge("invalid", prefix + signal));
  const all = [...named(station, ""), ...station.lines.flatMap((line) => named(line, `${line.name} `))];
  return all.length > 0 &&
    html("p", "suspects", html("span", "dim", "Instruments not believed:"), all.map((one) => [" ", one]));
}

const DEMANDS = [
  ["demand_discharge_kpa", "Discharge pressure", "kPa"],
  ["demand_header_kpa", "Header pressure", "kPa"],
  ["demand_solids_t_h", "Dry solids", "t/h"],
];

function stationPanel(plant, station) {
  const [, quantity, unit] = DEMANDS.find(([key]) => known(station[key])) ?? ["", "Flow", "m³/h"];
  const caption = html("h3", "", `${quantity} `, html("small", "", `${unit}; demand dashed`));
  const running = station.lines.filter((line) => line.running !== false);
  const learning = grouped(station.lines.map((line) => [line.name, line.learning]));
  const pump = station.kind === "booster" ? "booster pump" : "pump";
  return html("section", "station",
    html("header", "",
      html("h2", "", station.name),
      badge(station.state === "shed" ? "state critical" : "state", station.state),
      html("p", "", station.reason),
    ),
    totals(station),
    suspectsNote(station),
    html("div", "pair", trendChart(caption, plant, station.trend, 4), planPanel(station)),
    sitePanels(plant, station),
    linesTable(station),
    html("p", "note dim", `Learning: ${learning}. ± is one standard deviation.`),
    html("div", "cards", running.map((line) => card(plant, station, line))),
    running.length > 0 && html("p", "note dim",
      `Solid: the ${pump} at its present speed. Dashed: the system at the present back pressure. `,
      "Both are the model's; the dot is the duty point, hollow if no meter gives its flow.",
    ),
  );
}
