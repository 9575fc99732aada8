"""`qfgp explore` in Chromium."""

import re
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from functools import partial
from itertools import product

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import qfgp

pytestmark = [pytest.mark.browser, pytest.mark.filterwarnings("ignore::qfgp.QFGPWarning")]
WAIT = "<b>wait</b>"
expect.set_options(timeout=30_000)


@contextmanager
def opened(path, errors=False, width=1280):
    """The page of a file. Nothing may pop up, come from elsewhere, or log unwanted `errors`."""
    command, faults = [sys.executable, "-m", "qfgp", "explore", path], []
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job ignores it
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, preexec_fn=heed) as server:
        try:
            address = server.stdout.readline().strip()
            with sync_playwright() as driver:
                browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
                page = browser.new_page(viewport={"width": width, "height": 800})
                page.server, origin = server, address.split("?")[0]
                for event in ("pageerror", "dialog"):
                    page.on(event, lambda what: faults.append(what))
                if not errors:
                    page.on("console", lambda one: one.type == "error" and faults.append(one.text))
                page.on("request", lambda one: one.url.startswith(origin) or faults.append(one.url))
                page.goto(address)
                yield page
                browser.close()
        finally:
            server.send_signal(signal.SIGINT)
    assert (faults, server.returncode) == ([], 0)


def shown(section, title):
    cells = section.get_by_role("row").filter(has_text=title).locator("td[data-value]")
    return [float(one.get_attribute("data-value")) for one in cells.all()]


def answered(page, name, *parts):
    """Wait until a panel shows the answer to a question that holds these parts."""
    expect(
        page.locator("body" + "".join(f"[data-{name}*='{one}']" for one in parts))
    ).to_be_attached()


def test_a_slider_moves_the_figures_which_are_the_apis(stored):
    path, result = stored
    law, today = result.emulator[WAIT], [9, 4, 1]
    with opened(path) as page:
        wait = page.locator("#outputs section").nth(1)
        expect(wait.get_by_role("heading")).to_have_text(WAIT)
        page.get_by_role("button", name="The start").click()
        page.get_by_role("slider", name="staff").press("ArrowLeft")
        page.get_by_label("rule", exact=True).select_option(label="FIFO")
        page.get_by_label(f"{WAIT}, threshold").fill("2.5")
        answered(page, "what-if", "[8,4,0]", "2.5")
        both = [[8, 4, 0], today]
        assert shown(wait, "1 run in 20 is above")[:2] == pytest.approx(law.quantile(both, 0.95))
        assert shown(wait, "more than 2.5")[:2] == pytest.approx(1 - law.cdf(both, 2.5))
        expect(wait.locator(".chart .trace")).to_have_count(2)

        page.get_by_role("button", name="Pin this setting").click()
        expect(page.locator("#pinned")).to_have_text("staff = 8, stock = 4, rule = FIFO")
        page.get_by_role("slider", name="staff").press("End")
        expect(page.locator("#signs")).to_contain_text("breaks the limit staff + stock <= 14")

        page.get_by_label("Constraint 1, limit").fill("0.01")
        expect(page.locator("#best")).to_contain_text("This one comes nearest")
        page.get_by_label("Constraint 1, limit").fill("3")
        answered(page, "best", '"limit":3')
        page.get_by_role("button", name="Go there").click()
        expect(page.locator("#signs .bad")).to_have_count(0)
        assert page.locator("img, b").count() == 0

        page.get_by_label("staff, as a number").fill("4.6")
        page.get_by_label("stock, as a number").fill("40")
        expect(page.get_by_label("staff, as a number")).to_have_value("5")
        page.get_by_role("button", name="Pin this setting").click()
        page.get_by_role("button", name="The start").click()
        expect(page.locator("#pinned-signs")).to_contain_text("stock = 40 lies outside")
        expect(wait.locator("th.pinned")).to_contain_text("⚠")
        expect(wait.locator("th.current")).not_to_contain_text("⚠")


def test_the_address_holds_the_state_and_the_keyboard_keeps_its_place(stored):
    with opened(stored[0]) as page:
        page.get_by_label("staff, as a number").fill("7")
        measure = page.get_by_label("Constraint 1, measure")
        measure.focus()
        for _ in range(5):
            page.keyboard.press("ArrowDown")
            expect(measure).to_be_focused()
        page.get_by_label("Constraint 1, limit").fill("2.5")
        answered(page, "plane", '"kind":"above"', '"limit":0.025')
        expect(page).to_have_url(re.compile("0.025"))
        page.reload()
        expect(page.get_by_label("staff, as a number")).to_have_value("7")
        expect(page.get_by_label("Constraint 1, limit")).to_have_value("2.5")
        expect(page.locator("#unread")).to_be_hidden()

        page.goto(page.url.split("#")[0] + '#{"x":{"staff":"many"},"constraints":[7]}')
        expect(page.locator("#unread")).to_be_visible()
        expect(page.get_by_label("Constraint 1, limit")).to_have_value("4")


