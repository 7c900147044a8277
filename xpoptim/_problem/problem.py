"""A `Problem` is what a door was asked; `Posed` is that on one back end, ready for the engine."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from .._arrays import Array, Backend, choose_backend, is_array, to_backend
from .._arrays.tracking import refuse_tracers, tracked_kinds
from .._batch.batch import Batch
from .._calls.calling import Calling
from .._calls.derivatives import Differentiable, Replace, differentiable, unchanged
from .._calls.function import Length
from .._calls.independence import NotVectorizedError
from .._calls.sparsity import Sparsity
from .._engine.state import Run
from .._objectives.fitting.curves import Curves
from .._objectives.fitting.fit import Fit
from .._objectives.priors import Priors
from . import priors
from .layout import Named
from .options import Options
from .parameters import Parameters
from .setup import make_batch, selection, shape_of

# The shapes of one problem's answers, by name. A length that only a call would show is NaN.
FieldShapes: TypeAlias = dict[str, tuple[Any, ...]]


class Input(NamedTuple):
    """An argument that may differ between problems, and the axes of one problem's part of it."""

    value: Any
    core_ndim: int


@dataclass(frozen=True, kw_only=True, eq=False)
class Term:
    """What is minimised: the user's function, with its data as the caller gave them."""

    subject: ClassVar[str]  # of the warning that the function is slow
    is_model: ClassVar[bool] = False  # the function takes data, and then each parameter
    is_long_sum: ClassVar[bool] = False  # so it is worked out in float64, if there is that
    follows_args: ClassVar[bool] = False  # its start is seldom an array, to choose the library
    variable_ndim: ClassVar[int] = 1  # the axes of one problem's x

    function: Any
    jac: Any = None
    args: Any = ()
    constraints: Any = ()

    @property
    def has_extras(self) -> bool:
        """Whether its noise needs more than weights that are given for each point."""
        return False

    @property
    def samples(self) -> dict[str, Any]:
        """The arrays that hold the points, whose leading axes are the batch's."""
        return {}

    @property
    def followers(self) -> dict[str, Any]:
        """Arrays that choose the back end only if nothing else is an array."""
        return {}

    @property
    def knows_noise(self) -> bool:
        """Whether the cost is a negative log-likelihood as it stands, with no scale to estimate."""
        return True

    def posed(self, problem: "Problem", xp: Backend) -> "Posed":
        """Check the arrays, and put them on the back end."""
        return Posed.of(problem, problem.batch(xp))

    def tested(self, posed: "Posed") -> "Posed":
        """Try the function, before a solve, on whatever the caller has claimed of it."""
        return posed

    def differentiable(self, posed: "Posed") -> Differentiable:
        """Return the user's function, as the engine calls it."""
        raise NotImplementedError

    def run(self, posed: "Posed") -> Run:
        """Put together the objective and the method."""
        raise NotImplementedError

    def amended(self, posed: "Posed", error: Exception) -> "Posed | None":
        """Pose the problem anew, if this error of a first call only shows the function's form."""
        return None

    # For cutting the problem into chunks, without reading its data

    def arranged(self, n: int) -> tuple[Self, int]:
        """Return this term with a sample's axes last, and the number of those axes."""
        return self, 0

    def inputs(self, shape: tuple[int, ...]) -> dict[str, Input]:
        """Return the arrays besides the samples that may differ over a batch of this shape."""
        return {}

    def holding(self, arrays: Mapping[str, Any]) -> Self:
        """Return this term with other values for its samples and inputs."""
        return replace(self, **arrays)

    def fields(self, n: int, is_alone: bool) -> FieldShapes:
        """Return the shapes of the answers that this kind of term adds."""
        raise NotImplementedError


