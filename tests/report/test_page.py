"""The page, read back with an HTML parser."""

import copy
import itertools
import re
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import qfgp
from qfgp._report import content, outputs, write_report

AXES = {"a": [0.0, 0.25, 0.5, 0.75, 1.0], "b": range(2)}
X = np.array(list(itertools.product(*AXES.values())))
DRAWS = np.random.default_rng(0).normal(X @ [2, 0.5] - 1, 0.5 + X[:, 0], (6000, len(X))).T


class Page(HTMLParser):
    """The text of each section, and every tag with its attributes."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.sections, self.section = [], {}, "head"
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "section":
            self.section = dict(attributes)["id"]

    def handle_data(self, data):
        self.sections.setdefault(self.section, []).extend(data.split())

    def __getitem__(self, section):
        return " ".join(self.sections[section]).replace("−", "-")

    def number(self, section, after):
        return float(re.search(re.escape(after) + r" (-?[\d.]+)", self[section])[1])


@pytest.fixture
def page(tmp_path):
    def write(subject):
        write_report(subject, tmp_path / "page.html")
        return Page(tmp_path / "page.html")

    return write


@pytest.fixture
def no_pictures(monkeypatch):
    for module in (content, outputs):
        monkeypatch.setattr(module, "svg", lambda name, *_, **__: name)


def make(objective, space=None, **settings):
    study = qfgp.Study(space or qfgp.Grid(AXES), objective, n_initial=60, **settings)
    study.add(X, DRAWS)
    return study


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize(
    ("direction", "x", "wanted", "tail"),
    [("maximize", (1, 1), "high", "lowest"), ("minimize", (0, 0), "low", "highest")],
)
def test_a_study_states_its_answer_and_the_risk_on_the_bad_side(page, direction, x, wanted, tail):
    result = make(qfgp.Quantile(0.4), direction=direction).result()
    found, law = page(result), stats.norm(2 * x[0] + x[1] / 2 - 1, 0.5 + x[0])
    assert f"a {x[0]} b {x[1]} 40% quantile" in found["answer"]
    value = found.number("answer", f"as {wanted} as possible")
    assert value == pytest.approx(result.value, abs=0.006)
    assert found.number("risk", "in 20 is below") == pytest.approx(law.ppf(0.05), abs=0.1)
    assert found.number("risk", "in 20 is above") == pytest.approx(law.ppf(0.95), abs=0.1)
    assert found.number("risk", "less than zero") == pytest.approx(100 * law.cdf(0), abs=1.5)
    assert re.findall(r"Average of the (\w+)", found["risk"]) == [tail]
    assert found["alternatives"].count("Clearly worse") == len(result.runners_up) == 4
    assert result.emulator.validate().verdict in found["trust"]
    assert "10 of 10" in found["search"] and "failures" not in found.sections


@pytest.mark.usefixtures("no_pictures")
def test_requirements_are_listed_and_equal_inputs_are_a_tie(page):
    limit = qfgp.Constraint(qfgp.Probability(below=-3), at_most=0.1)
    study = qfgp.Study(qfgp.Grid(AXES), qfgp.Mean(), constraints=[limit])
    study.add(X, np.repeat(DRAWS[::2], 2, axis=0))
    found = page(study.result())
    assert "Chance that output is less than -3: at most 10%" in found["answer"]
    assert "cannot be told apart from 1 runner-up." in found["answer"]
    assert found["alternatives"].count("A tie") == 1


@pytest.mark.usefixtures("no_pictures")
def test_counts_with_the_same_quantile_are_a_tie(page):
    study = qfgp.Study(qfgp.Grid(AXES), qfgp.Quantile(0.5))
    study.add(X, DRAWS > 0.25)
    assert page(study.result())["alternatives"].count("A tie the same value") == 4


def test_nothing_feasible_is_never_called_a_recommendation(page):
    impossible = [qfgp.Constraint(qfgp.Mean(), at_least=9)]
    found = page(make([qfgp.Mean(), qfgp.Quantile(0.05)], constraints=impossible).result())
    assert found["answer"].startswith("No setting tried meets the constraints")
    assert "meets every constraint is under 1%" in found["answer"]
    assert not re.search(
        "Recommended|the recommended|balanced", " ".join(map(found.__getitem__, found.sections))
    )


@pytest.mark.usefixtures("no_pictures")
def test_several_objectives_list_the_pareto_set(page):
    result = make([qfgp.Mean(), qfgp.Quantile(0.005)]).result()
    found = page(result)
    listed = re.findall(r"a = ([\d.]+), b = (\d)", found["alternatives"])
    assert len(listed) > 1 and np.array(listed, float).tolist() == [
        c.x.tolist() for c in result.pareto
    ]
    assert found["alternatives"].count("most balanced") == 1


@pytest.mark.usefixtures("no_pictures")
def test_an_emulator_of_few_draws_is_doubted_and_its_tails_are_left_out(page):
    found = page(qfgp.QuantileEmulator().fit(X[:3], DRAWS[:3, :2]))
    assert found["answer"].startswith("Do not trust this emulator yet")
    assert "3 settings and 6 runs" in found["answer"] and "x1 0 to 0.25" in found["answer"]
    assert "median" in found["risk"] and "in 20" not in found["risk"]
    assert not {"alternatives", "search"} & found.sections.keys()


@pytest.mark.usefixtures("no_pictures")
def test_an_objective_rarer_than_the_draws_is_called_a_prediction(page):
    study = qfgp.Study(qfgp.Grid(AXES), qfgp.CVaR(0.001))
    study.add(X, DRAWS[:, :20])
    assert "it takes 3,688 runs to measure, and the answer has 20" in page(study.result())["answer"]


def test_names_and_messages_stay_text_and_the_page_stands_alone(page):
    name, wind, output = "<i>$\\a$", '"><b x="', "</svg><u>成本&amp;"
    study = make(qfgp.Mean(), qfgp.Box({name: (0, 1)}, environment={wind: [0, 1]}))
    for reason in ["<script>{{ 6 * 7 }}\x1b"] * 5 + ["start" + "." * 5000 + "end"]:
        study.fail(study.ask(), reason)
    study.ask()
    result = study.result()
    result.emulator.output_name = output
    with matplotlib.rc_context({"text.usetex": True, "text.color": "#abcdef"}):
        before, figures = copy.deepcopy(dict.copy(matplotlib.rcParams)), pyplot.get_fignums()
        found = page(result)
        assert dict.copy(matplotlib.rcParams) == before and pyplot.get_fignums() == figures

    assert name in found["answer"] and output in found["answer"] and wind in found["risk"]
    assert "6 of 17 simulator calls failed" in found["answer"] and "1 of 17" in found["answer"]
    assert "5 calls <script>{{ 6 * 7 }} Trial 10:" in found["failures"]
    assert re.search(r"and 2 more 1 call start\.+ \[\.\.\.\] \.+end Trial 15", found["failures"])
    tags = [tag for tag, _ in found.tags]
    assert not {"i", "u", "script", "link", "img"} & set(tags) and tags.count("svg") == 6
    assert not any(tag == "b" and "x" in attributes for tag, attributes in found.tags)
    values = [item for _, attributes in found.tags for item in attributes.items()]
    assert not any("#abcdef" in value for _, value in values)
    ids = [value for key, value in values if key == "id"]
    links = {value for key, value in values if key.endswith(("href", "src"))}
    assert len(ids) == len(set(ids)) and links <= {f"#{one}" for one in ids}


@pytest.mark.usefixtures("no_pictures")
def test_the_page_is_written_whole_or_not_at_all(tmp_path, monkeypatch):
    emulator, target = qfgp.QuantileEmulator().fit(X, DRAWS), tmp_path / "page.html"
    target.write_text("earlier")
    with pytest.raises(qfgp.InputError, match=r"study\.result\(\)"):
        write_report(make(qfgp.Mean()), target)
    for path, cause in [(tmp_path / "absent" / "a.html", "No such file"), (tmp_path, "not a file")]:
        with pytest.raises(qfgp.StorageError, match=cause):
            write_report(emulator, path)

    def full(_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(qfgp.StorageError, match="No space left"):
        patch.setattr("os.fsync", full)
        write_report(emulator, target)
    assert list(tmp_path.iterdir()) == [target] and target.read_text() == "earlier"
    write_report(emulator, target)
    assert target.read_text(encoding="utf-8").endswith("</html>")


TODAY = {"staff": 8, "rule": "<b>old"}
SERVICE = qfgp.Probability(above=2, of="wait")


def desk(x, n, seed):
    rng = np.random.default_rng(seed)
    wait, nothing = rng.normal(3 - x[0] / 4 + x[1] / 100, 0.3, n), np.full(n, np.nan)
    wait[0] = np.nan
    return {
        "served": rng.poisson(20, n),
        "wait": wait,
        "cost": np.full(n, 30.5 * x[0]),
        "wild": rng.normal(np.sin(99 * x[0] + 2 * x[1]) * 9, 0.1, n),
        "broken": nothing,
        "rare": wait if x.tolist() == [8, 0] else nothing,
    }


def staffed(objective, start=TODAY, **settings):
    space = qfgp.Grid({"staff": range(1, 10), "rule": ["<b>old", "new"]}, subject_to="staff <= 8")
    settings |= {"direction": "minimize", "options": qfgp.Options(max_lost=0.1), "start": [start]}
    return qfgp.optimize(
        desk, space, objective, n_initial=16, replications=50, n_iterations=0, **settings
    )


@pytest.fixture(scope="module")
def plan():
    return staffed(qfgp.Mean(of="cost"), constraints=[qfgp.Constraint(SERVICE, at_most=0.1)])


def test_a_cost_and_a_wait_are_each_covered(plan, page):
    found = page(plan)
    card, gain = found["answer"], -plan.compare(TODAY).value
    assert f"rule {plan.params['rule']} Mean of cost" in card
    assert f"as low as possible {plan.value:g} The same in every run" in card
    assert "Chance that wait is more than 2: at most 10%" in card and "staff <= 8" in card
    assert "The start is staff = 8, rule = <b>old. The start is expected to meet" in card
    assert f"better by {gain:g} , against 244 at the start" in card
    assert f"{plan.lost} of 800 runs gave no number" in card and plan.lost == 16
    assert "cost does not vary" in found["risk"] and found["risk"].count("Typical run") == 1
    assert re.findall(r"Average of the (\w+)", found["risk"]) == ["highest"]
    median = plan.estimate(qfgp.Quantile(0.5, of="wait"))[0]
    assert found.number("risk", "(median)") == pytest.approx(median, abs=0.006)
    served = plan.estimate(qfgp.Mean(of="served"))[0]
    assert found.number("others", "served") == pytest.approx(served, abs=0.06)
    assert "broken Could not be fitted" in found["others"] and "rare" in found["others"]
    assert "treat the inputs as independent" in found["drivers"]
    for name in ("cost", "wait"):
        assert f"{name}: {plan.emulator[name].validate().verdict}" in found["trust"]


@pytest.mark.usefixtures("no_pictures")
def test_an_emulator_covers_each_output_and_leads_with_the_worst(plan, page):
    found = page(plan.emulator)
    assert found["answer"].split(" is predicted least well. ")[1].startswith("Do not trust")
    assert "rule <b>old, new" in found["answer"] and "broken" in found["others"]
    assert all(f"{name}: " in found["trust"] for name in ("served", "wait", "cost", "wild"))


@pytest.mark.usefixtures("no_pictures")
def test_a_start_may_be_better_and_break_a_requirement(page):
    start, aim = {"staff": 1, "rule": "new"}, qfgp.Mean(of="wild")
    limits = [qfgp.Constraint(SERVICE, at_most=0.1), qfgp.Constraint(aim, at_most=99)]
    result = staffed(qfgp.Mean(of="cost"), start, constraints=limits)
    card = page(result)["answer"]
    assert f"worse by {result.compare(start).value:g}" in card
    assert "is not expected to meet the constraints: the chance that it does is under 1%" in card
    assert "Do not trust" not in card and "Do not trust" in page(result)["trust"]


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize(("start", "unsure"), [((0.0, 0), False), ((1.0, 0), True)])
def test_the_gain_has_the_interval_of_compare(page, start, unsure):
    draws = np.repeat(DRAWS[::2], 2, axis=0) + 0.003 * X[:, 1:]
    study = qfgp.Study(qfgp.Grid(AXES), qfgp.Mean(), start=[start])
    study.add(X, draws)
    result = study.result()
    card, gain = page(result)["answer"], result.compare(start)
    shown = re.search(r"better by (\S+) \(95% interval: (\S+) to (\S+)\)", card).groups()
    assert list(map(float, shown)) == pytest.approx([gain.value, *gain.interval], abs=0.006)
    assert ("the interval includes zero" in card) == unsure


@pytest.mark.usefixtures("no_pictures")
def test_a_result_s_page_ignores_what_becomes_of_its_emulator(page):
    result = make(qfgp.Mean()).result()
    before = page(result).sections
    result.emulator.fit(X[:3, :1], DRAWS[:3, :2])
    assert page(result).sections == before


@pytest.mark.usefixtures("no_pictures")
def test_an_unfinished_study_says_so_with_its_budget(page):
    def simulator(x, n, seed):
        return np.random.default_rng(seed).normal(x[0], 1, n)

    study = qfgp.Study(qfgp.Grid(AXES), qfgp.Mean(), replications=50, max_draws=600)
    for trial in study.ask_batch(4):
        study.tell(trial, simulator(trial.x, trial.n, trial.seed))
    early = page(study.result())
    assert early["answer"].startswith("Best so far: the study is not finished")
    assert "200 of its budget of 600 runs" in early["answer"]
    assert "ecommend" not in " ".join(map(early.__getitem__, early.sections))
    study.run(simulator)
    card = page(study.confirm(simulator, max_draws=100))["answer"]
    assert card.startswith("Recommended") and "600 runs, and 100 more to confirm" in card


@pytest.mark.usefixtures("no_pictures")
def test_failures_with_one_cause_are_grouped(page):
    study = make(qfgp.Mean(), qfgp.Box({"a": (0, 1), "b": (0, 1)}))
    reasons = [f"NaN at t={t} in /tmp/qfgp-{name}/out" for t, name in [(1.5, "xa"), (2e-9, "yb")]]
    for reason in [*reasons, "exit status 1", "exit status 139"]:
        study.fail(study.ask(), reason)
    assert re.findall(r"(\d) calls? ", page(study.result())["failures"]) == ["2", "1", "1"]


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("measured", [False, True])
def test_a_skewed_output_has_the_average_of_its_histogram(page, measured):
    draws = np.random.default_rng(1).lognormal(X[:, :1], 1.1, (len(X), 30 if measured else 4))
    study = qfgp.Study(qfgp.Grid(AXES), qfgp.Mean())
    study.add(X, draws)
    subject = study.result() if measured else study.result().emulator
    bars = qfgp.plots.outcomes(subject, ax=matplotlib.figure.Figure().subplots()).patches
    drawn = sum(bar.get_center()[0] * bar.get_height() for bar in bars)
    assert page(subject).number("risk", "Average") == pytest.approx(drawn, rel=0.1)
