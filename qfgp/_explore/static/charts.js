// What all charts share. Names enter them only as escaped text.
"use strict";

const [BLUE, ORANGE, INK, LIGHT, PALE] = ["#17558f", "#b4560f", "#22272d", "#8ab6dd", "#d3e4f3"];
const COLOURS = [BLUE, ORANGE];
const DOTTED = { color: INK, dash: "dot", width: 1.5 };

const chart = (ariaLabel) => make("div", { className: "chart", role: "img", ariaLabel });
const upright = (x) => ({ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: DOTTED });
const here = (x, y, color = BLUE) => ({ x: [x], y: [y], mode: "markers", cliponaxis: false, hoverinfo: "skip", marker: { color, size: 13, line: { color: "white", width: 2 } } });

// Plotly reads some HTML in a label.
function plain(text, most = 18) {
  const brief = text.length > most ? `${text.slice(0, most - 1)}…` : text;
  return brief.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

const titled = (text) => ({ title: { text: plain(text, 42), standoff: 6 } });

// The axis of an input that is shown from `low` to `high`. A category's place is its rank.
function scale({ log, labels, whole }, low, high) {
  const ticks = labels ? { tickvals: labels.map((_, i) => i), ticktext: labels.map((one) => plain(one)) } : {};
  if (log && high / low >= 4) Object.assign(ticks, { dtick: high / low < 100 ? "D2" : Math.ceil(Math.log10(high / low) / 5), minorloglabels: "complete" });
  else if (whole && !log && high - low <= 6) Object.assign(ticks, { dtick: 1 });
  return { type: log ? "log" : "linear", ...ticks };
}

function steps(edges, shares, color, fillcolor) {
  const line = { shape: "hv", color, width: 1.5 };
  return { x: edges, y: [...shares, shares.at(-1)], mode: "lines", line, fill: fillcolor ? "tozeroy" : "none", fillcolor };
}

// A band between two curves. Each stretch between missing values is a shape of its own.
function band(x, low, high, fillcolor) {
  const stretches = [[]];
  low.forEach((y, i) => (y == null ? stretches.push([]) : stretches.at(-1).push(i)));
  return stretches.filter((own) => own.length).map((own) => {
    const back = [...own].reverse();
    const outline = { x: [...own, ...back].map((i) => x[i]), y: [...own.map((i) => low[i]), ...back.map((i) => high[i])] };
    return { ...outline, mode: "lines", line: { width: 0 }, fill: "toself", fillcolor };
  });
}

// `clicked` gets the position of a point of the first trace.
async function draw(node, height, traces, { xaxis, yaxis, ...more }, clicked = null) {
  const axis = { automargin: true, zeroline: false, fixedrange: true, gridcolor: "#eceff3", exponentformat: "B", minexponent: 5, separatethousands: false };
  const layout = {
    height,
    margin: { l: 8, r: 14, t: 6, b: 8 },
    font: { family: "system-ui, sans-serif", size: 12, color: "#59616a" },
    showlegend: false,
    hovermode: "closest",
    xaxis: { ...axis, showgrid: false, showline: true, linecolor: "#aeb6c0", ticks: "outside", ticklen: 3, ...xaxis },
    yaxis: { ...axis, ...yaxis },
    ...more,
  };
  node.style.height = `${height}px`;
  await Plotly.react(node, traces, layout, { staticPlot: !clicked, displayModeBar: false, responsive: true });
  node.removeAllListeners?.("plotly_click");
  if (clicked) node.on("plotly_click", ({ points }) => clicked(points[0].pointIndex));
}

function clear(holder, ...children) {
  holder.querySelectorAll(".chart").forEach((one) => Plotly.purge(one));
  holder.replaceChildren(...children);
}
