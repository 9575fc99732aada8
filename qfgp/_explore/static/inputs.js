// What happens as inputs move from this setting: along each, and on the plane of two.
"use strict";

const ZONES = [["Unsafe", "#e9a15c"], ["Probably unsafe", "#fbe8d3"], ["Probably safe", "#e3eef8"], ["Safe", LIGHT]];
const MASKS = [["failing", "Calls fail", "#8d949c"], ["barred", "Not allowed", "#ffffff"]];

const limited = () => state.constraints.filter((row) => row.limit != null);
const axisOf = (side) => scale(side, side.places[0], side.places.at(-1));

function sweepCard(input) {
  const { name } = state.form.inputs[input];
  const card = make("div", {}, make("h3", {}, name), make("small"), make("div", { className: "meter" }, make("div")), chart(`Changing ${name}`));
  return Object.assign(card, { input });
}

function drawSweep(node, one, range) {
  const { places: x, levels, labels } = one;
  const bars = (low, high, color) => [{ type: "bar", x, base: low, y: high.map((top, i) => top - low[i]), width: 0.5, marker: { color } }];
  const between = labels ? bars : (...own) => band(x, ...own);
  const median = { x, y: levels[2], mode: labels ? "markers" : "lines", line: { color: BLUE, width: 2 }, marker: { color: BLUE } };
  const traces = [...between(levels[0], levels[4], PALE), ...between(levels[1], levels[3], LIGHT), median];
  return draw(node, 170, traces, { barmode: "overlay", shapes: [upright(one.at)], xaxis: axisOf(one), yaxis: { range } });
}

panel(
  "along",
  () => [byId("along")],
  () => ({ x: state.x, output: state.swept }),
  async ({ inputs, title, cautions }) => {
    const holder = byId("sweeps");
    const order = inputs.map(({ input }) => input);
    if (!same([...holder.children].map(({ input }) => input), order)) clear(holder, ...order.map(sweepCard));
    const heights = inputs.flatMap(({ levels }) => [...levels[0], ...levels[4]]).filter((y) => y != null);
    const [low, high] = [Math.min(...heights), Math.max(...heights)];
    const margin = (high - low) / 20 || Math.abs(low) / 100 || 1;
    for (const [i, one] of inputs.entries()) {
      const card = holder.children[i];
      card.querySelector("small").textContent = `Share: ${one.text}`;
      card.querySelector(".meter div").style.width = `${100 * Math.min(one.share, 1)}%`;
      await drawSweep(card.querySelector(".chart"), one, heights.length ? [low - margin, high + margin] : null);
    }
    const words =
      "One input moves, and the others stay at this setting. A curve has a gap where a setting is not allowed, or where calls fail. " +
      `An input's share is the part that it has in the variation of the ${title}, over all settings. Inputs that interact count that part twice, so the shares may add up to more than 100%.`;
    byId("sweeps-key").replaceChildren(...breakable(words));
    byId("sweeps-signs").replaceChildren(...cautions.map((text) => sign(text)));
  },
);

function drawMap(found) {
  const [across, up] = found.sides;
  const rows = (own) => (up ? own : [own[0], own[0]]);
  const grid = { type: "contour", x: across.places, y: up?.places ?? [0, 1], showscale: false, autocontour: false };
  const colorscale = ZONES.map(([, colour], i) => [i / 3, colour]);
  const masks = MASKS.filter(([part]) => found[part].flat().includes(1));
  const traces = [
    { ...grid, z: rows(found.scores), colorscale, line: { smoothing: 0 }, contours: { start: -1, end: 1, size: 1, showlines: false } },
    { ...grid, z: rows(found.scores), contours: { type: "constraint", operation: "=", value: 0 }, line: { color: INK, width: 2, smoothing: 0 } },
    ...masks.map(([part, , fillcolor]) => ({ ...grid, z: rows(found[part]), contours: { type: "constraint", operation: "<", value: 0.5 }, fillcolor, line: { width: 0, smoothing: 0 } })),
    here(across.at, up?.at ?? 0.5),
  ];
  const whole = (side) => ({
    ...axisOf(side),
    ...titled(state.form.inputs[side.input].name),
    showgrid: false,
    range: [side.places[0], side.places.at(-1)].map((end) => (side.log ? Math.log10(end) : end)),
  });
  const swatch = (words, colour) => {
    const mark = make("i");
    Object.assign(mark.style, { background: colour, outline: "1px solid #dde1e6" });
    return make("span", {}, mark, words);
  };
  byId("map-key").replaceChildren(...[...ZONES].reverse().map((zone) => swatch(...zone)), ...masks.map(([, ...own]) => swatch(...own)));
  return draw(byId("map"), up ? 380 : 120, traces, { xaxis: whole(across), yaxis: up ? whole(up) : { visible: false, range: [0, 1] } });
}

function showPlane(inputs) {
  const choices = state.form.varying.map((j) => [j, state.form.inputs[j].name]);
  const chosen = () => {
    state.axes.plane = inputs;
    update();
  };
  byId("plane").replaceChildren(...(inputs.length > 1 ? axisMenus(choices, inputs, "input", chosen) : []));
}

panel(
  "plane",
  () => [byId("mapping")],
  () => (limited().length ? { x: state.x, constraints: limited(), inputs: state.axes.plane } : null),
  async (found) => {
    byId("mapped").hidden = !found;
    byId("unmapped").hidden = Boolean(found);
    if (!found) return;
    if (!byId("plane").contains(document.activeElement)) showPlane(found.sides.map(({ input }) => input));
    const chance = make("strong", {}, found.chance.text);
    chance.dataset.value = found.chance.value;
    const words = ["The emulator's chance that this setting meets every constraint is ", chance, "."];
    byId("chance").replaceChildren(...(found.ruled_out ? ["This setting is not safe: it is not allowed, or calls fail here."] : words));
    byId("chance").className = found.ruled_out ? "sign bad" : "";
    await drawMap(found);
  },
);

function buildInputs() {
  const choices = state.form.outputs.map(({ name }, i) => [i, name]);
  const choose = (i) => {
    state.swept = Number(i);
    update();
  };
  clear(byId("sweeps"));
  byId("swept").hidden = choices.length < 2;
  byId("swept").replaceChildren("Show", menu(choices, state.swept, "The output that moves", choose));
}
