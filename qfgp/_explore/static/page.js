// Users' names and messages enter the page only as text nodes, and the charts only as escaped text.
"use strict";

const COLOURS = ["#17558f", "#b4560f"];
const KINDS = {
  quantile: "quantile at level",
  mean: "mean",
  lower: "mean of the outcomes below level",
  upper: "mean of the outcomes above level",
  below: "chance of less than",
  above: "chance of more than",
};
const STILL = { staticPlot: true, responsive: true };
const LOST = "The page has lost qfgp explore. Start it again, and open the new address.";
const state = { form: null, x: null, pinned: null, thresholds: [], goal: [], show: [], cards: [], fans: [], pair: [0, 1], swept: 0, plane: null };
const byId = (id) => document.getElementById(id);

function make(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter((child) => child != null));
  return node;
}

function menu(choices, value, ariaLabel, changed) {
  const options = choices.map(([key, text]) => make("option", { value: key }, text));
  const node = make("select", { ariaLabel, onchange: () => changed(node.value) }, ...options);
  node.value = value;
  return node;
}

function field(value, ariaLabel, changed) {
  const node = make("input", { type: "number", step: "any", value: value ?? "", ariaLabel });
  node.oninput = () => changed(Number.isFinite(node.valueAsNumber) ? node.valueAsNumber : null);
  return node;
}

const button = (text, onclick) => make("button", { onclick }, text);
const sign = (text, kind = "") => make("p", { className: `sign ${kind}` }, text);
const short = (number) => (Number.isInteger(number) ? number : Number(number.toPrecision(6)));

function report(text) {
  Object.assign(byId("problem"), { textContent: text ?? "", hidden: !text });
}

async function ask(name, question) {
  const post = { method: "POST", headers: { "Content-Type": "application/json" } };
  const how = question ? { ...post, body: JSON.stringify(question) } : {};
  const response = await fetch(name + location.search, how).catch(() => null);
  const answer = await response?.json().catch(() => null);
  if (!response?.ok) throw new Error(answer?.error ?? LOST);
  return answer;
}

// One request at a time, and then one more if anything changed meanwhile.
function latest(work) {
  let busy = false;
  let stale = false;
  return async () => {
    stale = true;
    if (busy) return;
    for (busy = true; stale; ) {
      stale = false;
      await work().catch((error) => report(error.message));
    }
    busy = false;
  };
}

// The setting

function control(input, j) {
  const set = (value) => {
    state.x[j] = value;
    whatIf();
  };
  const name = make("span", {}, input.name);
  if (input.labels) {
    const choices = input.stops.map((code, i) => [code, input.labels[i]]);
    const node = menu(choices, state.x[j], input.name, (code) => set(Number(code)));
    state.show[j] = () => (node.value = state.x[j]);
    return make("div", { className: "control" }, name, node);
  }
  const slider = make("input", { type: "range", max: input.stops.length - 1, ariaLabel: input.name });
  const slide = () => {
    const gaps = input.stops.map((stop) => Math.abs(stop - state.x[j]));
    slider.value = gaps.indexOf(Math.min(...gaps));
    slider.ariaValueText = short(state.x[j]);
  };
  const box = field(null, `${input.name}, as a number`, (value) => {
    if (value == null) return;
    set(value);
    slide();
  });
  slider.oninput = () => {
    set(input.stops[slider.value]);
    state.show[j]();
  };
  state.show[j] = () => {
    box.value = short(state.x[j]);
    slide();
  };
  return make("div", { className: "control" }, name, box, slider);
}

function goTo(x) {
  state.x = [...x];
  state.show.forEach((show) => show());
  whatIf();
}

function pin(x) {
  state.pinned = [...x];
  const words = state.form.inputs.map(
    (input, j) => `${input.name} = ${input.labels?.[input.stops.indexOf(x[j])] ?? short(x[j])}`,
  );
  const start = state.form.starts.find((one) => String(one.x) === String(x));
  byId("pinned").textContent = (start ? `${start.name}: ` : "") + words.join(", ");
  whatIf();
  findBest();
}

// The outputs

function cell(figure) {
  const interval = figure?.interval ? make("small", {}, figure.interval) : null;
  const node = make("td", {}, figure?.text ?? "", interval);
  if (figure) node.dataset.value = figure.value;
  return node;
}

