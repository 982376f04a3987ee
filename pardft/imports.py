"""Sparing the imports that a run does not need."""

import sys
from importlib.util import find_spec, module_from_spec
from typing import Any


def defer(package: str) -> None:
    """Let the modules of a subpackage load without its `__init__`, which runs when one of its names is asked for."""
    if package in sys.modules or not (spec := find_spec(package)) or not (loader := spec.loader):
        return
    parent, _, child = package.rpartition(".")
    sys.modules[package] = vars(sys.modules[parent])[child] = module = module_from_spec(spec)

    def load(name: str) -> Any:
        del vars(module)["__getattr__"]
        loader.exec_module(module)
        return getattr(module, name)

    vars(module)["__getattr__"] = load
