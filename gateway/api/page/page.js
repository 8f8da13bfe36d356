// Runs the status page: polls the gateway, shows its state, and sends the commands of the Change dialog.

import { drawPlan } from "./chart.js";
import { byId, fixed, html, kw, local, update } from "./elements.js";

const POLL_MS = 1000;
const MAX_ROWS = 200;
const main = document.querySelector("main");
const dialog = document.querySelector("dialog");
const form = byId("change");
let status = null;
let plan = null;
let rows = [];

// A link may bring the token in its fragment. It is stored, and removed from the address bar.
// It is sent in a header, never in a cookie, so that no other website can make the browser send it.
if (location.hash.startsWith("#token=")) {
  localStorage.token = location.hash.slice("#token=".length).replace(/%(22|3C|3E|60)/g, decodeURIComponent);
  history.replaceState(null, "", location.pathname);
}

// Sends a GET, or a POST if there is a body. A token that the gateway refuses is forgotten.
async function callApi(path, body) {
  const token = (localStorage.token ?? "").replace(/[^!-~]/g, "");
  const response = await fetch(path, {
    method: body ? "POST" : "GET",
    body: body && JSON.stringify(body),
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(body ? 15000 : 5000),
  });
  if (response.status === 401) localStorage.removeItem("token");
  return { code: response.status, body: await response.json(), hadToken: Boolean(token) };
}

// Shows a text in an element, or hides the element if there is no text.
function showMessage(id, text) {
  byId(id).hidden = !text;
  byId(id).textContent = text ?? "";
}

// Returns the tiles with the site's main figures. Most are left out where the site has no value for them.
function figures(site) {
  const limit = site.import_limit_kw === null ? "" : `, of ${Number(site.import_limit_kw.toFixed(1))}`;
  const power = (label, value) => value !== null && [label, kw(value)];
  return [
    [`Grid${limit}`, kw(site.grid_kw)],
    power("Building", site.load_kw),
    status.devices.some(({ kind }) => kind === "charger") && power("Cars", site.cars_kw),
    power("Batteries", site.batteries_kw),
    power("Generation", site.generators_kw),
    site.price !== null && ["Price", fixed(site.price, 3)],
    site.today && ["Cost today", fixed(site.today.cost, 2)],
    site.today && ["Saved today", fixed(site.today.saving, 2)],
  ]
    .filter(Boolean)
    .map(([label, value]) => html("div", {}, html("span", {}, label), html("b", {}, value)));
}

// Returns a labelled gauge of a current against its limit.
function gauge(label, amps, limit_a, estimated) {
  const marks = { max: limit_a, low: 0.9 * limit_a, high: 0.999 * limit_a, optimum: 0, value: Math.abs(amps) };
  return html("label", {}, html("span", {}, label), html("meter", marks), html("span", {}, `${estimated ? "≈" : ""}${fixed(amps, 1)} A`));
}

// Returns a fuse's heading and a gauge for each of its phases.
function fuse({ circuit, fuse_a, usable_a, current_a, estimated, metered }) {
  const unmeasured = current_a.flatMap((_, index) => (estimated[index] ? [`L${index + 1}`] : [])).join(", ");
  const note = metered ? unmeasured && ` (${unmeasured} estimated)` : ` (cars only: no meter gives ${unmeasured})`;
  const title = `${circuit ?? "Main fuse"}, ${fuse_a} A${usable_a < fuse_a ? `, ${usable_a} A usable` : ""}${note}`;
  const gauges = current_a.map((amps, index) => gauge(`L${index + 1}`, amps, usable_a, metered && estimated[index]));
  return html("div", {}, html("h2", {}, title), html("div", { class: "phases" }, ...gauges));
}

// Returns the heading and gauge of the imbalance between the lines.
function imbalance({ current_a, limit_a, estimated }) {
  const title = `Imbalance, at most ${limit_a} A${current_a === null ? " (unknown: no meter gives the currents)" : ""}`;
  const gauges = current_a === null ? [] : [gauge("Δ", current_a, limit_a, estimated)];
  return html("div", {}, html("h2", {}, title), html("div", { class: "phases" }, ...gauges));
}

function commandText(command) {
  if (!command) return "";
  if ("power_kw" in command) return command.power_kw === null ? "own control" : `set to ${kw(command.power_kw)}`;
  if ("limit_kw" in command) return command.limit_kw === null ? "no limit" : `at most ${kw(command.limit_kw)}`;
  if (command.setpoint_c !== null) return `${command.setpoint_c} °C`;
  return command.on ? "on" : "off";
}

