// What only some stations have: slurry on its way, a tank, pumps in series, and a schedule.

const heading = (text, note) => html("h3", "", `${text} `, html("small", "", note));
const extent = (values) => [Math.min(...values), Math.max(...values)];

// Never so tight that a tenth of a point looks like a plug.
const LEAST_SOLIDS_SPAN = 4;

function strip(name, cells, low, span) {
  const cell = (solids, i) => {
    const grey = Math.round(225 - (165 * (solids - low)) / span);
    return svg("rect", { x: i, y: 0, width: 1, height: 1, fill: `rgb(${grey},${grey},${grey})` });
  };
  const box = { viewBox: `0 0 ${cells.length} 1`, preserveAspectRatio: "none" };
  return html("div", "strip",
    html("h3", "", name),
    html("small", "", number(cells[0], 1)),
    svg("svg", box, cells.map(cell)),
    html("small", "", number(cells.at(-1), 1)),
  );
}

function pipesPanel(station) {
  const pipes = [
    ...station.lines.filter((line) => line.running).map((line) => [line.name, line.pipe_solids_pct]),
    ["Header", station.header_solids_pct],
  ].filter(([, cells]) => cells?.length > 1);
  if (!pipes.length) return null;
  const [least, most] = extent(pipes.flatMap(([, cells]) => cells));
  const span = Math.max(most - least, LEAST_SOLIDS_SPAN);
  const low = (least + most - span) / 2;
  const scale = `from ${number(low, 1)} (light) to ${number(low + span, 1)} (dark)`;
  return html("figure", "pipes",
    html("figcaption", "", heading("Slurry on its way", `% solids, inlet to outlet; ${scale}`)),
    html("div", "", pipes.map(([name, cells]) => strip(name, cells, low, span))),
  );
}

function band(x, y, tank) {
  const [top, bottom] = [y.at(tank.max_level_m), y.at(tank.min_level_m)];
  return svg("rect", { class: "band", x: 0, width: 100, y: 100 - top, height: top - bottom });
}

function levelAxis(tank, levels, parts) {
  const [low, high] = extent([tank.min_level_m, tank.max_level_m, ...levels.filter(known)]);
  const margin = 0.05 * (high - low);
  return roundAxis(low - margin, high + margin, parts);
}

function tankChart(plant, station) {
  const { tank, level_trend: [levels, targets] } = station;
  const [x, y] = [timeAxis(plant.trend_ages_s[0] ?? 0), levelAxis(tank, levels, 5)];
  const traces = [band(x, y, tank), trendTraces(plant, x, y, [levels, targets])];
  const caption = heading("Tank level", "m; allowed band shaded, target dashed");
  return html("figure", "tank", html("figcaption", "", caption), plot(x, y, traces));
}

function pressureChart({ lines, profile }) {
  const pumps = lines.map((line, i) => ({ ...line, ...profile.pumps[i] }));
  const xs = [...pumps.flatMap((pump) => [pump.at_m, pump.at_m]), profile.length_m];
  const ys = [...pumps.flatMap((pump) => [pump.suction_kpa, pump.discharge_kpa]), profile.end_kpa];
  const limits = pumps.flatMap((pump) =>
    [pump.min_suction_kpa, pump.max_discharge_kpa].filter(known).map((kpa) => [pump.at_m, kpa]),
  );
  const [low, high] = extent([0, 100, ...ys.filter(known), ...limits.map(([, kpa]) => kpa)]);
  const length = Math.max(profile.length_m, 1);
  const x = axis(-0.03 * length, length, roundStep(length / 6));
  const y = roundAxis(low, 1.1 * high, 4);
  const limit = ([at, kpa]) =>
    trace("target", x, y, [at - 0.03 * length, at + 0.03 * length], [kpa, kpa]);
  const names = pumps.map((pump) =>
    svg("text", { x: `${x.at(pump.at_m)}%`, y: 0, dy: 12, dx: 3 }, pump.name),
  );
  const caption = heading("Pressure along the line", "kPa against m; each pump's limits dashed");
  const traces = [limits.map(limit), trace("value", x, y, xs, ys)];
  return html("figure", "profile", html("figcaption", "", caption), plot(x, y, traces, names));
}

function schedulePanel(plant, { schedule, tank, level_m: level }) {
  const steps = schedule.flow_m3h.length;
  const hours = (i) => (schedule.start_unix_s + i * schedule.step_s - plant.time_unix_s) / 3600;
  const edges = Array.from({ length: steps + 1 }, (_, i) => Math.max(hours(i), 0));
  const last = Math.max(edges.at(-1), 1);
  const x = axis(0, last, last > 30 ? 24 : last > 8 ? 6 : 1, (h) => (h ? `+${h} h` : "now"));
  const stairs = (classes, y, values) => {
    const xs = values.flatMap((_, i) => [edges[i], edges[i + 1]]);
    return trace(classes, x, y, xs, values.flatMap((value) => [value, value]));
  };
  const chart = (caption, y, traces) =>
    html("figure", "", html("figcaption", "", html("small", "", caption)), plot(x, y, traces));
  const fromZero = (values, least) => {
    const [low, high] = extent([0, least, ...values]);
    return roundAxis(low, 1.05 * high, 3);
  };
  const price = fromZero(schedule.price_per_kwh, 0.01);
  const flow = fromZero([...schedule.flow_m3h, ...schedule.forecast_m3h], 1);
  const most = Math.max(...schedule.pumps, 1);
  const pumps = axis(0, most + 0.5, Math.ceil(most / 4));
  const levels = levelAxis(tank, schedule.level_m, 4);
  const other = tank.side === "suction" ? "inflow" : "draw";
  return html("div", "schedule",
    heading("The coming hours", schedule.in_force ? "the schedule is in force" : "advice only"),
    html("div", "cards",
      chart("Price for a kWh", price, stairs("value", price, schedule.price_per_kwh)),
      chart(`Flow, m³/h; expected ${other} dashed`, flow, [
        stairs("target", flow, schedule.forecast_m3h),
        stairs("value", flow, schedule.flow_m3h),
      ]),
      chart("Pumps running", pumps, stairs("value", pumps, schedule.pumps)),
      chart("Level, m", levels, [
        band(x, levels, tank),
        trace("value", x, levels, edges, [level, ...schedule.level_m]),
      ]),
    ),
  );
}

function sitePanels(plant, station) {
  const panels = [
    station.tank && tankChart(plant, station),
    station.profile && pressureChart(station),
    pipesPanel(station),
  ].filter(Boolean);
  return [
    panels.length > 0 && html("div", panels.length > 1 ? "pair" : "", panels),
    station.schedule && station.tank && schedulePanel(plant, station),
  ];
}