class Problem(NamedTuple):
    """All that a call asks for. Building one reads no data and calls none of the user's code."""

    parameters: Parameters
    term: Term
    options: Options

    def backend(self) -> Backend:
        """Choose the array library, the device and the dtype."""
        start, samples = self.parameters.arrays, self.term.samples
        first, then = (
            (samples, start) if isinstance(self.parameters.start, Mapping) else (start, samples)
        )
        deciding = first | then | self.options.named_batch_args
        if self.options.differentiable or self.term.follows_args:
            deciding |= tracked_kinds(self.term.args)
        if not any(map(is_array, deciding.values())):
            deciding |= dict(
                [item for item in self.term.followers.items() if is_array(item[1])][:1]
            )
        refuse_tracers(deciding.values())
        return choose_backend(deciding)

    def posed(self, xp: Backend) -> "Posed":
        """Check the arrays, put them on the back end, and pin the tied parameters."""
        problem, term, options = self, self.term, self.options
        if self.parameters.sharing is not None and options.is_followed:
            raise ValueError(
                "callback and history follow one problem, so they cannot go with shared"
            )
        if isinstance(term.jac, str) and term.jac == "autodiff" and not xp.has_autodiff:
            if options.jit is False:
                raise ValueError(
                    "jac='autodiff' compiles the function, so it cannot go with jit=False"
                )
            problem = self._replace(
                term=replace(term, jac=None), options=options._replace(jit=True)
            )
        posed = problem.term.posed(problem, xp)
        return posed.with_priors() if self.parameters.priors else posed

    @property
    def has_extras(self) -> bool:
        """Whether a fit or a likelihood has priors, constraints, or more than plain noise."""
        return bool(self.parameters.priors or self.term.has_extras or self.is_constrained_fit)

    @property
    def is_constrained_fit(self) -> bool:
        return bool(self.term.constraints) and hasattr(self.term, "loss")

    def batch(self, xp: Backend, **how: Any) -> Batch:
        """Make the batch of the start, the bounds and `batch_args`. `how` is for `make_batch`."""
        with np.errstate(all="ignore"):  # a start beyond float32 is then tried in float64
            given = self.parameters.stacked(xp, partial(to_backend, xp))
            start = to_backend(xp, given.label, given.start)
        how |= {"name": given.label, "bounds": given.bounds, "as_pairs": given.as_pairs}
        if given.priors:
            how["leading"] = how.get("leading", {}) | priors.leading_axes(
                given.priors, given.layout
            )
        return make_batch(xp, start, self.term.args, self.options, **how)

    @property
    def is_ambiguous(self) -> bool:
        """Whether only a further axis of x0 shows a batch, which may be one problem's matrix."""
        options, start = self.options, self.parameters.start
        if self.term.is_model or options.jit or options.batch_args or options.whole_size:
            return False
        return not isinstance(start, Mapping) and len(shape_of(start)) > self.term.variable_ndim

    @property
    def may_be_for_one(self) -> bool:
        """Whether a function that turns out to be written for one problem is called for each."""
        is_open = self.options.vectorized is None and not self.is_ambiguous
        return is_open or self.term.is_model or bool(self.options.jit)


class Form(NamedTuple):
    """How a model is given its arguments."""

    t: Any = None
    as_columns: bool = False  # as in `Model`
    calling: Calling | None = None  # if it has been probed


