// The page's building blocks. Users' names and messages enter it only as text nodes.
"use strict";

const byId = (id) => document.getElementById(id);
const same = (a, b) => JSON.stringify(a) === JSON.stringify(b);

// A long name may break after an underscore, but nowhere else unless it must.
function breakable(child) {
  if (typeof child !== "string") return [child];
  return child.split(/(?<=_)/).flatMap((part, i) => (i ? [document.createElement("wbr"), part] : [part]));
}

function make(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter((child) => child != null).flatMap(breakable));
  return node;
}

const button = (text, onclick) => make("button", { onclick }, text);
const sign = (text, kind = "") => make("p", { className: `sign ${kind}` }, text);
const note = (text) => make("p", { className: "note" }, text);
const short = (number) => (Number.isInteger(number) ? number : Number(number.toPrecision(6)));
const grouped = (number) => (Math.abs(number) < 1e4 ? String(short(number)) : short(number).toLocaleString("en"));
const chips = (pairs) => pairs.map(([name, value]) => make("div", {}, make("dt", {}, name), make("dd", {}, value)));
const key = (entries) => entries.map(([className, text]) => make("span", {}, make("i", { className }), text));

function menu(choices, value, ariaLabel, changed) {
  const options = choices.map(([own, text]) => new Option(text, own));
  const node = make("select", { ariaLabel, onchange: () => changed(node.value) }, ...options);
  node.value = value;
  return node;
}

// A box for a number. A share is typed and shown in percent.
function field(ariaLabel, changed) {
  const box = make("input", { type: "number", step: "any", ariaLabel });
  const unit = make("span", {}, " %");
  const scale = () => (unit.hidden ? 1 : 100);
  box.oninput = () => changed(Number.isFinite(box.valueAsNumber) ? Number((box.valueAsNumber / scale()).toPrecision(15)) : null);
  const show = (value, share = false) => {
    unit.hidden = !share;
    box.className = share ? "share" : "";
    box.value = value == null ? "" : Number((value * scale()).toPrecision(15));
  };
  return Object.assign(make("span", {}, box, unit), { box, show });
}

// Two menus that choose different things, for a chart's axes. `chosen` is changed in place.
function axisMenus(choices, chosen, what, changed) {
  const menus = chosen.map((value, k) =>
    menu(choices, value, `The ${what} ${k ? "up" : "across"}`, (picked) => {
      if (chosen[1 - k] === Number(picked)) menus[1 - k].value = chosen[1 - k] = chosen[k];
      chosen[k] = Number(picked);
      changed();
    }),
  );
  return ["Across", menus[0], "and up", menus[1]];
}

function cell(figure) {
  const small = [figure?.interval, figure?.verdict].filter(Boolean).map((text) => make("small", {}, text));
  const node = make("td", { role: "cell" }, figure?.text ?? "", ...small);
  if (figure) node.dataset.value = figure.value;
  return node;
}

// The rows are grids, which take a table's roles away unless they are given.
function table(corner, heads, rows) {
  const line = (...cells) => make("tr", { role: "row" }, ...cells);
  const head = heads.map(([className, ...words]) => make("th", { className, role: "columnheader" }, ...words));
  const body = rows.map(({ title, cells }) => line(make("th", { role: "rowheader" }, title), ...cells.map(cell)));
  const node = make("table", { role: "table" }, make("thead", {}, line(make("td", {}, make("small", {}, corner)), ...head)), make("tbody", {}, ...body));
  node.style.setProperty("--columns", heads.length);
  return node;
}

// Replace a part's contents, and keep the focus on the button that has the same words.
function fill(holder, ...children) {
  const focused = holder.contains(document.activeElement) && document.activeElement.textContent;
  holder.replaceChildren(...children.filter((child) => child != null));
  [...holder.querySelectorAll("button")].find((one) => one.textContent === focused)?.focus({ preventScroll: true });
}