# The page's delayed write of its state can fall between a new address and its `hashchange`.
OVERTAKEN = """address => {
    const before = location.href;
    location.hash = address;
    history.replaceState(null, "", before);
}"""


def test_an_entered_address_is_read_though_the_page_writes_over_it(stored):
    with opened(stored[0]) as page:
        answered(page, "best", "limit")
        page.evaluate(OVERTAKEN, '{"x":{"staff":11,"stock":2,"rule":"FIFO"}}')
        expect(page.get_by_label("staff, as a number")).to_have_value("11")
        page.get_by_label("stock, as a number").fill("3.25")
        expect(page).to_have_url(re.compile(r"staff%22%3A11%2C%22stock%22%3A3\.25"))


def test_figures_that_could_not_be_renewed_are_marked(stored):
    with opened(stored[0], errors=True) as page:
        answered(page, "best", "limit")
        level = page.get_by_label("Constraint 1, number")
        level.fill("700")
        expect(page.locator("#best.stale")).to_contain_text("out of date. The level is 700%")
        level.fill("90")
        expect(page.locator(".stale")).to_have_count(0)

        page.server.send_signal(signal.SIGINT)
        page.server.wait()
        page.get_by_role("slider", name="staff").press("ArrowLeft")
        expect(page.locator("#outputs .stale .why")).to_have_count(2)
        page.mouse.wheel(0, 2000)
        expect(page.locator("#problem")).to_be_in_viewport()


def test_a_running_study_is_followed_to_its_last_failure(new_study, tmp_path):
    study, run = new_study[0](tmp_path / "s.db"), new_study[1]
    with opened(tmp_path / "s.db") as page:
        expect(page.locator("#problem")).to_contain_text("needs results")
        study.fail(study.ask(), "<script>alert(1)</script>")
        expect(page.locator("#failures")).to_have_text("1 call failed: <script>alert(1)</script>")
        for trial in study.ask_batch(4):
            study.tell(trial, run(trial.params, trial.n, trial.seed))
        expect(page.locator("#answer")).to_contain_text("4 with 400 draws")
        expect(page.locator("#phase")).to_have_text("Not finished")
        early, best = study.result().x, study.run(run, 2).x
        assert (early != best).any()
        study.fail(study.ask(), "<script>alert(2)</script>")
        expect(page.locator("#answer")).to_contain_text("31 with 3,100 draws; 2 failed")
        expect(page.locator("#failures")).to_contain_text("2 calls failed")
        best = study.result().params
        expect(page.get_by_label("stock, as a number")).to_have_value(f"{best['stock']:.6g}")
        expect(page.locator("#calls")).to_be_in_viewport()
        expect(page.locator("#problem")).to_be_hidden()


def test_a_click_on_the_front_picks_a_plan(new_study, tmp_path):
    space = qfgp.Box({"staff": range(1, 13), "stock": (0, 5), "rule": ["FIFO"]})
    aims = [qfgp.Mean(of="cost"), qfgp.Mean(of=WAIT)]
    how = {"direction": "minimize", "replications": 40, "storage": tmp_path / "p.db"}
    front = qfgp.optimize(new_study[1], space, aims, n_iterations=0, **how).pareto
    with opened(tmp_path / "p.db") as page:
        dots = page.locator("#front .trace").first.locator(".point")
        expect(dots).to_have_count(len(front))
        answered(page, "best", "pinned")
        dots.last.hover(force=True)
        dots.last.click(force=True)
        expect(page.get_by_label("staff, as a number")).to_have_value(
            str(front[-1].params["staff"])
        )
        expect(page.locator("#best tbody tr")).to_have_count(2)


def test_a_calibration_shows_its_posterior_and_the_data(tmp_path):
    def model(a, b, seed):
        return np.random.default_rng(seed).normal(a + b, 0.2)

    priors = {"a": (0, 4), "b": range(3)}
    qfgp.calibrate(qfgp.per_run(model), priors, [3.1, 2.9], max_draws=100, storage=tmp_path / "c")
    with opened(tmp_path / "c") as page:
        expect(page.locator("#marginals h3")).to_have_text(["a", "b"])
        expect(page.locator("#goals")).to_be_hidden()
        x, y = page.locator("#samples.js-plotly-plot").evaluate("c => [c.data[0].x, c.data[0].y]")
        assert np.mean(np.add(x, y)) == pytest.approx(3, abs=0.2)
        assert page.locator("#data img").evaluate("image => image.naturalWidth") > 100


