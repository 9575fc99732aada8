// Follows the study, and builds the page from each new fit.
"use strict";

const BEHIND = " The figures do not yet include its latest calls.";

// What the controls are built from. While that stays, a new fit leaves them and the focus alone.
const outline = (form) => form && [form.inputs, form.outputs.map(({ name, fixed }) => [name, fixed]), form.series, form.pairable, form.front?.objectives];

function build(form, saved) {
  byId("unread").hidden = restore(form, saved);
  byId("main").hidden = false;
  state.builds += 1;
  if (form.boundary) byId("pinned-signs").after(byId("safe"));
  buildSetting();
  buildOutputs();
  buildInputs();
  buildGoals();
}

function adopt(form, saved = null) {
  if (saved || !same(outline(form), outline(state.form))) build(form, saved ?? named());
  state.form = form;
  for (const [which, start] of Object.entries(state.follows)) {
    if (form.starts[start]) state[which] = [...form.starts[start].x];
  }
  byId("trade").hidden = !form.front;
  if (form.front && byId("pinned-signs").nextElementSibling !== byId("goals")) byId("pinned-signs").after(byId("goals"));
  buildPosterior();
  showSetting();
  update();
}

function showStudy({ progress, summary, behind }) {
  byId("study").hidden = !progress && !summary;
  byId("brief").hidden = !progress;
  if (progress) {
    const counts = Object.entries(progress.calls).filter(([name, count]) => count || name === "complete");
    byId("phase").textContent = progress.state;
    byId("phase").className = `pill ${{ Finished: "good", Running: "" }[progress.state] ?? "doubt"}`;
    byId("calls").textContent = `Calls: ${counts.map(([name, count]) => `${count.toLocaleString("en")} ${name}`).join(", ")}`;
    Object.assign(byId("spent"), { hidden: progress.share == null, value: progress.share ?? 0 });
    byId("progress").textContent = progress.words + (behind && summary ? BEHIND : "");
    byId("failures").replaceChildren(...progress.failures.map((text) => sign(text, "bad")));
  }
  byId("headline").textContent = summary?.title ?? "The study has no answer yet";
  byId("details").hidden = byId("trust").hidden = !summary;
  if (!summary) return;
  const doubted = summary.cautions.length > 0;
  Object.assign(byId("trust"), { textContent: doubted ? "Not trusted" : "Trusted", className: `pill ${doubted ? "doubt" : "good"}` });
  byId("chosen").replaceChildren(...chips(summary.settings));
  const aim = ([title, value, words]) => make("div", {}, make("dt", {}, title), make("dd", {}, value, make("small", {}, words)));
  byId("aims").replaceChildren(...summary.figures.map(aim));
  byId("cautions").replaceChildren(...summary.cautions.map((text) => sign(text)));
  byId("answer").replaceChildren(...summary.lines.flatMap(([title, text]) => [make("dt", {}, title), make("dd", {}, text)]));
}

function report(text) {
  Object.assign(byId("problem"), { textContent: text ?? "", hidden: !text });
}

async function follow(last) {
  try {
    const status = await ask("status");
    if (!same(status, last)) {
      byId("title").textContent = status.title;
      document.title = `What if? ${status.title}`;
      showStudy(status);
      if (status.edition && status.edition !== state.form?.edition) adopt(await ask("controls", {}), state.form ? null : savedIn(location.href));
      else if (state.form && !last) update(); // the server is back
    }
    report(status.problem);
    last = status;
  } catch (error) {
    report(error.message);
    last = null;
  }
  setTimeout(follow, 1000, last);
}

byId("pin").onclick = pin;
byId("constrain").onclick = addLimit;
// The event has the address that was entered. `update` may have written over `location` since.
window.onhashchange = ({ newURL }) => state.form && adopt(state.form, savedIn(newURL));
follow(null);
