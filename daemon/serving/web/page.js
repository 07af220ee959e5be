// The whole page, its polling, and the verdict on whether it is stale.

const POLL_MS = 1000;
const PATIENCE_MS = 4000;
const MOST_UNFOLDED = 4;
const shown = { plant: null, at: 0, failure: "" };

function parse(text) {
  const [plant, ...records] = text.trimEnd().split("\n").map((line) => JSON.parse(line));
  plant.stations = [];
  for (const record of records) {
    if (record.record === "station") plant.stations.push({ ...record, lines: [] });
    else plant.stations.at(-1).lines.push(record);
  }
  return plant;
}

function alarmsOf(plant) {
  const alarms = [{ name: "", alarms: plant.alarms }, ...plant.stations].flatMap((owner) =>
    owner.alarms.map((alarm) => ({ ...alarm, where: [owner.name, alarm.line].filter(Boolean) })),
  );
  return alarms.sort((a, b) => a.severity.localeCompare(b.severity));
}

function alarmRow(alarm) {
  return html("div", "alarm",
    badge(alarm.severity, alarm.name),
    html("h3", "", alarm.where.join(" · ") || "slurryd"),
    html("p", "", alarm.message),
    html("p", "dim", alarm.check),
  );
}

// One lost link raises an alarm for each of its signals, and that must not bury the rest.
function folded(alarms) {
  if (alarms.length <= MOST_UNFOLDED) return alarms.map(alarmRow);
  const [first, ...rest] = alarms;
  const more = html("summary", "dim", `and ${rest.length} more ${first.name}`);
  return [alarmRow(first), html("details", "", more, rest.map(alarmRow))];
}

function alarmsPanel(plant) {
  const kinds = collected(alarmsOf(plant).map((alarm) => [alarm, alarm.name]));
  const rows = [...kinds.values()].map(folded);
  return html("section", "alarms", rows.length ? rows : html("p", "dim", "No alarms"));
}

function plantHeader(plant) {
  const source = ([name, link]) => html("span", "link",
    link.connected ? [name, html("span", "dim", " connected")] : badge("critical", `${name} down`),
  );
  const readAt = new Date(Date.now() - 1000 * plant.age_s).toLocaleTimeString("en-GB");
  return html("header", "",
    html("h1", "", html("span", "dim", "slurryd "), plant.name),
    html("span", "", html("span", "dim", "mode "), plant.mode),
    html("span", "", html("span", "dim", "cycle "), `${plant.cycle_s} s, ${plant.overruns} skipped`),
    Object.entries(plant.sources).map(source),
    known(plant.age_s) && html("span", "", html("span", "dim", "read at "), readAt),
  );
}

function judge() {
  const { plant, at, failure } = shown;
  // The wall clock, because the monotonic one may stand still while a computer sleeps.
  const silent_ms = Math.abs(Date.now() - at);
  const silent = silent_ms > POLL_MS + PATIENCE_MS && "slurryd does not answer";
  const why = failure || silent || plant.trouble;
  const age_s = known(plant?.age_s) ? plant.age_s + silent_ms / 1000 : null;
  const age = known(age_s) ? ` What is shown is ${number(age_s)} s old.` : "";
  const alarms = plant ? alarmsOf(plant).length : 0;
  document.body.classList.toggle("stale", Boolean(why));
  document.getElementById("stale").textContent = why ? `STALE: ${why}.${age}` : "";
  document.title = `${why ? "STALE · " : alarms ? `(${alarms}) ` : ""}slurryd ${plant?.name ?? ""}`;
}

async function refresh() {
  const abort = new AbortController();
  setTimeout(() => abort.abort(), PATIENCE_MS);
  let response, text;
  try {
    response = await fetch("view", { signal: abort.signal });
    text = await response.text();
  } catch {
    return "slurryd does not answer";
  }
  if (!response.ok) return `slurryd answers with HTTP status ${response.status}`;
  const plant = parse(text);
  const stations = plant.stations.map((station) => stationPanel(plant, station));
  const main = html("main", "", plantHeader(plant), alarmsPanel(plant), stations);
  patch(document.querySelector("main"), main);
  Object.assign(shown, { plant, at: Date.now() });
  return "";
}

async function poll() {
  shown.failure = await refresh().catch((error) => `the page failed (${error}); reload it`);
  judge();
  setTimeout(poll, POLL_MS);
}

poll().then(() => {
  setInterval(judge, POLL_MS);
  document.addEventListener("visibilitychange", judge);
});