function sessionText(connector) {
  if (connector.session === null) return null;
  const guess = (stated) => (stated ? "" : "about ");
  const energy = `${fixed(connector.delivered_kwh, 1)} of ${guess(connector.wanted_stated)}${connector.wanted_stated ? connector.wanted_kwh : Math.round(connector.wanted_kwh)} kWh`;
  return `${energy}, leaves ${guess(connector.departure_stated)}${local(connector.departure, status.site.timezone)}`;
}

// Returns what is known of a car beyond its power: its charge, its phases, and what a DC charger takes from the grid.
function carText({ soc, phases, outlet_kw, power_kw }) {
  const facts = [
    soc !== undefined && `${Math.round(100 * soc)}% charged`,
    phases && (phases === 1 ? "on 1 phase" : `on ${phases} phases`),
    outlet_kw && `DC, ${kw(power_kw)} from the grid`,
  ];
  return facts.filter(Boolean).join(" · ");
}

function limitText({ limit_a, limit_kw }) {
  if (limit_a === null) return "";
  return `at most ${limit_kw === undefined ? `${limit_a} A` : kw(limit_kw)}`;
}

const STATUS_LABELS = { SuspendedEVSE: "Waiting", SuspendedEV: "The car takes nothing" };

// Returns the data of a device's rows: one for each connector of a charger, and one for any other device.
function rowsOf(device) {
  const { id, kind, online, connectors } = device;
  if (!connectors) {
    const facts = [kind, "soc" in device && `${Math.round(100 * device.soc)}%`, "temperature_c" in device && `${device.temperature_c} °C`];
    const changes = kind === "battery" || kind === "heater";
    return [{ ...device, name: id, notes: [facts.filter(Boolean).join(", ")], limit: commandText(device.command), changes }];
  }
  return connectors.map((connector) => ({
    ...connector,
    id,
    kind,
    online,
    name: connectors.length > 1 ? `${id}/${connector.connector}` : id,
    notes: [[Object.hasOwn(STATUS_LABELS, connector.status) ? STATUS_LABELS[connector.status] : connector.status, device.model].filter(Boolean).join(" · "), sessionText(connector), carText(connector)],
    power_kw: connector.outlet_kw ?? (connectors.length > 1 ? connector.power_kw : device.power_kw),
    limit: limitText(connector),
    changes: connector.session !== null,
  }));
}

function row({ name, notes, online, power_kw, limit, reason, changes }) {
  const lines = online ? notes.filter(Boolean) : ["Offline"];
  return html(
    "div",
    { class: online ? "row" : "row offline", "data-name": name },
    html("div", { class: "who" }, html("b", {}, name), ...lines.map((line) => html("small", {}, line))),
    html("span", { class: "power" }, kw(power_kw)),
    html("span", { class: "limit" }, limit),
    html("span", { class: "why quiet" }, reason ?? ""),
    changes && !status.site.read_only ? html("button", { "aria-label": `Change ${name}` }, "Change") : null,
  );
}

// Renders the latest status, except for the chart.
function show() {
  const { site, alarms, devices } = status;
  document.title = `${alarms.length ? `(${alarms.length}) ` : ""}${site.name} · sitegate`;
  byId("name").textContent = site.name;
  byId("time").textContent = `${local(site.time, site.timezone)}${site.read_only ? " · read-only" : ""}`;
  const alarm = ({ subject, text, since }) => html("li", {}, `${subject}: ${text} (since ${local(since, site.timezone)})`);
  update(byId("alarms"), alarms.slice(0, MAX_ROWS).map(alarm));
  update(byId("figures"), figures(site));
  const supply = html("p", { class: "quiet" }, `Supply: ${site.supply.description}`);
  update(byId("fuses"), [...site.fuses.map(fuse), ...(site.imbalance ? [imbalance(site.imbalance)] : []), supply]);
  rows = devices.flatMap(rowsOf);
  byId("filter").hidden = rows.length <= 12;
  const found = rows.filter(({ name }) => name.toLowerCase().includes(byId("filter").value.toLowerCase()));
  update(byId("rows"), found.slice(0, MAX_ROWS).map(row));
  byId("more").textContent = found.length > MAX_ROWS ? `And ${found.length - MAX_ROWS} more: search by name.` : "";
}

