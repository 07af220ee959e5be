// Trends, and the pump curve against the system curve.

function roundStep(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
}

function axis(low, high, step, label = String) {
  const ticks = [];
  for (let i = Math.ceil(low / step - 1e-9); i * step <= high + 1e-9; i++) {
    ticks.push(Number((i * step).toPrecision(10)));
  }
  return { ticks, label, at: (value) => (100 * (value - low)) / (high - low) };
}

function roundAxis(low, high, parts) {
  const step = roundStep((high - low) / parts);
  return axis(Math.floor(low / step) * step, Math.ceil(high / step) * step, step);
}

// The line is broken where a value is unknown, and across any step of x wider than `gap`.
function trace(classes, x, y, xs, ys, gap = Infinity) {
  const moves = ys.map((value, i) => {
    if (!known(value)) return "";
    const joined = known(ys[i - 1]) && xs[i] - xs[i - 1] <= gap;
    return `${joined ? "L" : "M"}${x.at(xs[i]).toFixed(2)} ${(100 - y.at(value)).toFixed(2)}`;
  });
  return svg("path", { class: classes, d: moves.join("") });
}

function plot(x, y, traces, marker) {
  const columns = x.ticks.map((tick) => {
    const at = `${x.at(tick)}%`;
    return [
      svg("line", { x1: at, x2: at, y1: 0, y2: "100%" }),
      svg("text", { x: at, y: "100%", dy: 14, "text-anchor": "middle" }, x.label(tick)),
    ];
  });
  const rows = y.ticks.map((tick) => {
    const at = `${100 - y.at(tick)}%`;
    return [
      svg("line", { x1: 0, x2: "100%", y1: at, y2: at }),
      svg("text", { x: -5, y: at, dy: 4, "text-anchor": "end" }, y.label(tick)),
    ];
  });
  const stretched = svg("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none" }, traces);
  return html("div", "plot", svg("svg", {}, columns, rows, stretched, marker));
}

function timeAxis(oldest_s) {
  const rough = Math.max(oldest_s / 60, 1);
  const step = rough <= 1 ? 0.5 : roundStep(rough / 4.1);
  const label = (minutes) => (minutes ? `−${-minutes} min` : "now");
  return axis(-rough, 0, step, label);
}

function trendTraces(plant, x, y, [values, targets, estimates = []]) {
  const minutes = plant.trend_ages_s.map((age) => -age / 60);
  const drawn = (classes, ys) => trace(classes, x, y, minutes, ys, plant.trend_gap_s / 60);
  return [drawn("estimate", estimates), drawn("target", targets), drawn("value", values)];
}

function trendChart(caption, plant, rows, parts) {
  const seen = rows.flat().filter(known);
  const [low, high] = seen.length ? [Math.min(...seen), Math.max(...seen)] : [0, 0];
  // Never so tight that noise looks like an upset.
  const margin = Math.max(0.02 * Math.abs(high), 0.5);
  const y = roundAxis(low < 0 ? low - margin : Math.max(low - margin, 0), high + margin, parts);
  const x = timeAxis(plant.trend_ages_s[0] ?? 0);
  const traces = trendTraces(plant, x, y, rows);
  return html("figure", "trend", html("figcaption", "", caption), plot(x, y, traces));
}

function curveChart(line) {
  const { flow_m3h: flows, pump_m: pump, system_m: system } = line.curves;
  const [flow, head] = [line.counted_flow_m3h, line.head_m];
  const x = axis(0, flows.at(-1), roundStep(flows.at(-1) / 5));
  const high = 1.1 * Math.max(...pump, system[0], head, 1);
  const y = roundAxis(Math.min(system[0], head, 0), high, 4);
  const marker = known(head) && svg("circle", {
    class: line.flow_source === "meter" ? "duty" : "duty modelled",
    cx: `${x.at(flow)}%`,
    cy: `${100 - y.at(head)}%`,
    r: 5,
  });
  const traces = [trace("target", x, y, flows, system), trace("value", x, y, flows, pump)];
  const caption = html("small", "", "Head, m, against flow, m³/h");
  return html("figure", "curves", html("figcaption", "", caption), plot(x, y, traces, marker));
}
