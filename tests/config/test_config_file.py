"""A config file gives the study that the same words give in Python."""

import contextlib
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qfgp
from qfgp._config.earlier import earlier_runs
from qfgp._config.file import Config
from qfgp._config.simulators import build_simulator
from qfgp._config.study import declared_cluster, study_arguments, study_settings
from qfgp._execution.cluster import Scheduler, Slurm
from qfgp._spaces.inputs import Input
from qfgp._study.resuming import to_record
from qfgp._study.settings import make_settings
from qfgp.simulators import Maintenance, toy

GOAL = "[objective]\nquantile = 0.4\n"
TOY = "n_iterations = 0\n" + GOAL + '[simulator]\nbuiltin = "toy"\n'
GRID = "n_iterations = 0\n" + GOAL + "[grid]\na = [1, 2, 3]\n"
ONCE = '[simulator]\nfunction = "model:once"\nper_run = true\n'


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "study.toml").write_bytes(text.encode(encoding))
        return Config.read(tmp_path / "study.toml")

    return read


def same(file, *arguments, **options):
    declared = make_settings(**study_arguments(file))
    assert to_record(declared) == to_record(make_settings(*arguments, **options))


def test_everything_at_once(read):
    file = read("""
        n_initial = 12
        replications = "adaptive"
        max_draws = 1e5
        seed = 7
        [box]
        rate = [0.0, 1.0]
        load = { from = 1, to = 2 }
        spares = { from = 1, to = 8, step = 1 }
        [environment]
        wind = { distribution = "weibull_min", c = 2, scale = 7 }
        rain = { values = [0, 1], probabilities = [0.75, 0.25] }
        day = { from = 1, to = 3 }
        [objective]
        cvar = 0.1
        tail = "upper"
        direction = "minimize"
        [[constraint]]
        probability_below = 0
        at_most = 0.2
        [[constraint]]
        mean = true
        at_least = 1
        [options]
        bounds = [-5, inf]
        kernel = "rbf"
    """)
    wind = stats.weibull_min(c=2, scale=7)
    same(
        file,
        qfgp.Box(
            {"rate": (0.0, 1.0), "load": (1.0, 2.0), "spares": range(1, 9)},
            environment={"wind": wind, "rain": {0: 0.75, 1: 0.25}, "day": [1, 2, 3]},
        ),
        qfgp.CVaR(0.1, "upper"),
        direction="minimize",
        n_initial=12,
        replications="adaptive",
        max_draws=100_000,
        seed=7,
        constraints=[
            qfgp.Constraint(qfgp.Probability(0), at_most=0.2),
            qfgp.Constraint(qfgp.Mean(), at_least=1),
        ],
        options=qfgp.Options(bounds=(-5, None), kernel="rbf"),
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.filterwarnings("ignore:.*was read as windows-1252")
def test_a_grid_and_two_objectives_as_windows_saves_them(read, encoding):
    text = """[grid]
        "année" = { from = 41, to = 50 }
        b = { from = 0.1, to = 0.4, step = 0.1 }
        [[objective]]
        mean = true
        [[objective]]
        quantile = 0.9
        direction = "minimize"
    """
    space = qfgp.Grid({"année": range(41, 51), "b": [0.1, 0.2, 0.3, 0.4]})
    file = read(text.replace("\n", "\r\n"), encoding)
    same(file, space, [qfgp.Mean(), qfgp.Quantile(0.9)], direction=["maximize", "minimize"])


def test_candidates_come_from_a_table_beside_the_file(read, tmp_path):
    (tmp_path / "plans.csv").write_text("name;A;b\nx;1;2.500\ny;2;3\nz;4;1\n")
    text = GOAL + '[candidates]\nfile = "plans.csv"\ninputs = ["b", "a"]\n'
    with pytest.raises(qfgp.InputError, match=r"the key decimal in \[candidates\]"):
        study_arguments(read(text))
    space = qfgp.Candidates([[2.5, 1], [3, 2], [1, 4]], names=["b", "a"])
    same(read(text + 'decimal = "point"'), space, qfgp.Quantile(0.4))


def test_categories_scales_limits_starts_and_outputs(read):
    file = read("""
        max_draws = 900
        subject_to = ["a + 2*rate <= 20"]
        [box]
        a = { from = 1, to = 15, step = 1 }
        rate = { from = 0.1, to = 100, log = true }
        size = { from = 1, to = 100, log = true, count = 3 }
        rule = ["LIFO", "FIFO"]
        spare = [false, true]
        make = { categories = [7, 3] }
        [environment]
        sky = { values = ["wet", "dry"], probabilities = [0.25, 0.75] }
        site = { categories = [4, 2] }
        load = { from = 1, to = 100, log = true, count = 3 }
        [[start]]
        a = 8
        rate = 5
        size = 10
        rule = "FIFO"
        spare = true
        make = 3
        [objective]
        mean = true
        of = "cost"
        [[constraint]]
        probability_above = 2
        of = "wait"
        at_most = 0.1
        [options]
        max_lost = 0.05
        [simulator]
        per_run = true
    """)
    axes = {"a": range(1, 16), "rate": qfgp.Log(0.1, 100), "size": qfgp.Log(1, 100, 3)}
    axes |= {"rule": ["LIFO", "FIFO"], "spare": [False, True], "make": qfgp.Categorical([7, 3])}
    laws = {"sky": {"wet": 0.25, "dry": 0.75}, "site": qfgp.Categorical([4, 2])}
    same(
        file,
        qfgp.Box(axes, environment=laws | {"load": [1, 10, 100]}, subject_to=["a + 2*rate <= 20"]),
        qfgp.Mean(of="cost"),
        constraints=[qfgp.Constraint(qfgp.Probability(above=2, of="wait"), at_most=0.1)],
        start=[{"a": 8, "rate": 5, "size": 10, "rule": "FIFO", "spare": True, "make": 3}],
        options=qfgp.Options(max_lost=0.05),
        max_draws=900,
        per_run=True,
    )


def test_candidates_with_categories_and_a_limit(read, tmp_path):
    (tmp_path / "plans.csv").write_text("a,rule,make\n2,x,7\n5,y,3\n3,y,7\n9,x,3\n")
    text = f'subject_to = "a <= 5"\n{GOAL}[candidates]\nfile = "plans.csv"\ncategories = ["make"]'
    plans = pd.DataFrame({"a": [2, 5, 3], "rule": list("xyy"), "make": pd.Categorical([7, 3, 7])})
    same(read(text), qfgp.Candidates(plans, subject_to=["a <= 5"]), qfgp.Quantile(0.4))


def test_earlier_outputs_take_the_goals_names(read, tmp_path):
    (tmp_path / "old.csv").write_text("a,COST,Wait\n1,2,3\n")

    def draws(of, output):
        text = GRID.replace("[grid]", f"{of}\n[grid]")
        file = read(f'{text}[earlier_runs]\nfile = "old.csv"\noutput = {output}')
        return earlier_runs(file, file.tables("earlier_runs")[0], study_settings(file))[1][0].draws

    assert draws('of = "cost"', '["Cost", "wait"]') == {"cost": [2], "wait": [3]}
    assert draws('of = "cost"', '"cost"') == {"cost": [2]}
    assert draws("", '["cost"]') == {"": [2]}
    with pytest.raises(qfgp.InputError, match=r"about 'cost', but \[earlier_runs\] has 'Wait'"):
        draws('of = "cost"', '"wait"')
    with pytest.raises(qfgp.InputError, match="Say which one"):
        draws("", '["cost", "wait"]')


def test_built_in_simulators_take_parameters_and_inputs_in_any_order(read):
    file = read(
        GOAL + '[simulator]\nbuiltin = "maintenance"\n'
        "[simulator.parameters]\nages = [5]\ncosts.outage = 9"
    )
    direct = Maintenance(ages=(5,), costs=Maintenance.Costs(outage=9))
    same(file, qfgp.Grid(direct.inputs), qfgp.Quantile(0.4))
    simulator = build_simulator(file, [Input("x2"), Input("x1")])
    assert np.array_equal(simulator(np.array([12.0, 45]), 50, 1), direct([45, 12], 50, 1))
    space = qfgp.Grid({name: toy.inputs[name] for name in ("x2", "x3")}, environment={"x1": [0, 1]})
    same(read(TOY + "[environment]\nx1 = [0, 1]"), space, qfgp.Quantile(0.4))


def test_clusters(read, tmp_path):
    file = read('[cluster]\njobs = 3\ngpus = 1\nfolder = "logs"')
    assert declared_cluster(file, None) == Slurm(jobs=3, gpus=1, folder=tmp_path / "logs")
    assert declared_cluster(file, "127.0.0.1:1") == Scheduler("127.0.0.1:1")
    pem = tmp_path / "c.pem"
    pem.touch()
    file = read('[cluster]\naddress = "tls://localhost:1"\ntls_ca_file="c.pem"\ntls_cert="c.pem"')
    assert declared_cluster(file, None) == Scheduler("tls://localhost:1", pem, pem)


def test_the_manuals_config_files(read, tmp_path, qfgp_command):
    (tmp_path / "centre.py").write_text("def run(front, back, rule, patience, seed): ...")
    page = (Path(__file__).parents[2] / "docs/reference/config.md").read_text("utf-8")
    found = []
    for text in re.findall(r"(?s)```toml\n(.*?)```", page):
        with contextlib.chdir(tmp_path):
            settings = study_settings(file := read(text))
        assert callable(build_simulator(file, settings.inputs))
        found.append(settings.names)
    assert found == [
        ("x1", "x2", "x3"),
        ("rate", "spares", "price"),
        ("front", "back", "rule", "patience"),
        ("load", "staff"),
        ("front", "patience", "rule", "back"),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("n_iteration = 3", "'n_iteration'. Did you mean 'n_iterations'"),
        ("[objectve]", "Did you mean 'objective'"),
        ("[objective]\nquantlie = 0.4", "Did you mean 'quantile'"),
        (TOY + "seed = 3", "belongs above the first [table]"),
        (GRID + "seed = 3", "belongs above the first [table]"),
        ("quantile = 0.4", "belongs in [objective]"),
        ('seed = "3"', "seed is '3'; expected a whole number"),
        ("seed = true", "expected a whole number"),
        ("seed = 1\nn_initial =", "line 2"),
        ('storage = "C:\\Users\\me"', "single quotes"),
        ("seed\u00a0= 1", "no-break spaces"),
        ("seed = 1", "no [objective]"),
        (GOAL, "exactly one of: grid, box, candidates"),
        (GOAL + "mean = true", "has quantile and mean"),
        (TOY.replace("0.4", "40"), "quantile in [objective]"),
        (TOY.replace("n_iterations = 0", ""), "no budget"),
        (TOY.replace("toy", "tpy"), "Did you mean 'toy'"),
        (TOY + "[options]\npatiense = 3", "Did you mean 'patience'"),
        (TOY + "[cluster]\njbos = 3", "Did you mean 'jobs'"),
        (TOY + '[cluster]\njobs = 3\naddress = "localhost:1"', "Keep one"),
        (TOY + "[grid]\na = [1, 2]", "has the inputs x1, x2, x3"),
        (TOY + "parameters.scale = 2", "takes no parameters"),
        (TOY + 'output = "a"', "goes with command"),
        (TOY.replace("toy", "fleet") + "parameters.costs.outgae = 2", "Did you mean 'outage'"),
        (GRID, "exactly one of: builtin, function, command"),
        (GRID + "b = { from = 1, too = 2 }", "Did you mean 'to'"),
        (GRID + "b = { from = 0.5, to = 2 }", "lacks the key 'step'"),
        (GRID + "b = { from = 3, to = 2 }", "from <= to"),
        (GRID + '[environment]\nw = { distribution = "nrom" }', "Did you mean 'norm'"),
        (GRID + '[environment]\nw = { distribution = "norm", scale = -1 }', "does not allow"),
        (GRID + '[simulator]\ncommand = "./model {a}"', "a list in square brackets"),
        (GRID + '[simulator]\ncommand = ["m", "{a}", "{sed}"]', "Did you mean 'seed'"),
        (GRID + '[simulator]\nfunction = "model"', "expected 'module:function'"),
        (GRID + '[simulator]\nfunction = "modle:f"', "Did you mean 'model'"),
        (GRID + '[simulator]\nfunction = "model:simulat"', "Did you mean 'simulate'"),
        (GRID + '[simulator]\nfunction = "model:simulate"\nparameters.gian = 1', "mean 'gain'"),
        (GRID + '[simulator]\nfunction = "broken.py:f"', "broken.py, line 1"),
        (GRID + '[simulator]\nfunction = "random:f"', "name of another module"),
        (GRID + "b = { from = 1, to = inf }", "no finite bound. Give the widest range"),
        (GOAL + "[box]\nb = [0, inf]", "[box] b holds inf"),
        (GRID + "b = { from = 0, to = 9, log = true }", "0 < low < high"),
        (GRID + "b = { from = 1, to = 9, count = 3 }", "goes with log = true"),
        (GRID + "b = { from = 1, to = 9, log = true, step = 2 }", "Give count"),
        (GRID + 'b = [1, "2"]', "{ categories = [3, 7] }"),
        (GRID + 'b = ["0", "1"]', "{ categories = [3, 7] }"),
        (GRID + 'subject_to = ["a <= 2"]', "belongs above the first [table]"),
        ('subject_to = ["a*a <= 2"]\n' + GRID, "is not linear"),
        (GRID + 'b = ["on", "off"]\n[start]\na = 1\nb = "of"', "unknown category"),
        (GRID + "[start]\naa = 1", "Did you mean 'a'"),
        (GRID + "b = [1, 2]\n[start]\na = 1", "lacks the key 'b'"),
        ("max_lost = 0.1\n" + GRID, "belongs in [options]"),
        ("max_draws = 500\n" + TOY + "per_run = true", "goes with function or command"),
        (TOY + "[grid]\nx1 = { categories = [3, 7] }", "take only numbers"),
        (GRID + '[simulator]\nfunction = "model:once"', "per_run = true in [simulator]"),
        (GRID + ONCE, "needs a budget"),
        ("max_draws = 500\n" + GRID + ONCE + "parameters.a = 1", "The study chooses a"),
        ("max_draws = 500\n" + GRID + "b = [1, 2]\n" + ONCE, "the inputs' names"),
        (TOY + '[earlier_runs]\nstudy = "a.db"\noutput = "y"', "goes with file"),
    ],
)
def test_mistakes_are_named_before_anything_is_stored(qfgp_command, text, message):
    Path("study.toml").write_text(text, "utf-8")
    Path("model.py").write_text("def simulate(x, n, seed, gain=1): ...\ndef once(a, seed): ...")
    Path("broken.py").write_text("1 / 0")
    Path("random.py").touch()
    said = qfgp_command("run", "study.toml", code=2).err
    assert message in said
    assert "study.toml" in said
    assert not Path("study.db").exists()