// Fetches and shows the status, and the plan if there is a new one. Asks for the token if reading needs it.
async function refresh() {
  const { code, body, hadToken } = await callApi("api/status");
  byId("login").hidden = code !== 401;
  main.hidden = code !== 200;
  if (code !== 200) return showMessage("connection", code !== 401 || hadToken ? body.error : null);
  const isNew = !plan || body.plan_count !== status.plan_count;
  status = body;
  showMessage("connection", null);
  main.classList.remove("stale");
  show();
  if (isNew) {
    const answer = await callApi("api/plan");
    plan = answer.code === 200 ? answer.body : null;
    if (plan) drawPlan(plan, status.site.timezone);
  }
}

// Refreshes for ever, except while the login form is open or the tab is hidden.
async function poll() {
  try {
    if (byId("login").hidden && !(document.hidden && status)) await refresh();
  } catch {
    main.classList.add("stale");
    showMessage("connection", "No answer from the gateway. What is shown is old.");
  }
  setTimeout(poll, POLL_MS);
}

// Sends commands in order and closes the dialog. The first refusal stops that, and is shown in the dialog.
async function send(commands) {
  if (form.token.value) localStorage.token = form.token.value.trim();
  form.token.value = "";
  try {
    for (const [command, body] of commands) {
      const answer = await callApi(`api/commands/${command}`, body);
      byId("key").hidden = answer.code !== 401;
      if (!answer.body.ok) {
        return showMessage("refusal", answer.code === 401 && !answer.hadToken ? "Changes need the token." : answer.body.error);
      }
    }
    dialog.close();
  } catch {
    showMessage("refusal", "No answer from the gateway.");
  }
}

// Opens the Change dialog for a row, with the commands that suit its device.
function openDialog(chosen) {
  const isCar = chosen.kind === "charger";
  const target = isCar ? { charger: chosen.id, connector: chosen.connector } : { device: chosen.id };
  const shown = isCar && {
    departure: chosen.departure_stated ? chosen.departure.slice(11, 16) : "",
    energy_kwh: chosen.wanted_stated ? String(chosen.wanted_kwh) : "",
  };
  // Only what was changed is sent: a time of day that is sent again would move a departure that is days away.
  const edited = () => Object.keys(shown).filter((key) => form[key].value !== shown[key]);
  const stated = () => ({
    ...target,
    priority: form.priority.checked,
    forget: edited().filter((key) => !form[key].value),
    ...Object.fromEntries(edited().filter((key) => form[key].value).map((key) => [key, form[key].value])),
  });
  const offers = {
    charger: [["Save", "session"], ["Charge now", "charge_now"], ["Pause for an hour", "pause"]],
    battery: [["Hold for an hour", "hold"]],
    heater: [["Boost for an hour", "boost"]],
  }[chosen.kind].concat(chosen.override ? [["Back to the plan", "resume"]] : []);
  const buttons = offers.map(([label, value], index) => html("button", { value, class: index ? "" : "first" }, label));
  const cancel = Object.assign(html("button", { type: "button" }, "Cancel"), { onclick: () => dialog.close() });
  byId("actions").replaceChildren(...buttons, cancel);
  form.onsubmit = (event) => {
    event.preventDefault();
    const { value } = event.submitter;
    const saves = isCar && (value === "session" || edited().length > 0 || form.priority.checked !== chosen.priority);
    send([...(saves ? [["session", stated()]] : []), ...(value === "session" ? [] : [[value, target]])]);
  };
  form.reset();
  if (isCar) [form.departure.value, form.energy_kwh.value, form.priority.checked] = [shown.departure, shown.energy_kwh, chosen.priority];
  form.querySelector("h2").textContent = chosen.name;
  byId("session").hidden = !isCar;
  byId("key").hidden = Boolean(localStorage.token);
  showMessage("refusal", null);
  dialog.showModal();
}

byId("rows").onclick = ({ target }) => {
  if (target.tagName === "BUTTON") openDialog(rows.find(({ name }) => name === target.parentElement.dataset.name));
};
byId("filter").oninput = show;
byId("login").onsubmit = (event) => {
  event.preventDefault();
  localStorage.token = event.target.token.value.trim();
  event.target.reset();
  event.target.hidden = true;
};
window.onresize = () => plan && drawPlan(plan, status.site.timezone);
poll();
