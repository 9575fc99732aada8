// What happens as inputs move from this setting. page.js calls these, and lends its helpers.
"use strict";

const ZONES = [["Unsafe", "#e9a15c"], ["Probably unsafe", "#fbe8d3"], ["Probably safe", "#e3eef8"], ["Safe", "#8ab6dd"]];
const MASKS = [["failing", "Calls fail", "#8d949c"], ["barred", "Not allowed", "#ffffff"]];

// Plotly reads some HTML in a label.
function plain(text) {
  const brief = text.length > 18 ? `${text.slice(0, 17)}…` : text;
  return brief.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function scale({ log, labels, places }) {
  const ticks = labels ? { tickvals: labels.map((_, i) => i), ticktext: labels.map(plain) } : {};
  const span = log ? places.at(-1) / places[0] : 0;
  if (span >= 4) Object.assign(ticks, { dtick: span < 100 ? "D2" : Math.ceil(Math.log10(span) / 5), minorloglabels: "complete" });
  return { type: log ? "log" : "linear", automargin: true, showgrid: false, zeroline: false, ...ticks };
}

// Along each input

function showSwept() {
  const choices = state.form.outputs.map(({ name }, i) => [i, name]);
  const choose = (i) => {
    state.swept = Number(i);
    showSweeps();
  };
  state.swept = 0;
  byId("swept").hidden = choices.length < 2;
  byId("swept").replaceChildren("How it moves", menu(choices, 0, "The output that moves", choose));
}

function sweepCard(input) {
  const name = state.form.inputs[input].name;
  const chart = make("div", { className: "chart", role: "img", ariaLabel: `Changing ${name}` });
  const bar = make("div", { className: "share" }, make("div"));
  const card = make("div", {}, make("h3", {}, name), make("small"), bar, chart);
  card.dataset.input = input;
  return card;
}

function drawSweep(chart, one, range) {
  const { places: x, levels, labels } = one;
  const band = (low, high, color) => {
    if (labels) return [{ type: "bar", x, base: low, y: high.map((top, i) => top - low[i]), width: 0.5, marker: { color } }];
    const line = { mode: "lines", line: { color, width: 0 }, x };
    return [{ ...line, y: low }, { ...line, y: high, fill: "tonexty", fillcolor: color }];
  };
  const median = { x, y: levels[2], mode: labels ? "markers" : "lines", line: { color: COLOURS[0], width: 2 }, marker: { color: COLOURS[0] } };
  const traces = [...band(levels[0], levels[4], "#d3e4f3"), ...band(levels[1], levels[3], "#8ab6dd"), median];
  const here = { type: "line", x0: one.at, x1: one.at, yref: "paper", y0: 0, y1: 1, line: { color: "#22272d", dash: "dot", width: 1 } };
  const axes = { xaxis: scale(one), yaxis: { range, automargin: true, zeroline: false } };
  return Plotly.react(chart, traces, { ...TALL, height: 170, barmode: "overlay", shapes: [here], ...axes }, STILL);
}

async function sweeps() {
  const [x, output] = structuredClone([state.x, state.swept]);
  const { inputs, title, cautions } = await ask("along", { x, output });
  const holder = byId("sweeps");
  if (String([...holder.children].map((card) => card.dataset.input)) !== String(inputs.map(({ input }) => input))) {
    holder.querySelectorAll(".chart").forEach((chart) => Plotly.purge(chart));
    holder.replaceChildren(...inputs.map(({ input }) => sweepCard(input)));
  }
  const heights = inputs.flatMap(({ levels }) => [...levels[0], ...levels[4]]).filter((y) => y != null);
  const [low, high] = [Math.min(...heights), Math.max(...heights)];
  const margin = (high - low) / 20 || Math.abs(low) / 100 || 1;
  for (const [i, one] of inputs.entries()) {
    const card = holder.children[i];
    card.querySelector("small").textContent = `Share of the variation: ${one.text}`;
    card.querySelector(".share div").style.width = `${100 * Math.min(one.share, 1)}%`;
    await drawSweep(card.querySelector(".chart"), one, [low - margin, high + margin]);
  }
  byId("sweeps-key").textContent =
    "One input moves, and the others stay at this setting. The bands hold half of the runs and 9 in 10, round the median. " +
    `The percentage is how much of the variation in the ${title}, over all settings, the input has a part in.`;
  byId("sweeps-signs").replaceChildren(...cautions.map((text) => sign(text)));
  document.body.dataset.sweeps = JSON.stringify({ x, output });
}

// On the plane of two

function showPlane(inputs) {
  const choices = state.form.varying.map((j) => [j, state.form.inputs[j].name]);
  const choose = (k) => (j) => {
    const other = state.plane[1 - k] === Number(j) ? state.plane[k] : state.plane[1 - k];
    state.plane = k ? [other, Number(j)] : [Number(j), other];
    byId("plane").querySelectorAll("select")[1 - k].value = other;
    showMap();
  };
  const [across, up] = inputs.map((j, k) => menu(choices, j, `The input ${k ? "up" : "across"}`, choose(k)));
  state.plane = inputs;
  byId("plane").replaceChildren(...(up ? ["Across", across, "and up", up] : [`Along ${choices[0][1]}`]));
}

function drawMap(found) {
  const [across, up] = found.sides;
  const table = (rows) => (up ? rows : [rows[0], rows[0]]);
  const grid = { type: "contour", x: across.places, y: up?.places ?? [0, 1], showscale: false, autocontour: false };
  const zones = ZONES.map(([, colour], i) => [i / 3, colour]);
  const level = (value) => ({ type: "constraint", operation: "<", value });
  const masks = MASKS.filter(([key]) => found[key].flat().includes(1));
  const traces = [
    { ...grid, z: table(found.scores), colorscale: zones, line: { smoothing: 0 }, contours: { start: -1, end: 1, size: 1, showlines: false } },
    { ...grid, z: table(found.scores), contours: { type: "constraint", operation: "=", value: 0 }, line: { color: "#22272d", width: 2, smoothing: 0 } },
    ...masks.map(([key, , fillcolor]) => ({ ...grid, z: table(found[key]), contours: level(0.5), fillcolor, line: { width: 0, smoothing: 0 } })),
    { x: [across.at], y: [up?.at ?? 0.5], mode: "markers", cliponaxis: false, marker: { color: COLOURS[0], size: 12, line: { color: "white", width: 2 } } },
  ];
  const whole = (side) => ({ ...scale(side), range: [side.places[0], side.places.at(-1)].map((end) => (side.log ? Math.log10(end) : end)) });
  const axes = { xaxis: whole(across), yaxis: up ? whole(up) : { visible: false, range: [0, 1] } };
  const swatch = (words, colour) => {
    const mark = make("i");
    mark.style.background = colour;
    return make("span", {}, mark, words);
  };
  byId("map-key").replaceChildren(...[...ZONES].reverse().map((zone) => swatch(...zone)), ...masks.map(([, ...own]) => swatch(...own)));
  byId("map").style.height = `${up ? 380 : 110}px`;
  return Plotly.react(byId("map"), traces, { ...TALL, height: up ? 380 : 110, ...axes }, STILL);
}

async function map() {
  const rows = state.goal.slice(1).filter((row) => row.limit != null);
  const question = structuredClone({ x: state.x, constraints: rows, inputs: state.plane });
  const found = rows.length ? await ask("plane", question).catch((error) => ({ error: error.message })) : {};
  const hint = make("p", { className: "note" }, "Give a constraint and its limit, to see a map of where it holds.");
  byId("mapped").hidden = !found.sides;
  byId("map-signs").replaceChildren(...(found.sides ? [] : [found.error ? sign(found.error) : hint]));
  if (found.sides) {
    if (!state.plane) showPlane(found.sides.map(({ input }) => input));
    const chance = make("strong", {}, found.chance.text);
    chance.dataset.value = found.chance.value;
    byId("chance").replaceChildren("The emulator's chance that this setting meets every constraint is ", chance, ".");
    await drawMap(found);
  }
  document.body.dataset.map = JSON.stringify(question);
}
