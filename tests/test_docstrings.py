"""Each public call has typed arguments, says what it returns, and has an example that runs."""

import doctest
import inspect
import typing

import matplotlib.pyplot as plt
import pytest

import qfgp
from qfgp import plots, simulators


def public_calls():
    found = {name: getattr(qfgp, name) for name in qfgp.__all__}
    found |= {f"plots.{name}": getattr(plots, name) for name in plots.__all__}
    found |= {name: getattr(simulators, name) for name in ("Command", "Maintenance")}
    found = {k: v for k, v in found.items() if not issubclass(_kind(v), Exception)}
    for name, kind in list(found.items()):
        if inspect.isclass(kind) and kind is not qfgp.QFEI:  # whose methods are BoTorch's
            members = inspect.getmembers(kind, inspect.isroutine)
            found |= {f"{name}.{key}": own for key, own in members if not key.startswith("_")}
    history = typing.get_type_hints(qfgp.Result)["history"]
    return found | {"toy.quantile": simulators.toy.quantile, "to_frame": history.to_frame}


def _kind(call):
    return call if inspect.isclass(call) else object


CALLS = public_calls()


@pytest.mark.parametrize("name", CALLS)
def test_a_call_has_real_types_and_says_what_it_returns(name):
    signature = inspect.signature(CALLS[name])
    for one in signature.parameters.values():
        assert one.name == "self" or one.annotation is not one.empty
        assert "typing.Any" not in str(one.annotation)
        assert one.kind is not one.VAR_KEYWORD or name.endswith("set_params")  # scikit-learn's
    if not inspect.isclass(CALLS[name]) and signature.return_annotation is not None:
        assert "typing.Any" not in str(signature.return_annotation)
        assert "\nReturns:\n" in inspect.getdoc(CALLS[name])


@pytest.mark.examples
@pytest.mark.filterwarnings("error::qfgp.QFGPWarning")
@pytest.mark.parametrize("name", CALLS)
def test_a_calls_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(CALLS[name].__doc__, {}, name, None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    plt.close("all")
    assert tried and not failed


def test_optimize_takes_a_studys_and_a_runs_arguments_with_their_defaults():
    def defaults(call):
        return {key: one.default for key, one in inspect.signature(call).parameters.items()}

    both = defaults(qfgp.Study) | defaults(qfgp.Study.run)
    assert defaults(qfgp.optimize) == {key: both[key] for key in both.keys() - {"self"}}


@pytest.mark.parametrize(
    ("name", "hint"), [("n_iteration", "mean 'n_iterations'"), ("patience", r"Options\(patience")]
)
def test_optimize_names_a_mistaken_argument(name, hint):
    with pytest.raises(qfgp.InputError, match=hint):
        qfgp.optimize(simulators.toy, qfgp.Grid(simulators.toy.inputs), qfgp.Mean(), **{name: 3})
