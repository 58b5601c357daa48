"""Modules that are imported on first use. pandas alone takes longer than a small run does."""

import importlib
import importlib.util
import sys
from typing import TYPE_CHECKING, Any

__all__ = ["defer_numpy_extras", "pd"]


class _Pandas:
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(importlib.import_module("pandas"), name)


if TYPE_CHECKING:
    import pandas as pd
else:
    pd = _Pandas()


def defer_numpy_extras() -> None:
    """Load these parts of NumPy only if they are used. SciPy imports them all, and uses none here.

    That saves a tenth of a small run. It is for the command, which has its process to itself.
    """
    numpy = importlib.import_module("numpy")
    for part in ("f2py", "testing", "polynomial"):
        name = f"numpy.{part}"
        spec = None if name in sys.modules else importlib.util.find_spec(name)
        if spec is not None and spec.loader is not None:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            module = sys.modules[name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(numpy, part, module)
