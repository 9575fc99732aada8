"""Each notebook runs from top to bottom in an empty folder, with shorter searches."""

import re
import textwrap
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"
# For each notebook: what follows its cell of sizes, a last cell of checks, and its pictures.
RUNS = {
    "1-paper": (
        "toy_steps, case_initial, case_steps = 3, 30, 2",
        """
        err = pd.DataFrame(table).T
        one_seed, own_seeds, default = err["err3"].iloc[1:]
        assert default < 0.01 and default < one_seed < own_seeds < 0.1
        assert err["err1"].iloc[1:3].between(0.005, 0.02).all()
        assert found["x1"].min() >= 0.8 and len(case.history) == 32
        """,
        3,
    ),
    "2-maintenance": (
        "initial, steps, further_steps = 25, 3, 1",
        """
        assert abs((fresh < 0).mean() - loss) < 0.02
        assert 'id="answer"' in open("plan.html", encoding="utf-8").read()
        """,
        4,
    ),
    "3-your-simulator": (
        None,
        """
        kinds = [trial.kind for trial in result.history if trial.state == "complete"]
        assert kinds == ["added"] * 25 + ["search"] * 8
        from qfgp._cli import main
        from qfgp._config.study import declared_cluster
        from qfgp._config.file import Config
        from pathlib import Path
        assert main(["ask", "study.toml"]) == 0  # the config file that the text shows
        assert declared_cluster(Config.read(Path("study.toml")), None).jobs == 8
        """,
        2,
    ),
    "4-agent-model": (
        "inputs, repeats = 100, 2",
        """
        median = em["reached"].predict(at)[0]
        assert abs(median - truth["reached"][0.5]).mean() < 12 and (np.diff(median) >= 0).all()
        """,
        2,
    ),
    "5-calibration": (
        "fitting_runs, policy_runs = 200, 1000",
        """
        assert fit.explained and fit.interval("contact")[1] < 0.6
        assert 0.85 < np.mean(np.array(needed) <= 120) and result.params["distancing"] < 0.6
        """,
        2,
    ),
}


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def count_pictures(notebook):
    return sum("image/png" in output.get("data", ()) for output in outputs(notebook))


def test_every_notebook_is_run():
    assert sorted(path.stem for path in FOLDER.glob("*.ipynb")) == sorted(RUNS)


@pytest.mark.parametrize("name", RUNS)
def test_a_notebook_is_stored_with_its_pictures_and_uses_only_public_names(name):
    notebook = read(name)
    nbformat.validate(notebook)
    assert count_pictures(notebook) == RUNS[name][2]
    assert not re.search(r"""["' ]/(home|tmp|work|root|Users)/""", nbformat.writes(notebook))
    for cell in notebook.cells:
        if cell.cell_type == "code":
            assert not re.search(r"\._[a-z]|import _", cell.source)


@pytest.mark.examples
@pytest.mark.parametrize("name", RUNS)
def test_a_notebook_runs(name, tmp_path, monkeypatch):
    sizes, checks, pictures = RUNS[name]
    notebook = read(name)
    if sizes:
        (cell,) = [c for c in notebook.cells if "parameters" in c.metadata.get("tags", ())]
        cell.source += f"\n{sizes}"
    for shown in re.findall(r"```toml\n(.*?)```", notebook.cells[-1].source, re.DOTALL):
        notebook.cells.append(nbformat.v4.new_code_cell(f"%%writefile study.toml\n{shown}"))
    notebook.cells.append(nbformat.v4.new_code_cell(textwrap.dedent(checks)))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    for variable in ("IPYTHONDIR", "JUPYTER_DATA_DIR", "DASK_TEMPORARY_DIRECTORY"):
        monkeypatch.setenv(variable, str(tmp_path / variable))
    (tmp_path / "empty").mkdir()
    NotebookClient(notebook, timeout=600).execute(cwd=str(tmp_path / "empty"))

    assert count_pictures(notebook) == pictures
    assert not [output.text for output in outputs(notebook) if "Warning" in output.get("text", "")]
