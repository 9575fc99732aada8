"""The library's advice, in the words of a command: its flags, or its config file's keys."""

import re

_FLAGS = [
    (r"\bshared_seed=True", "--shared-seed"),
    (r"\bmethod='(auto|paper)'", r"--method \1"),
    (r"\bbounds=(?=\()", "--bounds "),
    (r"\bbounds=", "--bounds"),
    (r"\bn_basis\b=?", "--n-basis"),
    (r" Check the emulator with validate\(\)\.", " Read the validation with care."),
]
_KEYS = [
    (r"pass options=qfgp\.Options\(max_lost=([\d.]+)\)", r"set max_lost = \1 in [options]"),
    (r"\b(shared_seed|common_seeds)=True", r"\1 = true in [options]"),
    (r"\bcommon_seeds=False", "common_seeds = false"),
    (r"\b(method|replications)='(auto|paper|adaptive)'", r'\1 = "\2"'),
    (r"\bMean\(of=('[^']*')\)", r"of = \1"),
    (r"\bgive p = (\S+) and tail = 'upper'", r'write cvar = \1 and tail = "upper"'),
    (r"\bgive tail = 'lower'", 'write tail = "lower"'),
    (r"\bhas no environment=,", "has no [environment],"),
    (r"^confirm needs max_draws=,", "confirm needs --draws,"),
    (r"\bGive accuracy in its place", "Set accuracy in [emulate] in its place"),
    (r"\bPass bounds= ", "Set bounds in [options] "),
    (r"\bqfgp\.Constraint\b", "[[constraint]]"),
    (r"\bqfgp\.Log\(low, high\)", "log = true"),
    (r"\bqfgp\.Categorical\(\[\.\.\.\]\)", "{ categories = [...] }"),
    (r"\bstudy\.fail\((\d+)[^)]*\)", r"qfgp tell --trial \1 --failed REASON"),
    (r"\bfail\(\) it\b", "give it up with --failed"),
    (r"\bask\(\) for one", "run qfgp ask"),
    (r"\buse add\(\)", "use [earlier_runs]"),
    (r"\bwhose add\(\) takes", "whose [earlier_runs] takes"),
    (r" \(Study\.open reads them\)", ""),
    (
        r"\b(of|where|subject_to|max_draws|at_least|at_most|output|table|workers|timeout)="
        r"(?=[ ,.;)]|$)",
        r"the key \1",
    ),
]


def reworded(message: str, command: str) -> str:
    """A message with the arguments of Python replaced by what the user of `command` can type."""
    rules = _FLAGS if command in ("fit", "predict", "demo") else _KEYS
    for pattern, words in [*rules, (r"\b([Uu]se) device='cpu'", r"\1 --device cpu")]:
        message = re.sub(pattern, words, message)
    return message
