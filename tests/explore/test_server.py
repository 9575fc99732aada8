"""The page's answers, and whom it gives them to."""

import socket
from types import SimpleNamespace
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qfgp
from qfgp._explore.server import application, serving
from qfgp._explore.source import Source
from qfgp._spaces.space import domain_of
from qfgp._study.ledger import Ledger

pytestmark = pytest.mark.filterwarnings("ignore::qfgp.QFGPWarning")
WAIT = "<b>wait</b>"


class Page:
    def __init__(self, origin):
        self.source = Source("title", origin)
        self.client = application(self.source, "secret").test_client()
        self.form = self.ask("controls") if self.source.edition else None

    def ask(self, name, code=200, **question):
        response = self.client.post(f"/{name}?token=secret", json=question)
        assert response.status_code == code, response.text
        return response.json

    def what_if(self, x, **more):
        thresholds = [one["threshold"] for one in self.form["outputs"]]
        question = {"x": x, "pinned": self.form["starts"][-1]["x"], "thresholds": thresholds}
        return self.ask("what-if", **question | more)

    def best(self, goal, code=200):
        return self.ask("best", code, goal=goal, pinned=self.form["starts"][0]["x"])


@pytest.fixture(scope="module")
def page(stored):
    return Page(Ledger.open(stored[0], read_only=True))


def test_the_controls_follow_the_space_and_the_goal(page, stored):
    staff, stock, rule = page.form["inputs"]
    assert staff["stops"] == list(range(1, 13))
    assert stock["stops"][:3] == [0, 0.005, 0.01] and stock["stops"][-1] == 5
    assert rule["labels"][0] == "FIFO"
    assert [one["name"] for one in page.form["starts"]] == ["Recommended", "Today's practice"]
    assert page.form["starts"][0]["x"] == stored[1].x.tolist()
    assert page.form["outputs"][1] == {"name": WAIT, "threshold": {"side": "above", "value": 4}}


def test_the_figures_are_the_emulators(page, stored):
    x, law = [5, 2.5, 0], stored[1].emulator[WAIT].predictive
    cost, wait = page.what_if(x)["outputs"]
    found = [one["value"] for one in wait["quantiles"][0]]
    assert found == pytest.approx(law.quantile([x], [0.05, 0.5, 0.95])[0])
    assert wait["risks"][0]["value"] == pytest.approx(1 - law.cdf([x], 4)[0])
    assert wait["shares"][0] == pytest.approx(np.diff(law.cdf([x], wait["edges"])[0]))
    assert cost["fixed"] and cost["change"]["value"] == pytest.approx(170 - 302, abs=0.5)


def test_signs_name_what_is_broken_or_unknown(page):
    assert page.what_if([8, 3, 0])["broken"] == []
    assert page.what_if([12, 4, 0])["broken"] == ["It breaks the limit staff + stock <= 14."]
    assert f"90% quantile of {WAIT} is not at most 4" in page.what_if([2, 1, 0])["broken"][0]
    assert page.what_if([8, 3, 0])["outputs"][1]["unsure"] is None
    assert "No run had stock" in page.what_if([3, 9, 0])["outputs"][1]["unsure"]


def test_more_caution_costs_more_and_too_much_has_no_answer(page):
    aim, limit = page.form["goal"]
    usual, careful = (page.best([aim, limit | {"number": p}]) for p in (0.9, 0.99))
    assert careful["rows"][0]["estimates"][0]["value"] > usual["rows"][0]["estimates"][0]["value"]
    staff, stock, _ = careful["x"]
    assert stats.gamma.ppf(0.99, 4, scale=2 / staff) + 3 / (1 + stock) == pytest.approx(4, abs=0.5)
    assert page.best([aim, limit | {"limit": 0.01}]) == {"x": None}
    assert "p is 7" in page.best([aim, limit | {"number": 7}], 400)["error"]
    chance = {"kind": "above", "number": 2, "output": WAIT, "direction": "minimize"}
    assert page.best([chance])["x"][0] >= 9