function table(first, second, rows) {
  const titles = [["", ""], [first, "current"], [second, second === "Pinned" ? "pinned" : ""], ["Difference", ""]];
  const head = titles.map(([text, className]) => make("th", { className }, text));
  const body = rows.map(([title, [ours, theirs], change]) =>
    make("tr", {}, make("th", {}, title), cell(ours), cell(theirs), cell(change)),
  );
  return make("table", {}, make("thead", {}, make("tr", {}, ...head)), make("tbody", {}, ...body));
}

function card(output, i) {
  const threshold = state.thresholds[i];
  const change = (key) => (value) => {
    threshold[key] = value;
    whatIf();
  };
  const sides = [["below", "at most"], ["above", "more than"]];
  const risk = make(
    "div",
    { className: "row" },
    "Risk of",
    menu(sides, threshold.side, `${output.name}, side of the threshold`, change("side")),
    field(threshold.value, `${output.name}, threshold`, change("value")),
  );
  const chart = make("div", { className: "chart", role: "img" });
  chart.ariaLabel = `Where new runs of ${output.name} fall`;
  const parts = (state.cards[i] = { chart, risk, figures: make("div"), signs: make("div") });
  const both = make("div", { className: "output" }, chart, make("div", {}, parts.figures, risk));
  return make("section", {}, make("h2", {}, output.name), both, parts.signs);
}

function draw(chart, { edges, shares }, threshold) {
  const traces = shares.map((own, i) => ({
    x: edges,
    y: [...own, own.at(-1)],
    mode: "lines",
    line: { shape: "hv", color: COLOURS[i], width: 1.5 },
    fill: i ? "none" : "tozeroy",
    fillcolor: `${COLOURS[i]}44`,
  }));
  const line = { color: "#22272d", dash: "dot", width: 1.5 };
  const mark = { type: "line", x0: threshold, x1: threshold, yref: "paper", y0: 0, y1: 1, line };
  const layout = {
    height: 240,
    margin: { l: 48, r: 8, t: 6, b: 26 },
    showlegend: false,
    xaxis: { range: [edges[0], edges.at(-1)], zeroline: false, showgrid: false },
    yaxis: { tickformat: ".0%", rangemode: "tozero", title: { text: "Share of new runs" } },
    shapes: threshold == null ? [] : [mark],
  };
  return Plotly.react(chart, traces.reverse(), layout, STILL);
}

function whatIf() {
  showNumbers();
  if (state.form.series.length) showFans();
  if (state.form.pairable.length) showPair();
  showSweeps();
  showMap();
}

const showSweeps = latest(sweeps);
const showMap = latest(map);
const showNumbers = latest(async () => {
  const [x, pinned, thresholds] = structuredClone([state.x, state.pinned, state.thresholds]);
  const answer = await ask("what-if", { x, pinned, thresholds });
  byId("broken").replaceChildren(...answer.broken.map((text) => sign(text, "bad")));
  for (const [i, output] of answer.outputs.entries()) {
    const { chart, risk, figures, signs } = state.cards[i];
    const level = (k) => output.quantiles.map((own) => own[k]);
    const rows = [[output.title, output.estimates, output.change]];
    if (!output.fixed) {
      rows.push(["1 run in 20 is below", level(0)], ["Half are below", level(1)]);
      rows.push(["1 run in 20 is above", level(2)], ...(output.risks ? [["Risk", output.risks]] : []));
    }
    const sources = ["These figures are predicted.", output.measured].filter(Boolean).join(" ");
    figures.replaceChildren(table("This setting", "Pinned", rows), make("p", { className: "note" }, sources));
    const doubts = [output.unsure && `The emulator is unsure here. ${output.unsure}`, output.verdict];
    signs.replaceChildren(...doubts.filter(Boolean).map((text) => sign(text)));
    chart.hidden = risk.hidden = output.fixed;
    if (!output.fixed) await draw(chart, output, thresholds[i].value);
  }
  document.body.dataset.shown = JSON.stringify({ x, pinned, thresholds });
});

// Whole runs

const TALL = { height: 300, margin: { l: 8, r: 8, t: 6, b: 8 }, showlegend: false };

