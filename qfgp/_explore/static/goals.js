// The objective and the constraints, the best setting for them, and a study's best trade-offs.
"use strict";

const isChance = (kind) => kind === "below" || kind === "above";

// Its controls are changed in place, so that the one in use keeps the focus.
function goalRow(row, label, remove) {
  const change = (part) => (value) => {
    row[part] = value;
    update();
  };
  const [number, limit] = [field(`${label}, number`, change("number")), field(`${label}, limit`, change("limit"))];
  const show = () => {
    number.hidden = row.kind === "mean";
    number.show(row.number, !isChance(row.kind));
    limit.show(row.limit, isChance(row.kind));
  };
  const measure = (kind) => {
    if (isChance(kind) !== isChance(row.kind) || row.number == null) {
      const i = state.form.outputs.findIndex(({ name }) => name === row.output);
      row.number = isChance(kind) ? state.thresholds[i].value : 0.05;
    }
    if (remove && isChance(kind) !== isChance(row.kind)) row.limit = null; // which was in other units
    row.kind = kind;
    show();
    update();
  };
  show();
  const outputs = state.form.outputs.map(({ name }) => [name, name]);
  const what = [menu(Object.entries(KINDS), row.kind, `${label}, measure`, measure), number];
  if (outputs.length > 1) what.push("of", menu(outputs, row.output, `${label}, output`, change("output")));
  if (!remove) {
    const ways = [["maximize", "Highest"], ["minimize", "Lowest"]];
    return make("div", { className: "row" }, menu(ways, row.direction, "Direction", change("direction")), ...what);
  }
  const sides = [["at_least", "is at least"], ["at_most", "is at most"]];
  return make("div", { className: "row" }, "The", ...what, menu(sides, row.side, `${label}, side`, change("side")), limit, button("Remove", remove));
}

function showLimits() {
  const without = (i) => () => {
    state.constraints.splice(i, 1);
    showLimits();
    byId("constrain").focus();
    update();
  };
  byId("limits").replaceChildren(...state.constraints.map((row, i) => goalRow(row, `Constraint ${i + 1}`, without(i))));
}

function addLimit() {
  state.constraints.push({ output: state.objective.output, kind: "quantile", number: 0.05, side: "at_least", limit: null });
  showLimits();
  [...byId("limits").querySelectorAll("input")].at(-1).focus();
  update();
}

panel(
  "best",
  () => [byId("best")],
  () => (state.form.posterior ? null : { objective: state.objective, constraints: limited(), pinned: state.pinned }),
  (found) => {
    if (!found) return;
    const notes = [
      found.chance && `Its chance of meeting the constraints is ${found.chance}.`,
      found.simulated ? "It has been simulated." : "It has not been simulated: run it before you decide.",
      "The table's figures are predicted, and the small ones are 95% intervals.",
      ...found.measured,
    ];
    fill(
      byId("best"),
      found.feasible ? null : sign("No setting that may be chosen is expected to meet these constraints. This one comes nearest.", "bad"),
      make("div", { className: "row" }, make("dl", { className: "chips" }, ...chips(found.settings)), button("Go there", () => goTo(found.x))),
      ...found.doubts.map((text) => sign(`That setting is in doubt: ${text}`)),
      table("Predicted", [["current", "That setting"], ["pinned", "Pinned"], ["", "Difference"]], found.rows),
      note(notes.filter(Boolean).join(" ")),
    );
  },
);

function drawFront() {
  const { objectives, plans } = state.form.front;
  const [x, y] = state.axes.front.map((k) => plans.map(({ cells }) => cells[k].value));
  const [error_x, error_y] = state.axes.front.map((k) => ({
    array: plans.map(({ cells }) => cells[k].ends[1] - cells[k].value),
    arrayminus: plans.map(({ cells }) => cells[k].value - cells[k].ends[0]),
    color: LIGHT,
    thickness: 1,
    width: 0,
  }));
  const [xaxis, yaxis] = state.axes.front.map((k) => ({ ...titled(objectives[k].title), tickformat: objectives[k].chance ? ".2~%" : "" }));
  const text = plans.map(({ settings }) => plain(settings, 80));
  const marks = [[state.pinned, ORANGE], [state.x, BLUE]].flatMap(([own, colour]) => plans.flatMap((plan, i) => (same(plan.x, own) ? [here(x[i], y[i], colour)] : [])));
  const dots = { x, y, error_x, error_y, text, hoverinfo: "text", mode: "markers", marker: { color: "white", size: 10, line: { color: BLUE, width: 2 } } };
  const choice = (plan) => Object.assign(button(plan.settings, () => goTo(plan.x)), { ariaPressed: String(same(plan.x, state.x)) });
  const title = (plan) => make("div", {}, choice(plan), make("small", {}, plan.source + (plan.balanced ? "; the most balanced" : "")));
  const heads = objectives.map((one) => ["", one.title, make("small", {}, `${one.higher ? "higher" : "lower"} is better`)]);
  fill(byId("plans"), table("Plan", heads, plans.map((plan) => ({ title: title(plan), cells: plan.cells }))));
  return draw(byId("front"), 340, [dots, ...marks], { xaxis, yaxis }, (i) => goTo(plans[i].x));
}

panels.push(() => state.form.front && drawFront());

function buildGoals() {
  byId("goal").replaceChildren(goalRow(state.objective, "Objective"));
  showLimits();
  const choices = state.form.front?.objectives.map(({ title }, k) => [k, title]) ?? [];
  byId("front-axes").replaceChildren(...(choices.length > 2 ? axisMenus(choices, state.axes.front, "objective", update) : []));
}