def test_a_model_has_the_box_of_its_runs():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.random(40), "k": ["x", "y"] * 20, "c": 3.0})
    draws = rng.poisson(9 - 20 * (frame[["a"]].to_numpy() - 0.4) ** 2, (40, 200))
    page = Page(qfgp.QuantileEmulator().fit(frame, draws))
    (output,) = page.what_if([0.4, 1, 3])["outputs"]
    assert set(np.diff(output["edges"])) == {1} and sum(output["shares"][0]) > 0.98
    mean = page.form["goal"][0] | {"kind": "mean"}
    assert page.best([mean])["x"][0] == pytest.approx(0.4, abs=0.06)


@pytest.mark.parametrize(
    "space",
    [
        qfgp.Grid({"a": range(9)}, environment={"e": [0, 1]}),
        qfgp.Grid({"a": range(9)}, where=lambda X: X[:, 0] < 6),
        qfgp.Candidates(np.arange(6.0)[:, None]),
    ],
)
def test_other_spaces(space, tmp_path):
    study = qfgp.Study(space, qfgp.Mean(), n_initial=6, replications=50, storage=tmp_path / "s")
    study.run(lambda x, n, seed: np.random.default_rng(seed).normal(x.sum(), 0.3, n), 1)
    page = Page(Ledger.open(tmp_path / "s", read_only=True))
    assert page.best([page.form["goal"][0] | {"kind": "quantile", "number": 0.3}])["x"] == [
        8 if domain_of(space).environment.names else 5
    ]
    middle = page.what_if([2])["outputs"][0]["estimates"][0]["value"]
    assert middle == pytest.approx(2 + len(domain_of(space).environment.names) / 2, abs=0.3)


def test_a_study_is_followed_and_never_written(new_study, tmp_path):
    study = new_study[0](path := tmp_path / "s.db")
    page = Page(Ledger.open(path, read_only=True))
    assert "needs results" in page.ask("controls", 409)["error"]
    study.fail(study.ask(), "no licence")
    study.run(new_study[1], 0)
    before = path.read_bytes()
    page.source.refresh()
    status = page.client.get("/status?token=secret").json
    assert (status["problem"], status["edition"]) == (None, 1)
    assert status["progress"]["trials"] == {"complete": 29, "pending": 0, "failed": 1}
    assert status["progress"]["failures"] == [[0, "no licence"]]
    assert status["best"][0][0] == "Best input"
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("route", ["/", "/page.js", "/plotly.js", "/status", "/what-if", "/none"])
def test_nothing_is_served_without_the_token_or_under_another_name(page, route):
    for query in ("", "?token=", "?token=secre", "?token=é"):
        assert page.client.get(route + query).status_code == 403
    foreign = page.client.get(f"{route}?token=secret", headers={"Host": "example.test"})
    assert foreign.status_code == 403


def test_a_tunnel_may_change_the_port_and_bad_questions_are_refused(page):
    response = page.client.get("/?token=secret", headers={"Host": "localhost:9999"})
    assert response.status_code == 200
    assert "default-src 'none'" in response.headers["Content-Security-Policy"]
    assert page.ask("what-if", 400, x=[1])["error"]
    assert page.ask("best", 400, goal=[])["error"]


def test_it_listens_on_loopback_and_names_a_port_in_use(page):
    with serving(page.source) as address:
        assert address.startswith("http://127.0.0.1:")
        port = int(address.split(":")[2].split("/")[0])
        with pytest.raises(qfgp.InputError, match="another --port"), serving(page.source, port):
            pass


def test_ctrl_c_ends_the_command_in_a_sleep_as_windows_needs(stored, qfgp_command, monkeypatch):
    def interrupted(seconds):
        raise KeyboardInterrupt

    monkeypatch.setattr("qfgp._cli.explore.time", SimpleNamespace(sleep=interrupted))
    monkeypatch.setattr(Source, "refresh", lambda self: None)
    port = urlsplit(qfgp_command("explore", stored[0]).out).port
    with socket.create_server(("127.0.0.1", port)) as freed:
        assert freed.getsockname()[1] == port