function fanCard(name, i) {
  const chart = make("div", { className: "chart tall", role: "img", ariaLabel: `The course of ${name}` });
  const parts = (state.fans[i] = { chart, key: make("p", { className: "note" }), signs: make("div") });
  return make("section", {}, make("h2", {}, `${name} over time`), chart, parts.key, parts.signs);
}

function drawFan(chart, { steps, levels, runs, pinned }) {
  const line = (y, color, width, more = {}) => ({ x: steps, y, mode: "lines", line: { color, width, ...more } });
  const band = (low, high, fillcolor) => [line(low, fillcolor, 0), { ...line(high, fillcolor, 0), fill: "tonexty", fillcolor }];
  const traces = [
    ...band(levels[0], levels[4], "#d3e4f3"),
    ...band(levels[1], levels[3], "#8ab6dd"),
    ...runs.map((run) => line(run, "#22272d88", 0.8)),
    ...(pinned ?? []).map((y, k) => line(y, COLOURS[1], k === 1 ? 2 : 1.2, k === 1 ? {} : { dash: "dot" })),
    line(levels[2], COLOURS[0], 2.5),
  ];
  const xaxis = { automargin: true, showgrid: false, zeroline: false };
  return Plotly.react(chart, traces, { ...TALL, xaxis, yaxis: { automargin: true } }, STILL);
}

const showFans = latest(async () => {
  const [x, pinned] = structuredClone([state.x, state.pinned]);
  const answer = await ask("fans", { x, pinned });
  for (const [i, one] of answer.series.entries()) {
    const { chart, key, signs } = state.fans[i];
    key.textContent =
      "The bands hold half of the runs and 9 in 10, round the median. The thin lines are single runs." +
      (one.pinned ? " Orange is the pinned setting." : "");
    signs.replaceChildren(...(one.verdict ? [sign(one.verdict)] : []));
    await drawFan(chart, one);
  }
  document.body.dataset.fans = JSON.stringify({ x, pinned });
});

const showPair = latest(async () => {
  const [x, pinned, outputs] = structuredClone([state.x, state.pinned, state.pair]);
  const { runs } = await ask("pair", { x, pinned, outputs });
  const dots = ([x, y], i) => ({ x, y, mode: "markers", marker: { color: COLOURS[i], size: 5, opacity: 0.45 } });
  const axis = () => ({ automargin: true, zeroline: false });
  await Plotly.react(byId("pair"), runs.map(dots).reverse(), { ...TALL, xaxis: axis(), yaxis: axis() }, STILL);
  document.body.dataset.pair = JSON.stringify({ x, pinned, outputs });
});

function showAxes() {
  const choices = state.form.pairable.map((name, i) => [i, name]);
  const axis = (k, label) =>
    menu(choices, state.pair[k], label, (i) => {
      state.pair[k] = Number(i);
      showPair();
    });
  byId("together").hidden = !choices.length;
  byId("axes").replaceChildren("Across", axis(0, "The output across"), "and up", axis(1, "The output up"));
}

// The best for another goal

function goalRow(row, i) {
  const change = (key, redraw) => (value) => {
    row[key] = value;
    if (redraw) showGoal();
    if (i) showMap();
    findBest();
  };
  const outputs = state.form.outputs.map(({ name }) => [name, name]);
  const label = i ? `Constraint ${i}` : "Objective";
  const ways = [["maximize", "Highest"], ["minimize", "Lowest"]];
  const sides = [["at_least", "at least"], ["at_most", "at most"]];
  const remove = () => {
    state.goal.splice(i, 1);
    showGoal();
    showMap();
    findBest();
  };
  return make(
    "div",
    { className: "row" },
    i ? null : menu(ways, row.direction, "Direction", change("direction")),
    menu(outputs, row.output, `${label}, output`, change("output")),
    menu(Object.entries(KINDS), row.kind, `${label}, measure`, change("kind", true)),
    row.kind === "mean" ? null : field(row.number, `${label}, number`, change("number")),
    i ? menu(sides, row.side, `${label}, side`, change("side")) : null,
    i ? field(row.limit, `${label}, limit`, change("limit")) : null,
    i ? button("Remove", remove) : null,
  );
}