@dataclass(frozen=True, kw_only=True, eq=False)
class Posed:
    """Some problems of a call on one back end, with what is known of how to call the function."""

    problem: Problem
    batch: Batch
    unpinned: Batch  # with the caller's own bounds on the tied parameters
    selected: Array = None  # the flat indices of the problems to solve, if not all
    skipped: Array = None
    fault: NotVectorizedError | None = None  # why the function gets one problem at a time
    order: tuple[int, ...] | None = None  # of the variables, if shared ones have been put last
    replaced: Replace = unchanged  # is applied to the function, in a run
    # Of a model or a density
    curves: Curves = None  # type: ignore[assignment]
    form: Form = Form()  # noqa: RUF009, as it is a tuple
    priors: Priors | None = None  # of a density; those of a sum of squares are in its `fit`
    # Of a sum of squares
    fit: Fit = None  # type: ignore[assignment]
    length: Length | None = None
    sparsity: Sparsity | None = None

    @classmethod
    def of(cls, problem: Problem, batch: Batch, usable: Array = None, **parts: Any) -> Self:
        """`usable` marks the problems that have something to solve, if some may have nothing."""
        xp, layout, pinned = batch.xp, problem.parameters.layout, batch
        if layout.ties:
            pinned = batch.pinned(xp.convert(layout.tied), xp.full((1, batch.n), 1.0))
        selected, skipped = selection(batch, problem.options.where, usable)
        parts |= {"selected": selected, "skipped": skipped}
        return cls(problem=problem, batch=pinned, unpinned=batch, **parts)

    @property
    def term(self) -> Any:
        return self.problem.term

    @property
    def options(self) -> Options:
        return self.problem.options

    @property
    def index(self) -> Array:
        """The problems to solve."""
        return self.batch.xp.arange(0, self.batch.size) if self.selected is None else self.selected

    @property
    def count(self) -> int:
        return self.batch.size if self.selected is None else int(self.selected.shape[0])

    def with_term(self, **changes: Any) -> Self:
        return replace(self, problem=self.problem._replace(term=replace(self.term, **changes)))

    def with_options(self, options: Options) -> Self:
        return replace(self, problem=self.problem._replace(options=options))

    def taken(self, index: Array) -> Self:
        """Return a flat batch of these problems, which may repeat."""
        batch, curves = self.batch.taken(index), self.curves and self.curves.taken(index)
        parts: Any = {"fit": self.fit and self.fit.taken(index, curves), "curves": curves}
        parts["priors"] = self.priors and self.priors.taken(index)
        return replace(self, batch=batch, selected=None, skipped=None, **parts)

    def with_priors(self) -> Self:
        """Add the problem's priors, whose supports are bounds too."""
        parameters, batch = self.problem.parameters, self.batch
        with np.errstate(all="ignore"):
            posed, ranges = priors.posed_priors(
                parameters.priors, parameters.layout, batch, has_sets=parameters.sharing is not None
            )
            batch, unpinned = (
                priors.within_support(one, posed.places, ranges, parameters.unstarted)
                for one in (batch, self.unpinned)
            )
        posed = replace(posed, order=parameters.sharing and parameters.sharing.order)
        if self.fit is None:
            return replace(self, batch=batch, unpinned=unpinned, priors=posed)
        if parameters.layout.tied[list(posed.places)].any():
            posed = replace(posed, ties=self.ties())
        if not self.term.knows_noise:
            posed = priors.for_unknown_noise(posed, batch, self.curves)
        return replace(self, batch=batch, unpinned=unpinned, fit=replace(self.fit, priors=posed))

    def by_rows(self, fault: NotVectorizedError | None) -> Self:
        """Return this with the function given one problem at a time."""
        batch = replace(self.batch, row_by_row=True)
        return replace(self, batch=batch, form=Form(self.form.t), fault=fault)

    def function(self) -> Differentiable:
        """Return the user's function, as a run is to call it."""
        return self.replaced(self.term.differentiable(self))

    def ties(self) -> Differentiable:
        """Return the function that maps x to itself, with its ties worked out."""
        batch, layout = self.batch.quiet(), self.problem.parameters.layout
        function = Named(
            function=None, layout=layout, order=None, is_model=False, returns=(), xp=batch.xp
        )
        how: Any = {"data": (), "args": (), "may_be_for_one": True}
        return differentiable("a tie", function, "3-point", batch, Length("n", batch.n), **how)

    def entries(self) -> Named:
        """Return the function from the engine's variables to x, with its ties worked out."""
        how: Any = {"is_model": False, "returns": (), "xp": self.batch.xp}
        return Named(function=None, layout=self.problem.parameters.layout, order=self.order, **how)

    def named(self, function: Any, jac: Any, *, takes_x: bool = False) -> tuple[Any, Any]:
        """Return a function of the user's, and its `jac`, as functions of the engine's variables.

        With ties the caller's derivative is not used, as it lacks theirs. A function that
        `takes_x`, as a constraint does, gets x whole even where a model gets each parameter.
        """
        layout = self.problem.parameters.layout
        if (layout.is_plain and self.order is None) or not (function is None or callable(function)):
            return function, jac
        wrap: Callable[..., Named] = partial(
            Named,
            layout=layout,
            order=self.order,
            is_model=self.term.is_model and not takes_x,
            xp=self.batch.xp,
        )
        second = () if jac is not True else ("unused",) if layout.ties else ("jacobian",)
        if layout.ties and (jac is True or callable(jac)):
            jac = None
        elif callable(jac):
            jac = wrap(function=jac, returns=("jacobian",))
        return wrap(function=function, returns=("values", *second)), jac
