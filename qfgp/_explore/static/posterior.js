// A calibration: each input's prior and posterior, samples of two inputs, and the observed data.
"use strict";

// Where a value lies on an input's axis. A category's place is its rank.
const placeOf = (j, value) => (state.form.inputs[j].labels ? state.form.inputs[j].stops.indexOf(value) : value);

function drawPosterior() {
  const { inputs, samples } = state.form.posterior;
  for (const card of byId("marginals").children) {
    const { edges, shares, labels, log } = inputs[card.input];
    const input = state.form.inputs[card.input];
    const at = labels ? labels.indexOf(input.labels[placeOf(card.input, state.x[card.input])]) : state.x[card.input];
    const range = [edges[0], edges.at(-1)];
    const xaxis = { ...scale({ labels, log, whole: input.whole }, ...range), range: log ? range.map(Math.log10) : range };
    const traces = [steps(edges, shares[1], LIGHT, LIGHT), steps(edges, shares[0], INK)];
    draw(card.querySelector(".chart"), 150, traces, { xaxis, yaxis: { visible: false, rangemode: "tozero" }, shapes: [upright(at)] });
  }
  if (!state.axes.samples) return;
  const shifted = (j, i) => (state.form.inputs[j].labels || state.form.inputs[j].whole ? (((i * 0.618) % 1) - 0.5) / 2 : 0);
  const [x, y] = state.axes.samples.map((j, k) => samples.map((one, i) => placeOf(j, one[j]) + shifted(j, i * (1 + 0.37 * k))));
  const [xaxis, yaxis] = state.axes.samples.map((j, k) => {
    const { name, labels, whole } = state.form.inputs[j];
    return { ...scale({ labels, whole, log: inputs[j].log }, Math.min(...[x, y][k]), Math.max(...[x, y][k])), ...titled(name) };
  });
  const dots = { x, y, mode: "markers", hoverinfo: "none", marker: { color: LIGHT, size: 6, opacity: 0.7 } };
  const now = here(...state.axes.samples.map((j) => placeOf(j, state.x[j])));
  draw(byId("samples"), 320, [dots, now], { xaxis, yaxis }, (i) => goTo(samples[i]));
}

panels.push(() => state.form.posterior && drawPosterior());

// It is built again for each new fit.
function buildPosterior() {
  const { posterior, inputs, varying } = state.form;
  byId("posterior").hidden = !posterior;
  byId("goals").hidden = Boolean(posterior);
  if (!posterior) return;
  const card = (input) => {
    const { words, undetermined } = posterior.inputs[input];
    const figure = make("small", {}, words + (undetermined ? ". The data do not determine it." : ""));
    return Object.assign(make("div", {}, make("h3", {}, inputs[input].name), figure, chart(`The prior and the posterior of ${inputs[input].name}`)), { input });
  };
  clear(byId("marginals"), ...varying.map(card));
  byId("tied").hidden = !state.axes.samples;
  const choices = varying.map((j) => [j, inputs[j].name]);
  if (state.axes.samples) byId("tied-axes").replaceChildren(...axisMenus(choices, state.axes.samples, "sampled input", update));
  const picture = ({ name, svg }) => make("img", { src: `data:image/svg+xml;base64,${svg}`, alt: `What was observed of ${name}, among new runs` });
  byId("data").replaceChildren(...posterior.data.map(picture));
}
