"""The time from a slider's move to the redrawn page, in Chromium, for an emulator of 500 inputs.

python -m benchmarks.speed.explore [--picture FILE] [MODEL OR STUDY]
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

import qfgp
from benchmarks.common.jobs import simulate
from benchmarks.common.results import machine
from qfgp.simulators import maintenance

# Move the first slider, and wait for the page's mark that it is up to date and for the next frame.
_MOVE = """place => new Promise(done => {
    const slider = document.querySelector("input[type=range]"), start = performance.now();
    const watch = new MutationObserver(() => {
        watch.disconnect();
        requestAnimationFrame(() => done(performance.now() - start));
    });
    watch.observe(document.body, {attributeFilter: ["data-what-if"]});
    slider.value = Math.round(place * slider.max);
    slider.dispatchEvent(new Event("input"));
})"""


def model(file: Path) -> Path:
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.choice(years, 500) for years in maintenance.inputs.values()])
    qfgp.QuantileEmulator().fit(X, simulate(maintenance, X, 1000, rng)).save(file)
    return file


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, nargs="?", help="by default, one of maintenance plans")
    parser.add_argument("--picture", type=Path, help="save the page here")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        command = [sys.executable, "-m", "qfgp", "explore", args.file or model(Path(folder, "m"))]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
                page = browser.new_page(viewport={"width": 1240, "height": 800})
                page.goto(server.stdout.readline().strip())
                page.wait_for_selector("#best table, #best .sign")
                if args.picture:
                    page.screenshot(path=args.picture, full_page=True)
                times = [page.evaluate(_MOVE, place) for place in np.arange(60) * 0.37 % 1]
            finally:
                server.terminate()
    middle, slow = np.quantile(times, [0.5, 0.95])
    print(f"{machine()}\nAn update takes {middle:.0f} ms, and 19 in 20 at most {slow:.0f} ms.")


if __name__ == "__main__":
    main()
