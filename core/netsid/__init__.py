"""Identify large networks of coupled subsystems, each from the data near it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from netsid.exports import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        """The first use loads the library. A process that imports only some modules is spared the rest."""
        if name == "__all__" or not name.startswith("_"):
            _load()
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        _load()
        return list(globals())

    def _load() -> None:
        exports = import_module("netsid.exports")
        for name in ("__all__", *exports.__all__):
            globals().setdefault(name, getattr(exports, name))
