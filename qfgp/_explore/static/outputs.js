// Each output at this setting, beside the pinned one: its figures, its fan, and pairs of them.
"use strict";

let [cards, fans] = [[], []];

function outputCard(output, i) {
  const change = (part) => (value) => {
    state.thresholds[i][part] = value;
    update();
  };
  const sides = [["below", "less than"], ["above", "more than"]];
  const cut = field(`${output.name}, threshold`, change("value"));
  cut.show(state.thresholds[i].value);
  const side = menu(sides, state.thresholds[i].side, `${output.name}, side of the threshold`, change("side"));
  const legend = [["inner", "This setting"], ["other", "Pinned"], ["dotted", "Threshold"], ...(output.observed ? [["seen", "Observed"]] : [])];
  const parts = { picture: chart(`Where runs of ${output.name} fall`), figures: make("div"), notes: make("div") };
  const left = make("div", { hidden: output.fixed }, make("p", { className: "key" }, ...key(legend)), parts.picture, make("div", { className: "row" }, "Chance of", side, cut));
  const both = make("div", { className: `output ${output.fixed ? "fixed" : ""}` }, left, parts.figures);
  return Object.assign(make("section", { className: "card" }, make("h2", {}, output.name), both, parts.notes), parts);
}

function drawOutput(node, { edges, shares }, { counts, observed }, threshold, apart) {
  const traces = [steps(edges, shares[0], BLUE, `${LIGHT}aa`), ...(apart ? [steps(edges, shares[1], ORANGE)] : [])];
  const seen = (observed ?? []).flat().filter((one) => one != null);
  if (seen.length) traces.push({ x: seen, y: seen.map(() => 0), mode: "markers", cliponaxis: false, marker: { color: INK, size: 7 } });
  const range = [Math.min(edges[0], ...seen), Math.max(edges.at(-1), ...seen)];
  const layout = {
    xaxis: { range, ...scale({ whole: counts }, ...range) },
    yaxis: { tickformat: ".1~%", rangemode: "tozero", ...titled("Share of runs") },
    shapes: threshold == null ? [] : [upright(threshold)],
  };
  return draw(node, 230, traces, layout);
}

// A column's title, with a word of warning if its setting has a sign.
function column(className, title, { against, doubts }, more) {
  const flag = against.length ? ["bad", "⚠ ruled out"] : doubts.length || more.length ? ["", "⚠ in doubt"] : null;
  return [className, title, flag && make("small", { className: `flag ${flag[0]}` }, flag[1])];
}

function signsOf(whose, { against, doubts }) {
  return [...against.map((text) => sign(`${whose}: ${text}`, "bad")), ...doubts.map((text) => sign(`${whose} is in doubt: ${text}`))];
}

panel(
  "what-if",
  () => cards,
  () => ({ x: state.x, pinned: state.pinned, thresholds: state.thresholds }),
  async ({ outputs, signs }, { x, pinned, thresholds }) => {
    const apart = !same(x, pinned);
    byId("signs").replaceChildren(...signsOf("This setting", signs[0]));
    byId("pinned-signs").replaceChildren(...(apart ? signsOf("The pinned setting", signs[1]) : []));
    for (const [i, output] of outputs.entries()) {
      const { picture, figures, notes } = cards[i];
      const heads = [column("current", "This setting", signs[0], output.doubts[0]), column("pinned", "Pinned", signs[1], output.doubts[1]), ["", "Difference"]];
      figures.replaceChildren(table("Predicted", heads, output.rows));
      const doubts = [...output.doubts[0].map((text) => `This setting: ${text}`), ...(apart ? output.doubts[1] : []).map((text) => `The pinned setting: ${text}`), output.verdict];
      const sources = ["The table's figures are predicted, and the small ones are 95% intervals.", ...output.measured];
      notes.replaceChildren(...doubts.filter(Boolean).map((text) => sign(text)), note(sources.join(" ")));
      if (!state.form.outputs[i].fixed) await drawOutput(picture, output, state.form.outputs[i], thresholds[i].value, apart);
    }
  },
);

function fanCard({ name, observed }) {
  const legend = [["median", "Median"], ["inner", "Half of the runs"], ["outer", "9 runs in 10"], ["line", "Single runs"], ["other", "Pinned"], ...(observed ? [["seen", "Observed"]] : [])];
  const parts = { picture: chart(`The course of ${name}`), notes: make("div") };
  const card = make("section", { className: "card" }, make("h2", {}, `${name} over time`), make("p", { className: "key" }, ...key(legend)), parts.picture, parts.notes);
  return Object.assign(card, parts);
}

function drawFan(node, { steps: x, levels, runs, pinned }, observed) {
  const line = (y, color, width, more = {}) => ({ x, y, mode: "lines", line: { color, width, ...more } });
  const traces = [
    ...band(x, levels[0], levels[4], PALE),
    ...band(x, levels[1], levels[3], LIGHT),
    ...runs.map((run) => line(run, `${INK}77`, 0.8)),
    ...(pinned ?? []).map((y, k) => line(y, ORANGE, k === 1 ? 2 : 1.2, k === 1 ? {} : { dash: "dot" })),
    ...(observed ?? []).slice(0, 30).map((y) => ({ x, y, mode: "markers", marker: { color: INK, size: 5 } })),
    line(levels[2], BLUE, 2.5),
  ];
  return draw(node, 300, traces, {});
}

panel(
  "fans",
  () => fans,
  () => (fans.length ? { x: state.x, pinned: state.pinned } : null),
  async (answer) => {
    for (const [i, one] of (answer?.series ?? []).entries()) {
      fans[i].notes.replaceChildren(...(one.verdict ? [sign(one.verdict)] : []));
      await drawFan(fans[i].picture, one, state.form.series[i].observed);
    }
  },
);

panel(
  "pair",
  () => [byId("together")],
  () => (state.form.pairable.length ? { x: state.x, pinned: state.pinned, outputs: state.axes.pair } : null),
  async (answer, asked) => {
    if (!answer) return;
    const dots = ([x, y], i) => ({ x, y, mode: "markers", marker: { color: COLOURS[i], size: 5, opacity: 0.45 } });
    const [xaxis, yaxis] = asked.outputs.map((i) => titled(state.form.pairable[i]));
    await draw(byId("pair"), 320, answer.runs.map(dots).reverse(), { xaxis, yaxis });
  },
);

function buildOutputs() {
  const { outputs, series, pairable } = state.form;
  clear(byId("outputs"), ...(cards = outputs.map(outputCard)));
  clear(byId("series"), ...(fans = series.map(fanCard)));
  byId("together").hidden = !pairable.length;
  byId("axes").replaceChildren(...axisMenus([...pairable.entries()], state.axes.pair, "output", update));
}
