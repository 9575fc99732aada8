"""The page's answers, and whom it gives them to."""

import socket
from types import SimpleNamespace
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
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

    def best(self, objective=None, constraints=(), code=200, pinned=None):
        aim, pinned = (
            self.form["objective"] | (objective or {}),
            pinned or self.form["starts"][0]["x"],
        )
        return self.ask("best", code, objective=aim, constraints=constraints, pinned=pinned)

    def signs(self, x, kind):
        return " ".join(self.what_if(x)["signs"][0][kind])


def rows(found):
    return {row["title"]: row["cells"] for row in found["rows"]}


def stored_page(path):
    return Page(Ledger.open(path, read_only=True))


@pytest.fixture(scope="module")
def page(stored):
    return Page(Ledger.open(stored[0], read_only=True))


def test_the_controls_follow_the_space_and_the_goal(page, stored):
    staff, stock, rule = page.form["inputs"]
    assert staff["stops"] == list(range(1, 13))
    assert stock["stops"][:3] == [0, 0.005, 0.01] and stock["stops"][-1] == 5
    assert rule["labels"][0] == "FIFO"
    assert [one["name"] for one in page.form["starts"]] == ["Recommended", "The start"]
    assert page.form["starts"][0]["x"] == stored[1].x.tolist()
    assert page.form["outputs"][1]["threshold"] == {"side": "above", "value": 4}


def test_the_figures_are_the_emulators_also_where_a_setting_was_run(page, stored):
    law = stored[1].emulator[WAIT]
    for x in ([5, 2.5, 0], stored[1].x.tolist()):
        cost, wait = page.what_if(x)["outputs"]
        found = rows(wait)
        median, (low, high) = found["Typical run (median)"][0], law.interval([x], 0.5)
        assert median["value"] == pytest.approx(law.predict([x])[0])
        assert median["ends"] == pytest.approx([low[0], high[0]])
        assert found["Chance of more than 4"][0]["value"] == pytest.approx(1 - law.cdf([x], 4)[0])
        assert wait["shares"][0] == pytest.approx(np.diff(law.cdf([x], wait["edges"])[0]))
    assert sum("median" in title.lower() for title in found) == 1
    assert f"Measured on {stored[1].runs:,} runs at this setting" in cost["measured"][0]
    (change,) = (row["cells"][2] for row in page.what_if([5, 2.5, 0])["outputs"][0]["rows"])
    assert change["value"] == pytest.approx(170 - 302, abs=0.5)


def test_equal_costs_are_a_tie(page):
    cost = page.what_if([9, 4, 0])["outputs"][0]
    assert cost["rows"][0]["cells"][2]["text"] == "a tie"


def test_signs_name_what_is_broken_or_unknown(page):
    assert page.what_if([8, 3, 0])["signs"][0] == {"against": [], "doubts": []}
    assert page.signs([12, 4, 0], "against") == "It breaks the limit staff + stock <= 14."
    assert f"the 90% quantile of {WAIT} is at most 4" in page.signs([2, 1, 0], "against")
    pinned = page.what_if([8, 3, 0], pinned=[3, 9, 0])["signs"][1]
    assert "stock = 9 lies outside" in pinned["doubts"][0]


def test_more_caution_costs_more_and_too_much_has_no_answer(page, stored):
    (limit,) = page.form["constraints"]
    usual, careful = (page.best(None, [limit | {"number": p}]) for p in (0.9, 0.99))
    assert usual["x"] == stored[1].x.tolist()
    assert careful["rows"][0]["cells"][0]["value"] > usual["rows"][0]["cells"][0]["value"]
    staff, stock, _ = careful["x"]
    assert stats.gamma.ppf(0.99, 4, scale=2 / staff) + 3 / (1 + stock) == pytest.approx(4, abs=0.5)
    assert not page.best(None, [limit | {"limit": 0.01}])["feasible"]
    assert "level is 700%" in page.best(None, [limit | {"number": 7}], 400)["error"]
    assert page.best({"kind": "above", "number": 2, "output": WAIT})["x"][0] >= 9


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.random(60), "size": pd.Categorical([10, 20, 50] * 20), "c": 3.0})
    frame["rate"] = 10 ** rng.uniform(-3, 1, 60)
    mean = 9 - 20 * (frame["a"] - 0.4) ** 2 + 3 * (frame["size"] == 20)
    frame["size"] = frame["size"].cat.rename_categories(str)
    return Page(qfgp.QuantileEmulator().fit(frame, rng.poisson(mean, (200, 60)).T))


