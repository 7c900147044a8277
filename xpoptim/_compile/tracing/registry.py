"""The rule for each function of an array library, by its full name. `rules/` fills this."""

from collections.abc import Callable
from itertools import takewhile
from typing import Any, TypeAlias

Rule: TypeAlias = Callable[..., Any]  # takes the recording, and then the function's own arguments

RULES: dict[str, Rule] = {}
ELEMENTWISE = "ufunc"  # the name of the rule for them all, which takes the ufunc too
# These make views, or their results may be written to, so NumPy cannot do them at once.
ALIASING: set[str] = set()
# These are given functions, or return objects, so their rules serve for any arguments.
CALLING: set[str] = set()
# By the name of a class of a library's, what gives the stand-in for an instance. It takes the
# recording, the instance, and the sandbox's `convert`.
INSTANCES: dict[str, Rule] = {}
# By the name of a class or function that has a stand-in of its own, what makes that from the
# recording and the real one.
REPLACED: dict[str, Rule] = {}


def implements(*names: str, library: str = "numpy.") -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        RULES.update({library + name: rule for name in names})
        return rule

    return register


def full_name(function: Any) -> str:
    """Return a function's name as its library documents it, without the private modules."""
    parts = str(getattr(function, "__module__", "")).split(".")
    return ".".join(
        [*takewhile(lambda part: part[:1] != "_", parts), getattr(function, "__name__", "")]
    )


def rule_for_instance(value: Any) -> Rule | None:
    library = type(value).__module__.partition(".")[0]
    names = (f"{library}.{kind.__name__}" for kind in type(value).__mro__)
    return next((INSTANCES[name] for name in names if name in INSTANCES), None)
