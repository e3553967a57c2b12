// Names and reasons come from users' files, so text only ever enters the page as text nodes.

const POLL_MS = 1000;
const TREND_POLL_MS = 4000;
const LOST_MS = 5000; // with no answer for this long, nothing on the page counts as current
const EVENTS_SHOWN = 8;
const SIZE = 1000; // a plot's own units, both ways; CSS stretches it
const SPANS = { "1h": 3600, "8h": 28800, "24h": 86400, "7d": 604800 };
const TIME_STEPS = [5, 15, 30, 60, 120, 300, 900, 1800, 3600, 7200, 14400, 21600, 43200, 86400, 172800];
const DRIFT_WORDS = {
  "steady": "steady",
  "inputs moved": "inputs have left their usual pattern",
  "drifting": "drifting, not yet corrected",
  "retraining": "a retrained model is on trial",
};

const byId = (id) => document.getElementById(id);
const chosenSensor = () => new URLSearchParams(location.hash.slice(1)).get("sensor") ?? "";
let span = "8h";
let status = null;
let trend = null;
let heardAt = Date.now();

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

function placed(node, side, percent) {
  node.style[side] = `${percent}%`;
  return node;
}

// Enough decimals to show about a hundredth of `range`.
function figure(value, range) {
  if (value === null) return "—";
  const decimals = Math.ceil(2 - Math.log10(range || Math.abs(value) || 1));
  if (decimals > 8 || Math.abs(value) >= 1e9) return value.toExponential(3);
  return value.toFixed(Math.max(0, decimals));
}

function timeText(seconds, withSeconds = false) {
  const moment = new Date(seconds * 1000);
  const clock = moment.toTimeString().slice(0, withSeconds ? 8 : 5);
  const today = moment.toDateString() === new Date(status.now * 1000).toDateString();
  return today ? clock : `${dayText(seconds)} ${clock}`;
}

function dayText(seconds) {
  return new Date(seconds * 1000).toLocaleDateString("en-GB", { day: "numeric", month: "short" });
}

function showStatus() {
  const { sensor } = status;
  byId("name").textContent = sensor.name;
  document.title = `${sensor.name}: ${sensor.quality}`;
  byId("updated").textContent = `Last scan ${timeText(sensor.time, true)}`;
  byId("version").textContent = `lightgcnet ${status.version}`;
  byId("problem").textContent = status.problem;
  byId("problem").hidden = !status.problem;
  byId("quality").textContent = sensor.quality;
  byId("quality").className = `badge ${sensor.quality}`;
  byId("reason").textContent = withCode(sensor);
  byId("remedy").textContent = sensor.remedy.replaceAll("`", "");
  const differ = sensor.targets.some(({ reason }) => reason !== sensor.reason);
  byId("estimates").replaceChildren(...sensor.targets.map((target) => estimateOf(target, differ)));
  byId("inputs").replaceChildren(...sensor.inputs.map(inputRow));
  byId("facts").replaceChildren(
    ...factsOf(sensor).flatMap(([name, fact]) => [element("dt", "", name), element("dd", "", fact)]),
  );
  showSensors();
}

// The links stay in place between polls, so that they keep the keyboard's focus.
function showSensors() {
  const nav = byId("sensors");
  const sensors = status.sensors.length > 1 ? status.sensors : [];
  if (nav.children.length !== sensors.length) {
    nav.replaceChildren(...sensors.map(() => element("a", "")));
  }
  sensors.forEach(({ name, quality }, index) => {
    const link = nav.children[index];
    link.textContent = quality === "Good" ? name : `${name}: ${quality}`;
    link.className = quality;
    link.href = `#${new URLSearchParams({ sensor: name })}`;
    link.ariaCurrent = String(name === status.sensor.name);
  });
}

const withCode = ({ reason, code }) => code ? `${reason} (code ${code})` : reason;

function estimateOf(target, withOwnQuality) {
  const { name, unit, range, value, low, high, quality } = target;
  const own = element("p", "own", element("span", `badge ${quality}`, quality), " ", withCode(target));
  const interval = `90% interval ${figure(low, range)} to ${figure(high, range)}`;
  return element("div", "",
    element("h2", "", name),
    element("p", "value", element("span", "number", figure(value, range)), " ", element("small", "", unit)),
    element("p", "interval quiet", value === null ? "no estimate" : interval),
    withOwnQuality ? own : "");
}

