// The controls of this setting, and the pinned one.
"use strict";

let controls = [];

function describe(x) {
  const word = (input, j) => `${input.name} = ${input.labels?.[input.stops.indexOf(x[j])] ?? grouped(x[j])}`;
  return state.form.inputs.map(word).join(", ");
}

function control(input, j) {
  const set = (value) => {
    state.x[j] = value;
    state.follows.x = null;
    showStarts();
    update();
  };
  const name = make("span", {}, input.name);
  if (input.labels) {
    const node = menu(input.stops.map((code, i) => [code, input.labels[i]]), "", input.name, (code) => set(Number(code)));
    return Object.assign(make("div", { className: "control" }, name, node), { show: () => (node.value = state.x[j]) });
  }
  const slider = make("input", { type: "range", max: input.stops.length - 1, ariaLabel: input.name, disabled: input.stops.length < 2 });
  const slide = () => {
    const gaps = input.stops.map((stop) => Math.abs(stop - state.x[j]));
    slider.value = gaps.indexOf(Math.min(...gaps));
    slider.ariaValueText = short(state.x[j]);
  };
  const number = field(`${input.name}, as a number`, (value) => {
    if (value == null) return;
    set(input.whole ? Math.round(value) : value);
    slide();
  });
  const show = () => {
    number.show(short(state.x[j]));
    slide();
  };
  // Once the typing ends, the box shows the value that the figures are for.
  Object.assign(number.box, { step: input.whole ? 1 : "any", onchange: () => number.show(state.x[j]) });
  slider.oninput = () => {
    set(input.stops[slider.value]);
    show();
  };
  const end = (x) => grouped(Math.abs(x) < 10 ? Number(x.toPrecision(3)) : x);
  const ends = [end(input.stops[0]), input.log ? "logarithmic" : "", end(input.stops.at(-1))];
  const scale = make("small", { className: "ends", ariaHidden: "true" }, ...ends.map((text) => make("span", {}, text)));
  return Object.assign(make("div", { className: "control" }, name, number, slider, scale), { show });
}

function goTo(x, start = null) {
  state.x = [...x];
  state.follows.x = start;
  showSetting();
  update();
}

function pin() {
  state.pinned = [...state.x];
  state.follows.pinned = state.follows.x;
  showSetting();
  update();
}

function showStarts() {
  const choice = ({ name, x }, i) => Object.assign(button(name, () => goTo(x, i)), { ariaPressed: String(same(x, state.x)) });
  fill(byId("starts"), ...state.form.starts.map(choice));
}

function showSetting() {
  controls.filter((one) => !one.contains(document.activeElement)).forEach((one) => one.show());
  showStarts();
  const start = state.form.starts.find((one) => same(one.x, state.pinned));
  byId("pinned").replaceChildren(...breakable((start ? `${start.name}: ` : "") + describe(state.pinned)));
}

function buildSetting() {
  controls = state.form.inputs.map(control);
  byId("inputs").replaceChildren(...controls);
  const names = state.form.environment.join(", ");
  byId("environment").textContent = names && `Every figure includes the variation of ${names}, which cannot be chosen.`;
}