function showGoal() {
  const [objective, ...constraints] = state.goal.map(goalRow);
  byId("goal").replaceChildren(objective);
  byId("limits").replaceChildren(...constraints);
}

function bestParts(found) {
  if (found.error) return [sign(found.error)];
  if (!found.x) return [sign("No input is expected to meet these constraints.", "bad")];
  const setting = found.settings.map((pair) => pair.join(" = ")).join(", ");
  const notes = [
    found.chance && `Its chance of meeting the constraints is ${found.chance}.`,
    found.simulated ? "It has been simulated." : "It has not been simulated: run it before you decide.",
    "The table's figures are predicted, and the small ones are 95% intervals.",
    ...found.rows.map((row) => row.measured),
  ];
  return [
    make("div", { className: "row" }, make("strong", {}, setting), button("Go there", () => goTo(found.x))),
    table("That best", found.beside, found.rows.map((row) => [row.title, row.estimates, row.change])),
    make("p", { className: "note" }, notes.filter(Boolean).join(" ")),
  ];
}

const findBest = latest(async () => {
  byId("best").className = "waiting";
  const question = { goal: state.goal.filter((row, i) => !i || row.limit != null), pinned: state.pinned };
  const found = await ask("best", question).catch((error) => ({ error: error.message }));
  byId("best").replaceChildren(...bestParts(found));
  byId("best").className = "";
});

// A new fit keeps what the user has set.

function adopt(form) {
  const names = (one) => JSON.stringify([one?.outputs.map(({ name }) => name), one?.series, one?.pairable]);
  const [first, changed] = [!state.form, names(form) !== names(state.form)];
  state.form = form;
  byId("main").hidden = false;
  byId("starts").replaceChildren(...form.starts.map(({ name, x }) => button(name, () => goTo(x))));
  if (changed) {
    state.thresholds = form.outputs.map(({ threshold }) => threshold);
    byId("outputs").replaceChildren(...form.outputs.map(card));
    byId("series").replaceChildren(...form.series.map(fanCard));
    state.pair = [0, 1];
    showAxes();
    showSwept();
  }
  if (first) {
    if (form.boundary) byId("panels").prepend(byId("safe"));
    Object.assign(state, { x: [...form.starts[0].x], goal: form.goal });
    byId("inputs").replaceChildren(...form.inputs.map(control));
    state.show.forEach((show) => show());
    showGoal();
  }
  pin(state.pinned ?? form.starts.at(-1).x);
}

function showStudy({ running, stopped, trials, draws, budget, failures, losses }, best) {
  const counts = Object.entries(trials).map(([name, count]) => `${count.toLocaleString("en")} ${name}`);
  const spent = [draws, budget].filter((one) => one != null).map((one) => one.toLocaleString("en"));
  const now = running ? "Running." : `Not running. ${stopped ?? ""}`;
  byId("study").hidden = false;
  byId("progress").textContent = `${now} Calls: ${counts.join(", ")}. Draws: ${spent.join(" of ")}.`;
  Object.assign(byId("spent"), { hidden: !budget, value: budget ? draws / budget : 0 });
  const line = ([title, text]) => make("tr", {}, make("th", {}, title), make("td", {}, text));
  byId("answer").replaceChildren(...(best ?? []).map(line));
  byId("failures").replaceChildren(
    ...failures.map(([id, why]) => sign(`Trial ${id} failed: ${why}`, "bad")),
    ...losses.map(([id, lost, why]) => sign(`Trial ${id} lost ${lost} of its runs: ${why}`, "bad")),
  );
}

async function follow(last) {
  try {
    const status = await ask("status");
    if (JSON.stringify(status) !== last) {
      byId("title").textContent = status.title;
      if (status.progress) showStudy(status.progress, status.best);
      if (status.edition && status.edition !== state.form?.edition) adopt(await ask("controls", {}));
    }
    report(status.problem);
    last = JSON.stringify(status);
  } catch (error) {
    report(error.message);
  }
  setTimeout(follow, 1000, last);
}

byId("pin").onclick = () => pin(state.x);
byId("constrain").onclick = () => {
  const { output } = state.goal[0];
  state.goal.push({ output, kind: "quantile", number: 0.05, side: "at_least", limit: null });
  showGoal();
};
follow();
