// Draws the plan as an SVG chart, with the stacked powers above and the prices below.

import { byId, fixed, html, kw, local, svg } from "./elements.js";

const PARTS = { building: "Building", cars: "Cars", heaters: "Heaters", batteries: "Batteries", generators: "Generation" };
// In pixels: the left margin, and the top and bottom of each of the two panels.
const LEFT = 40;
const POWER_Y = [10, 170];
const PRICE_Y = [192, 252];

// Returns an axis that covers the values and zero in about `lines` round steps: its ticks, and a value's y in pixels.
function scale(values, [top, bottom], lines) {
  const [low, high] = [Math.min(0, ...values), Math.max(0, ...values)];
  const rough = (high - low || 1) / lines;
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find((factor) => unit * factor >= rough);
  const first = Math.floor(low / step);
  const last = Math.max(first + 1, Math.ceil(high / step));
  return {
    y: (value) => bottom - ((value / step - first) / (last - first)) * (bottom - top),
    ticks: Array.from({ length: last - first + 1 }, (_, n) => Number(((first + n) * step).toPrecision(6))),
  };
}

// Returns the chart's layers. Consumption is stacked upwards from zero, and production downwards.
// The building's load is the grid power less that of the devices.
function stacked(plan) {
  const devices = Object.keys(PARTS).slice(1);
  const building_kw = plan.grid_kw.map((net, t) => devices.reduce((rest, part) => rest - plan[`${part}_kw`][t], net));
  const edges = [plan.grid_kw.map(() => 0), plan.grid_kw.map(() => 0)];
  return Object.keys(PARTS)
    .map((part) => ({ part, powers: { ...plan, building_kw }[`${part}_kw`] }))
    .filter(({ powers }) => powers.some((power) => Math.abs(power) > 0.05))
    .map(({ part, powers }) => {
      const spans = powers.map((power, t) => [edges[+(power < 0)][t], (edges[+(power < 0)][t] += power)]);
      return { part, powers, spans };
    });
}

// Replaces the chart and its legend. Pointing at a period shows its values as text.
export function drawPlan(plan, timeZone) {
  const width = byId("chart").clientWidth;
  const count = plan.price.length;
  const x = (t) => LEFT + (t / count) * (width - LEFT - 2);
  const when = (t) => local(Date.parse(plan.start) + t * plan.step_minutes * 60000, timeZone);
  const layers = stacked(plan);
  const power = scale([...plan.grid_kw, ...layers.flatMap(({ spans }) => spans.map(([, end]) => end))], POWER_Y, 5);
  const price = scale(plan.price, PRICE_Y, 2);
  const chart = svg("svg", { width, height: PRICE_Y[1] + 20, role: "img", "aria-label": "Planned power and prices" });

  for (const { y, ticks } of [power, price]) {
    for (const tick of ticks) {
      chart.append(svg("line", { x1: LEFT, x2: x(count), y1: y(tick), y2: y(tick) }));
      chart.append(svg("text", { x: LEFT - 5, y: y(tick) + 4, "text-anchor": "end" }, String(tick)));
    }
  }
  for (let t = 0; t < count; t++) {
    const [day, time] = when(t).split(/,? /);
    if (time.endsWith(":00") && parseInt(time, 10) % (width < 600 ? 12 : 6) === 0) {
      chart.append(svg("line", { x1: x(t), x2: x(t), y1: POWER_Y[0], y2: PRICE_Y[1] }));
      const label = { x: Math.min(x(t), width - 18), y: PRICE_Y[1] + 15, "text-anchor": "middle" };
      chart.append(svg("text", label, time === "00:00" ? day : time));
    }
  }
  for (const { part, spans } of layers) {
    const boxes = spans.map(([from, to], t) => `M${x(t)} ${power.y(from)}V${power.y(to)}H${x(t + 1)}V${power.y(from)}Z`);
    chart.append(svg("path", { class: part, d: boxes.join("") }));
  }
  for (const [name, values, { y }] of [["grid", plan.grid_kw, power], ["price", plan.price, price]]) {
    const steps = values.map((value, t) => `V${y(value)}H${x(t + 1)}`);
    chart.append(svg("path", { class: name, d: `M${x(0)} ${y(values[0])}${steps.join("")}` }));
  }

  const cursor = chart.appendChild(svg("line", { class: "cursor", y1: POWER_Y[0], y2: PRICE_Y[1] }));
  function showPeriod(t) {
    for (const end of ["x1", "x2"]) cursor.setAttribute(end, x(t + 0.5));
    const parts = layers.map(({ part, powers }) => `${PARTS[part].toLowerCase()} ${kw(powers[t])}`);
    const facts = [`price ${fixed(plan.price[t], 3)}`, `grid ${kw(plan.grid_kw[t])}`, ...parts];
    byId("reading").textContent = `${when(t)}: ${facts.join(", ")}`;
  }
  chart.onpointerdown = chart.onpointermove = ({ clientX }) => {
    const share = (clientX - chart.getBoundingClientRect().left - LEFT) / (x(count) - LEFT);
    showPeriod(Math.max(0, Math.min(count - 1, Math.floor(share * count))));
  };
  showPeriod(0);
  byId("chart").replaceChildren(chart);
  const names = [...layers.map(({ part }) => [part, PARTS[part]]), ["grid", "Grid, kW"], ["price", "Price per kWh"]];
  byId("legend").replaceChildren(...names.map(([name, title]) => html("span", { class: name }, title)));
}
