"""`qfgp explore` in Chromium."""

import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import qfgp

pytestmark = [pytest.mark.browser, pytest.mark.filterwarnings("ignore::qfgp.QFGPWarning")]
WAIT = "<b>wait</b>"
expect.set_options(timeout=30_000)


@contextmanager
def opened(path):
    """The page of a file. Nothing may fail in it, pop up, or be loaded from elsewhere."""
    command, faults = [sys.executable, "-m", "qfgp", "explore", path], []
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            address = server.stdout.readline().strip()
            with sync_playwright() as driver:
                browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
                page, origin = browser.new_page(), address.split("?")[0]
                for event in ("pageerror", "dialog"):
                    page.on(event, lambda what: faults.append(what))
                page.on("console", lambda line: line.type == "error" and faults.append(line.text))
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


def test_a_slider_moves_the_figures_which_are_the_apis(stored):
    path, result = stored
    law, today = result.emulator[WAIT].predictive, [9, 4, 1]
    with opened(path) as page:
        wait = page.locator("#outputs section").nth(1)
        expect(wait.get_by_role("heading")).to_have_text(WAIT)
        page.get_by_role("button", name="Today's practice").click()
        page.get_by_role("slider", name="staff").press("ArrowLeft")
        page.get_by_label("rule").select_option(label="FIFO")
        page.get_by_label(f"{WAIT}, threshold").fill("2.5")
        expect(page.locator("body[data-shown*='[8,4,0]'][data-shown*='2.5']")).to_be_attached()
        both = [[8, 4, 0], today]
        assert shown(wait, "1 run in 20 is above") == pytest.approx(law.quantile(both, 0.95))
        risks = 1 - law.cdf(both, 2.5)
        assert shown(wait, "Risk") == pytest.approx(risks)
        expect(wait.get_by_role("row").filter(has_text="Risk")).to_contain_text(f"{risks[0]:.0%}")
        expect(wait.locator(".chart .trace")).to_have_count(2)

        page.get_by_role("button", name="Pin this setting").click()
        expect(page.locator("#pinned")).to_have_text("staff = 8, stock = 4, rule = FIFO")
        page.get_by_role("slider", name="staff").press("End")
        expect(page.locator("#broken")).to_contain_text("breaks the limit staff + stock <= 14")

        page.get_by_label("Constraint 1, limit").fill("0.01")
        expect(page.locator("#best")).to_contain_text("No input is expected")
        page.get_by_label("Constraint 1, limit").fill("3")
        page.get_by_role("button", name="Go there").click()
        expect(page.locator("#broken")).to_be_empty()
        assert page.locator("img, b").count() == 0


def test_a_running_study_is_kept_up_to_date(new_study, tmp_path):
    study = new_study[0](tmp_path / "s.db")
    with opened(tmp_path / "s.db") as page:
        expect(page.locator("#problem")).to_contain_text("needs results")
        study.fail(study.ask(), "<script>alert(1)</script>")
        expect(page.locator("#failures")).to_have_text("Trial 0 failed: <script>alert(1)</script>")
        study.run(new_study[1], 0)
        expect(page.locator("#progress")).to_contain_text("29 complete")
        expect(page.locator("#answer")).to_contain_text("29 with 2,900 draws")
        expect(page.locator("#problem")).to_be_hidden()
        expect(page.get_by_role("slider")).to_have_count(2)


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
        expect(page.locator("#panels > section").first).to_have_id("safe")
        expect(page.locator("#answer")).to_contain_text(f"{em.shares.safe:.0%} safe")
        page.get_by_label("staff, as a number").fill("5")
        page.get_by_label("stock, as a number").fill("2")
        page.get_by_label("rule", exact=True).select_option(label="FIFO")
        page.get_by_label("The input up").select_option(label="rule")
        expect(page.locator("body[data-map*='[5,2,0]'][data-map*='[0,2]']")).to_be_attached()
        chance = float(page.locator("#chance strong").get_attribute("data-value"))
        assert chance == pytest.approx(em.chance([[5, 2, 0]], safe)[0])
        expect(page.locator("#map .ytick").last).to_contain_text("<img src=x")

        page.get_by_label("The output that moves").select_option(label=WAIT)
        expect(
            page.locator("body[data-sweeps*='[5,2,0]'][data-sweeps*='put\":1']")
        ).to_be_attached()
        expect(page.locator("#sweeps h3").first).to_have_text("staff")
        x, y = page.evaluate(
            "(({x, y}) => [x, y])(document.querySelector('#sweeps .chart').data[4])"
        )
        assert y == pytest.approx(em[WAIT].predictive.quantile([[one, 2, 0] for one in x], 0.5))

        page.get_by_role("button", name="Remove").click()
        expect(page.locator("#mapped")).to_be_hidden()
        assert page.locator("img, b").count() == 0
