"""Keeping pickles readable while private modules move."""

import sys
from types import ModuleType

# The modules that pickles of version 1 name, and which no longer exist. The files of the methods
# and searches are named too, and must keep their classes or be added here.
_MOVED = {
    "xpoptim._engine.result": ("Result", "FitResult", "History", "Iterate"),
    "xpoptim._objective": (),
    "xpoptim._objective.bounds": ("Bounds",),
}


def publish(*packages: ModuleType) -> None:
    """Make new pickles name each class by its public path, and let old ones find theirs."""
    for package in packages:
        for name in package.__all__:
            if isinstance(value := getattr(package, name), type):
                value.__module__ = package.__name__
    for path, names in _MOVED.items():
        sys.modules[path] = module = ModuleType(path)
        vars(module).update({name: getattr(packages[0], name) for name in names})
