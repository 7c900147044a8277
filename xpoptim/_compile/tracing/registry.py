"""The rule for each function of an array library, by its full name. `rules/` fills this."""

from collections.abc import Callable
from typing import Any, TypeAlias

Rule: TypeAlias = Callable[..., Any]  # takes the recording, and then the function's own arguments

RULES: dict[str, Rule] = {}
ELEMENTWISE = "ufunc"  # the name of the rule for them all, which takes the ufunc too
# These make views, or their results may be written to, so NumPy cannot do them at once.
ALIASING: set[str] = set()


def implements(*names: str, library: str = "numpy.") -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        RULES.update({library + name: rule for name in names})
        return rule

    return register