# The letters that fit in the narrowest cell of any table, and the most that anything overflows.
SQUEEZE = """() => {
    const cells = [...document.querySelectorAll("th, td")].filter(one => one.innerText.length > 8);
    const letters = one => one.clientWidth / parseFloat(getComputedStyle(one).fontSize) / 0.6;
    const spills = cells.map(one => one.scrollWidth - one.clientWidth);
    return [Math.min(...cells.map(letters)), Math.max(...spills)];
}"""


def test_long_names_and_large_numbers_stay_readable_on_both_pages(tmp_path):
    def plant(maintenance_interval_days, seed):
        value = np.random.default_rng(seed).normal(27e6 + 1e3 * maintenance_interval_days, 1e6)
        return {"net_present_value_eur": value}

    space, of = qfgp.Box({"maintenance_interval_days": (30, 400)}), "net_present_value_eur"
    floor = qfgp.Constraint(qfgp.Probability(below=25e6, of=of), at_most=0.1)
    how = {"constraints": [floor], "start": [[50]], "storage": tmp_path / "s", "n_iterations": 0}
    result = qfgp.optimize(qfgp.per_run(plant), space, qfgp.Mean(of=of), replications=50, **how)
    qfgp.write_report(result, tmp_path / "report.html")
    with opened(tmp_path / "s") as page:
        expect(page.locator("#best table")).to_be_visible()
        expect(page.locator("#outputs table")).to_be_visible()
        report = page.context.browser.new_page()
        report.goto((tmp_path / "report.html").as_uri())
        for one, width in product((page, report), (1280, 390)):
            one.set_viewport_size({"width": width, "height": 800})
            expect(one.locator("html")).to_have_js_property("scrollWidth", width)
            letters, spill = one.evaluate(SQUEEZE)
            assert letters >= 11 and spill <= 1


def test_the_fan_and_the_pair_follow_a_slider(tmp_path):
    x, rng = np.linspace(1, 9, 60), np.random.default_rng(0)
    cases = rng.poisson(x[:, None], (60, 6)).cumsum(1)
    days = np.datetime64("2030-01-01") + np.arange(6)
    outputs = {WAIT: qfgp.Series(cases, days), "cost": cases.sum(1) + rng.normal(size=60)}
    emulator = qfgp.QuantileEmulator().fit(x, outputs)
    emulator.save(tmp_path / "m.qfgp")
    with opened(tmp_path / "m.qfgp") as page:
        expect(page.locator("#series h2")).to_have_text(f"{WAIT} over time")
        page.get_by_role("slider", name="x1").press("End")
        expect(page.locator("body[data-fans*='[9]'][data-pair*='[9]']")).to_be_attached()
        median = page.locator("#series .chart").evaluate("chart => chart.data.at(-1)")
        assert median["y"] == emulator[WAIT].predict([9])[0].tolist()
        assert median["x"] == days.astype(str).tolist()
        dots = page.locator("#pair").evaluate("chart => chart.data.at(-1)")
        assert np.corrcoef(dots["x"], dots["y"])[0, 1] > 0.5 and page.locator("b").count() == 0


def test_the_map_and_the_sweeps_follow_the_setting(new_study, tmp_path):
    rule = "<img src=x onerror=alert(1)>"
    space = qfgp.Box({"staff": range(1, 13), "stock": (0, 5), "rule": ["FIFO", rule]})
    safe = qfgp.Constraint(qfgp.Quantile(0.9, of=WAIT), at_most=4)
    em = qfgp.emulate(new_study[1], space, boundary=safe, max_draws=300, storage=tmp_path / "e.db")
    with opened(tmp_path / "e.db") as page:
        expect(page.locator("#panels > section:visible").first).to_have_id("safe")
        expect(page.locator("#answer")).to_contain_text(f"{em.shares.safe:.0%} safe")
        page.get_by_label("staff, as a number").fill("5")
        page.get_by_label("stock, as a number").fill("2")
        page.get_by_label("rule", exact=True).select_option(label="FIFO")
        page.get_by_label("The input up").select_option(label="rule")
        answered(page, "plane", "[5,2,0]", "[0,2]")
        chance = float(page.locator("#chance strong").get_attribute("data-value"))
        assert chance == pytest.approx(em.chance([[5, 2, 0]], safe)[0])
        expect(page.locator("#map .ytick").last).to_contain_text("<img src=x")

        page.get_by_label("The output that moves").select_option(label=WAIT)
        answered(page, "along", "[5,2,0]", '"output":1')
        expect(page.locator("#sweeps h3").first).to_have_text("staff")
        x, y = page.evaluate(
            "(({x, y}) => [x, y])(document.querySelector('#sweeps .chart').data.at(-1))"
        )
        assert y == pytest.approx(em[WAIT].quantile([[one, 2, 0] for one in x], 0.5))

        page.get_by_role("button", name="Remove").click()
        expect(page.locator("#mapped")).to_be_hidden()
        assert page.locator("img, b").count() == 0