def test_a_model_has_the_box_of_its_runs_and_its_own_categories(model):
    best = model.best({"kind": "mean"})
    assert best["x"][0] == pytest.approx(0.4, abs=0.06) and best["settings"][1] == ["size", "20"]
    assert model.what_if(best["x"])["signs"][0]["doubts"] == []
    a, _, _, rate = model.form["inputs"]
    assert rate["log"] and not a["log"] and 0.03 < rate["stops"][len(rate["stops"]) // 2] < 0.3


def test_numbers_that_a_table_declares_as_categories_stay_those(qfgp_command, tmp_path):
    size, noise = np.repeat([10, 20, 50], 30), np.random.default_rng(0).normal(size=90)
    pd.DataFrame({"size": size, "y": 5 * (size == 20) + noise}).to_csv(tmp_path / "t", index=False)
    options = ("--output", "y", "--categories", "size", "--model", tmp_path / "m")
    qfgp_command("fit", tmp_path / "t", *options)
    page = Page(qfgp.QuantileEmulator.load(tmp_path / "m"))
    best = page.best()
    assert best["settings"] == [["size", "20"]] and page.what_if(best["x"])["outputs"]


def test_counts_have_no_decimals_and_chances_are_never_certain(model):
    x = model.form["starts"][0]["x"]
    far = [{"side": "above", "value": 500}]
    (output,) = model.what_if([0.9, *x[1:]], thresholds=far)["outputs"]
    assert set(np.diff(output["edges"])) == {1} and sum(output["shares"][0]) > 0.98
    found = rows(output)
    for cell in (*found["Typical run (median)"], *found["1 run in 20 is above"]):
        assert "." not in cell["text"] + cell["interval"]
    assert found["Chance of more than 500"][0]["text"].startswith("under 0.0")


def test_a_limit_that_the_pinned_setting_narrowly_meets_has_an_answer(model):
    pinned = [0.123, *model.form["starts"][0]["x"][1:]]
    value = rows(model.what_if(pinned)["outputs"][0])["Average"][0]["value"]
    ends = {"at_least": value - 1e-9, "at_most": value + 1e-9}
    row = model.form["objective"] | {"kind": "mean"}
    limits = [row | {"side": side, "limit": limit} for side, limit in ends.items()]
    assert model.best(None, limits, pinned=pinned)["feasible"]


def fragile(x, n, seed):
    if x[0] > 0.7:
        raise RuntimeError(f"diverged at {x[0]:.3f}, seed {seed}")
    return np.random.default_rng(seed).normal(x.sum(), 0.05, n)


@pytest.mark.parametrize("verb", ["optimize", "emulate"])
def test_what_crashed_or_is_forbidden_has_a_sign_and_is_never_the_best(verb, tmp_path):
    axes = {"a": np.arange(11) / 10, "b": range(5)}
    space, how = qfgp.Grid(axes, where=lambda X: X[:, 1] < 3), {"storage": tmp_path / "s"}
    if verb == "optimize":
        found = qfgp.optimize(fragile, space, qfgp.Mean(), n_initial=20, n_iterations=0, **how)
    else:
        found = qfgp.emulate(fragile, space, max_draws=200, n_initial=20, **how)
    page, crashed = stored_page(tmp_path / "s"), [t for t in found.history if t.state == "failed"]
    assert "at this setting failed: RuntimeError: diverged" in page.signs(
        [*crashed[0].x], "against"
    )
    assert page.signs([0.3, 3], "against") == "The study's where= test forbids it."
    assert all(page.signs([0.3, b], "against") == "" for b in range(3))
    assert all("diverged" in page.signs([1, b], "against") for b in range(3))
    limit = page.form["objective"] | {"kind": "mean", "side": "at_least", "limit": 0}
    ruled_out = [page.ask("plane", x=[a, 1], constraints=[limit])["ruled_out"] for a in (0.3, 1)]
    assert ruled_out == [False, True]
    a, b = page.best({"kind": "quantile", "number": 0.9})["x"]
    assert a <= 0.7 and b == 2
    (cause,) = page.source.status()["progress"]["failures"]
    assert cause.startswith(f"{len(crashed)} calls failed")


def test_a_where_on_a_box_is_known_from_the_points_round_a_setting(tmp_path):
    space = qfgp.Box({"a": (0, 0.7), "b": (0, 1)}, where=lambda X: X[:, 0] < X[:, 1])
    qfgp.optimize(fragile, space, qfgp.Mean(), n_iterations=0, storage=tmp_path / "s")
    page = stored_page(tmp_path / "s")
    assert "forbids the settings round it" in page.signs([0.5, 0.3], "against")
    assert page.signs([0.3, 0.5], "against") == ""


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2)
    ),
    max_leaves=4,
)


@settings(max_examples=150)
@given(st.data())
def test_a_question_with_any_part_spoilt_is_answered_or_gets_a_400(page, data):
    x, form = [8, 3, 0], page.form
    thresholds = [one["threshold"] for one in form["outputs"]]
    name, question = data.draw(
        st.sampled_from(
            [
                ("what-if", {"x": x, "pinned": x, "thresholds": thresholds}),
                ("best", {key: form[key] for key in ("objective", "constraints")} | {"pinned": x}),
                ("along", {"x": x, "output": 1}),
                ("plane", {"x": x, "constraints": form["constraints"], "inputs": [0, 1]}),
                ("pair", {"x": x, "pinned": x, "outputs": [0, 1]}),
            ]
        )
    )

    def spoilt(value, top=False):
        if not isinstance(value, dict | list) or (not top and data.draw(st.integers(0, 3)) == 3):
            return data.draw(JSON)
        key = data.draw(
            st.sampled_from(list(value if isinstance(value, dict) else range(len(value))))
        )
        found = value.copy()
        found[key] = spoilt(value[key])
        return found

    response = page.client.post(f"/{name}?token=secret", json=spoilt(question, True))
    assert response.status_code in (200, 400), response.text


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
    assert page.best({"kind": "quantile", "number": 0.3})["x"] == [
        8 if domain_of(space).environment.names else 5
    ]
    middle = page.what_if([2])["outputs"][0]["rows"][0]["cells"][0]["value"]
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
    assert status["progress"]["calls"] == {"complete": 29, "pending": 0, "failed": 1}
    assert status["progress"]["failures"] == ["1 call failed: no licence"]
    assert status["summary"]["lines"][0][0] == "Best input"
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
    for body in ("{", "[]", "[" * 10**5, b"\xff"):
        assert page.client.post("/best?token=secret", data=body).status_code == 400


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
