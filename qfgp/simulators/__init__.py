"""Simulators to try, test and benchmark with, and a wrapper for an external command.

Names are imported on first use, so that `Command` works without importing torch.
"""

from collections.abc import Callable as _Callable
from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

from qfgp._base.errors import check_choice as _check_choice

if _TYPE_CHECKING:
    from qfgp._execution.command import Command
    from qfgp.simulators._maintenance import Maintenance, fleet, maintenance
    from qfgp.simulators._problems import bimodal, brownian, newsvendor, risky
    from qfgp.simulators._toy import toy

__all__ = [
    "Command",
    "Maintenance",
    "bimodal",
    "brownian",
    "fleet",
    "maintenance",
    "newsvendor",
    "risky",
    "toy",
]

# The ready-made instances, which a config file can name, and the module of each.
_BUILT_IN = {
    "bimodal": "_problems",
    "brownian": "_problems",
    "fleet": "_maintenance",
    "maintenance": "_maintenance",
    "newsvendor": "_problems",
    "risky": "_problems",
    "toy": "_toy",
}
_HOMES = {name: f"{__name__}.{home}" for name, home in _BUILT_IN.items()} | {
    "Maintenance": f"{__name__}._maintenance",
    "Command": "qfgp._execution.command",
}


def built_in(name: str) -> _Callable[..., _Any]:
    """Return the ready-made simulator of that name, or say which names there are."""
    _check_choice("the built-in simulator", name, _BUILT_IN)
    return __getattr__(name)


def __getattr__(name: str) -> _Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'qfgp.simulators' has no attribute {name!r}")
    globals()[name] = getattr(_import_module(_HOMES[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
