"""Methods whose code lives in a later layer, and is imported only when one is first used."""

import importlib
from typing import Any


class Deferred:
    """Binds the function of the same name in `module`, whose first argument is the instance."""

    def __init__(self, module: str) -> None:
        self._module = f"tablecombine.{module}"

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name.strip("_")

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return getattr(importlib.import_module(self._module), self._name).__get__(instance, owner)