function factsOf(sensor) {
  const abnormal = sensor.drift === "drifting" ? "badge Uncertain" : "";
  const facts = [["Drift", element("span", abnormal, DRIFT_WORDS[sensor.drift] ?? sensor.drift)]];
  for (const { name, unit, range, lab, error } of sensor.targets) {
    const of = sensor.targets.length > 1 ? `, ${name}` : "";
    facts.push([`Last lab${of}`, lab ? `${`${figure(lab.value, range)} ${unit}`.trim()}, sampled ${timeText(lab.time)}` : "none yet"]);
    if (error !== null) facts.push([`Recent error${of}`, `${figure(error, range / 10)} ${unit}`]);
  }
  facts.push(["Model", sensor.model ? `version ${sensor.model}` : "none"]);
  if (sensor.proposal) facts.push(["To approve", sensor.proposal]);
  if (sensor.missed) facts.push(["Missed scans", `${sensor.missed} of ${sensor.scans + sensor.missed}`]);
  return facts;
}

function inputRow({ name, unit, low, high, value, quality, reason }) {
  const ranged = low !== null && high !== null;
  const range = ranged ? high - low : 0;
  const outside = ranged && value !== null && (value < low || value > high);
  const gauge = element("div", ranged ? "gauge" : "");
  if (ranged) {
    gauge.append(element("span", "low", figure(low, 10 * range)), element("span", "high", figure(high, 10 * range)));
  }
  if (ranged && value !== null) {
    const share = outside ? (value < low ? 0 : 97) : 8 + 84 * (range ? (value - low) / range : 0.5);
    gauge.append(placed(element("span", outside ? "mark outside" : "mark"), "left", share));
  }
  const reading = value === null ? "—" : `${figure(value, range)} ${unit}`;
  const row = element("div", "input", element("span", "", name), element("span", "reading", reading), gauge);
  if (quality !== "Good") row.append(element("span", `badge ${quality}`, `${quality}: ${reason}`));
  else if (outside) row.append(element("span", "badge Uncertain", "outside the training range"));
  return row;
}

function showTrend() {
  for (const button of byId("spans").children) button.ariaCurrent = String(button.textContent === span);
  if (!trend) {
    byId("trends").replaceChildren(element("div", "plot", "No trend yet."));
    byId("events").replaceChildren();
    return;
  }
  const { targets } = status.sensor;
  byId("trends").replaceChildren(...targets.flatMap((target, index) => [
    element("p", "quiet", target.unit ? `${target.name}, ${target.unit}` : target.name),
    plotOf(target, index),
  ]));
  const events = trend.events.slice(-EVENTS_SHOWN).reverse().map(({ time, text, who }) =>
    element("li", "", element("span", "quiet", timeText(time, true)),
      element("span", "", who === "device" ? text : `${text} (${who})`)));
  byId("events").replaceChildren(...(events.length ? events : [element("li", "quiet", `None in the last ${span}.`)]));
}

function plotOf(target, index) {
  const points = trend.estimates.map(([time, quality, values, lows, highs]) =>
    ({ time, quality, value: values[index] ?? null, low: lows[index], high: highs[index] }));
  const end = Math.max(status.now, points.at(-1)?.time ?? 0);
  // The estimates set the time axis. Results from before the first, or from the future, are left out.
  const start = Math.max(end - SPANS[span], Math.min(end - 20, points[0]?.time ?? end));
  const labs = trend.labs.filter((lab) =>
    lab.target === target.name && lab.value !== null && start <= lab.time && lab.time <= end);
  const used = labs.filter((lab) => !lab.aside);
  const levels = [...points.filter((p) => p.value !== null).flatMap((p) => [p.low, p.high]), ...used.map((lab) => lab.value)];
  const [least, most] = levels.length ? [Math.min(...levels), Math.max(...levels)] : [0, 1];
  const margin = (most - least) * 0.1 || 1;
  const [bottom, top] = [least - margin, most + margin];
  const x = (time) => SIZE * (time - start) / (end - start);
  // A mistyped lab result stays at the edge instead of squeezing the scale.
  const y = (value) => Math.min(SIZE - 20, Math.max(20, SIZE * (top - value) / (top - bottom)));
  const at = (time, value) => `${x(time).toFixed(1)} ${y(value).toFixed(1)}`;
  const dots = (results) => results.map((lab) => `M${at(lab.time, lab.value)}h.01`);
  const strip = (quality) => points.map((p, i) => p.quality !== quality ? "" :
    `M${x(p.time)} ${SIZE}v-25H${Math.max(x(p.time) + 2, x(points[i + 1]?.time ?? end))}v25z`);

  const runs = unbrokenRuns(points);
  const ticks = valueTicks(bottom, top).filter(({ value }) => y(value) > 20 && y(value) < SIZE - 20);
  const layers = {
    grid: ticks.map(({ value }) => `M0 ${y(value)}H${SIZE}`),
    band: runs.map((run) => `M${[...run.map((p) => at(p.time, p.high)), ...run.map((p) => at(p.time, p.low)).reverse()].join("L")}z`),
    model: trend.events.filter((event) => event.kind === "model").map((event) => `M${x(event.time)} 0V${SIZE}`),
    line: runs.map((run) => `M${run.map((p) => at(p.time, p.value)).join("L")}h.01`),
    uncertain: strip(1),
    bad: strip(2),
    lab: dots(used),
    aside: dots(labs.filter((lab) => lab.aside)),
  };
  return element("div", "plot", drawing(layers, `Trend of ${target.name}`),
    ...ticks.map(({ value, text }) => placed(element("span", "y", text), "top", 100 * y(value) / SIZE)),
    ...timeTicks(start, end).map(({ time, text }) => placed(element("span", "x", text), "left", 100 * x(time) / SIZE)));
}

