"""Editing a call of `curve_fit` whose model is another library's."""

from collections.abc import Mapping
from types import FunctionType
from typing import Any

from . import of_astropy, of_lmfit, of_numba
from .formulas import Adapted


def adapt(call: dict[str, Any]) -> None:
    """Put plain functions in place of such models, and add what those say to the caller's options.

    What the caller gives by name comes before what a model says of that parameter.
    """
    model, start = call.get("model"), call.get("p0")
    if type(model) is FunctionType:
        return
    models = list(model) if isinstance(model, list | tuple) else [model]
    parts = [_adapted(one, start) for one in models]
    if all(part.function is one for part, one in zip(parts, models, strict=True)):
        return
    functions = [part.function for part in parts]
    call["model"] = functions if isinstance(model, list | tuple) else functions[0]
    if of_lmfit.are_parameters(start) and any(_is_of("lmfit", one) for one in models):
        call["p0"] = None
    for option, field in ("p0", "start"), ("bounds", "bounds"), ("fixed", "fixed"):
        said = {name: value for part in parts for name, value in getattr(part, field).items()}
        if said and isinstance(given := call.get(option), Mapping | None):
            call[option] = said | dict(given or {})
        elif said and option == "bounds":
            raise ValueError(
                f"the model has limits on {next(iter(said))!r}, which bounds would replace; give "
                "bounds as a dict, by name"
            )
    if any(part.omits_nan for part in parts):
        call.setdefault("nan_policy", "omit")


def _is_of(package: str, model: Any) -> bool:
    """Tell whether a model's class descends from that package's `Model`."""
    bases = type(model).__mro__
    return any(b.__name__ == "Model" and b.__module__.startswith(f"{package}.") for b in bases)


def _adapted(model: Any, start: Any) -> Adapted:
    if _is_of("lmfit", model):
        return of_lmfit.adapted(model, start)
    if _is_of("astropy", model):
        return of_astropy.adapted(model)
    return Adapted(of_numba.Jitted(model) if of_numba.is_numbas(model) else model)
