// What the user has set, its copy in the page's address, and the panels that follow it.
"use strict";

const LOST = "The page has lost qfgp explore. Start it again, and open the new address.";
const KINDS = {
  quantile: "quantile at",
  mean: "average",
  lower: "average below the quantile at",
  upper: "average above the quantile at",
  below: "chance of less than",
  above: "chance of more than",
};

// `follows` has the start that each setting was taken from, which a running study may move.
const state = { form: null, x: null, pinned: null, follows: {}, thresholds: [], objective: null, constraints: [], axes: {}, swept: 0, builds: 0 };
const panels = [];

async function ask(name, question) {
  const how = question ? { method: "POST", body: JSON.stringify(question) } : {};
  const response = await fetch(name + location.search, how).catch(() => null);
  const answer = await response?.json().catch(() => null);
  if (!response?.ok || !answer) throw new Error(answer?.error ?? LOST);
  return answer;
}

// A panel asks one question at a time, and again if that has changed meanwhile. `question` gives
// null if there is nothing to ask. If no answer comes, the panel's `parts` are marked as out of date.
function panel(name, parts, question, show) {
  let [busy, shown] = [false, null];
  const mark = (kind, reason) => {
    for (const part of parts()) {
      part.classList.toggle("busy", kind === "busy");
      if (kind === "busy") continue;
      part.classList.toggle("stale", kind === "stale");
      part.querySelector(":scope > .why")?.remove();
      if (reason) part.prepend(sign(`These figures are out of date. ${reason}`, "bad why"));
    }
  };
  const wanted = () => JSON.stringify([[state.form.edition, state.builds], question()]);
  panels.push(async () => {
    if (busy) return;
    busy = true;
    for (let tried = null; wanted() !== shown && wanted() !== tried; ) {
      tried = wanted();
      const asked = JSON.parse(tried)[1];
      mark("busy");
      try {
        const answer = asked && (await ask(name, asked));
        if (!same(JSON.parse(tried)[0], JSON.parse(wanted())[0])) continue;
        await show(answer, asked);
        shown = tried;
        mark("current");
        document.body.setAttribute(`data-${name}`, JSON.stringify(asked));
      } catch (error) {
        shown = null;
        mark("stale", error.message);
      }
    }
    busy = false;
  });
}

function update() {
  clearTimeout(update.later); // a browser allows only so many changes of the address
  update.later = setTimeout(() => history.replaceState(null, "", `#${encodeURIComponent(JSON.stringify(named()))}`), 150);
  panels.forEach((refresh) => refresh());
}

// The address has names in place of positions, so that it can be read, and outlives a new fit.

function named() {
  const { inputs, outputs } = state.form;
  const value = (input, x) => input.labels?.[input.stops.indexOf(x)] ?? x;
  const setting = (which) => state.follows[which] ?? Object.fromEntries(inputs.map((input, j) => [input.name, value(input, state[which][j])]));
  const thresholds = Object.fromEntries(outputs.map(({ name }, i) => [name, state.thresholds[i]]));
  const { objective, constraints, axes, swept } = state;
  return { x: setting("x"), pinned: setting("pinned"), thresholds, objective, constraints, axes, swept };
}

function savedIn(address) {
  const { hash } = new URL(address);
  try {
    return hash ? Object(JSON.parse(decodeURIComponent(hash.slice(1)))) : {};
  } catch {
    return { x: "unreadable" };
  }
}

// Set the state from a new form and what was saved. Returns whether all of that fitted the form.
function restore(form, saved) {
  let fits = true;
  const take = (value, valid, otherwise) => {
    if (value !== undefined && valid(value)) return value;
    fits &&= value === undefined;
    return otherwise;
  };
  const number = (value) => value === null || Number.isFinite(value);
  const below = (count) => (value) => Number.isInteger(value) && value >= 0 && value < count;
  const code = (input, value) => (input.labels ? input.stops[input.labels.indexOf(value)] : value);
  const isSetting = (own) => form.inputs.every((input) => (input.whole ? Number.isInteger : Number.isFinite)(code(input, own?.[input.name])));
  const isRow = (row) => form.outputs.some(({ name }) => name === row?.output) && Object.hasOwn(KINDS, row.kind) && number(row.number);
  const isPair = (valid) => (pair) => Array.isArray(pair) && pair.length === 2 && pair[0] !== pair[1] && pair.every(valid);

  for (const [which, first] of [["x", 0], ["pinned", form.starts.length - 1]]) {
    const own = take(saved[which], (value) => below(form.starts.length)(value) || isSetting(value), first);
    state.follows[which] = Number.isInteger(own) ? own : null;
    state[which] = Number.isInteger(own) ? [...form.starts[own].x] : form.inputs.map((input) => code(input, own[input.name]));
  }
  const isThreshold = (own) => ["below", "above"].includes(own?.side) && number(own.value);
  const isLimit = (row) => isRow(row) && ["at_least", "at_most"].includes(row.side) && number(row.limit);
  const given = (name) => (Object.hasOwn(Object(saved.thresholds), name) ? saved.thresholds[name] : undefined);
  const last = form.varying.length > 1 ? form.varying.slice(0, 2) : null;
  Object.assign(state, {
    form,
    thresholds: form.outputs.map(({ name, threshold }) => take(given(name), isThreshold, threshold)),
    objective: take(saved.objective, (row) => isRow(row) && ["maximize", "minimize"].includes(row.direction), form.objective),
    constraints: take(saved.constraints, (rows) => Array.isArray(rows) && rows.every(isLimit), form.constraints),
    swept: take(saved.swept, below(form.outputs.length), 0),
    axes: {
      pair: take(saved.axes?.pair, isPair(below(Math.max(form.pairable.length, 2))), [0, 1]),
      front: take(saved.axes?.front, isPair(below(form.front?.objectives.length ?? 2)), [0, 1]),
      plane: take(saved.axes?.plane ?? undefined, isPair((j) => form.varying.includes(j)), null),
      samples: take(saved.axes?.samples ?? undefined, isPair((j) => form.varying.includes(j)), last),
    },
  });
  return fits;
}