// The line breaks where the estimate was Bad, and where the service was not running.
function unbrokenRuns(points) {
  const steps = points.slice(1).map((p, i) => p.time - points[i].time).sort((a, b) => a - b);
  const longest = 5 * (steps[Math.floor(steps.length * 0.75)] ?? Infinity);
  const runs = [[]];
  points.forEach((point, i) => {
    if (point.value === null || point.time - points[i - 1]?.time > longest) runs.push([]);
    if (point.value !== null) runs.at(-1).push(point);
  });
  return runs.filter((run) => run.length);
}

function drawing(layers, label) {
  const create = (tag) => document.createElementNS("http://www.w3.org/2000/svg", tag);
  const svg = create("svg");
  svg.setAttribute("viewBox", `0 0 ${SIZE} ${SIZE}`);
  svg.setAttribute("preserveAspectRatio", "none");
  svg.role = "img";
  svg.ariaLabel = label;
  for (const [name, parts] of Object.entries(layers)) {
    const path = svg.appendChild(create("path"));
    path.setAttribute("class", name);
    path.setAttribute("d", parts.join(""));
  }
  return svg;
}

function multiples(low, high, step) {
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

function valueTicks(low, high) {
  const power = 10 ** Math.floor(Math.log10((high - low) / 6));
  const step = [1, 2, 5, 10].map((n) => n * power).find((size) => (high - low) / size <= 6.5);
  return multiples(low, high, step).map((value) => ({ value, text: figure(value, 100 * step) }));
}

function timeTicks(start, end) {
  const room = Math.max(3, byId("trends").clientWidth / 100);
  const step = TIME_STEPS.find((size) => (end - start) / size <= room) ?? TIME_STEPS.at(-1);
  const zone = -60 * new Date(end * 1000).getTimezoneOffset();
  return multiples(start + zone, end - 0.04 * (end - start) + zone, step).map((local) => {
    const time = local - zone;
    const clock = new Date(time * 1000).toTimeString().slice(0, step < 60 ? 8 : 5);
    return { time, text: local % 86400 ? clock : dayText(time) };
  });
}

// This has a timer of its own, so that a request that hangs cannot leave an old number looking live.
function checkContact() {
  const lost = Date.now() - heardAt > LOST_MS;
  document.body.classList.toggle("lost", lost);
  byId("lost").hidden = !lost;
  if (!lost) return;
  const since = new Date(heardAt).toTimeString().slice(0, 8);
  const message = `No contact with the device since ${since}. Nothing on this page is current.`;
  if (byId("lost").textContent !== message) byId("lost").textContent = message;
  document.title = "No contact";
  byId("quality").textContent = "Unknown";
  byId("quality").className = "badge";
  byId("reason").textContent = byId("remedy").textContent = "";
  for (const node of document.querySelectorAll(".number, .reading, .interval, .own")) node.textContent = "—";
}

async function ask(path, query) {
  try {
    const response = await fetch(`${path}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(LOST_MS) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

async function refreshStatus() {
  const sensor = chosenSensor();
  const answer = await ask("status.json", { sensor });
  if (!answer || sensor !== chosenSensor()) return;
  const changed = answer.sensor.name !== status?.sensor.name;
  status = answer;
  showStatus();
  heardAt = Date.now();
  checkContact();
  if (changed) restartTrend();
}

async function refreshTrend() {
  if (!status) return;
  const asked = { sensor: status.sensor.name, span };
  const answer = await ask("trend.json", asked);
  if (!answer || asked.sensor !== status.sensor.name || asked.span !== span) return;
  trend = answer;
  showTrend();
}

function restartTrend() {
  trend = null;
  showTrend();
  refreshTrend();
}

async function keep(refresh, pause) {
  for (;;) {
    await refresh().catch(console.error);
    await new Promise((resolve) => setTimeout(resolve, pause));
  }
}

for (const button of byId("spans").children) {
  button.addEventListener("click", () => {
    span = button.textContent;
    restartTrend();
  });
}
addEventListener("hashchange", refreshStatus);
document.addEventListener("visibilitychange", checkContact);
setInterval(checkContact, POLL_MS / 2);
keep(refreshStatus, POLL_MS);
keep(refreshTrend, TREND_POLL_MS);
