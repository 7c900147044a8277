"""The common distributions of `scipy.stats`, by their names there, in standard form."""

import math
from collections.abc import Callable
from functools import partial, reduce
from operator import and_
from typing import Any, NamedTuple

from ..functions.exponential import log1p_over
from ..functions.record import of
from ..functions.special import log_rising
from .incomplete import beta_tails, gamma_tails, poisson_logarithm

_INF, _LOG_ROOT_2PI, _LOG_2 = math.inf, 0.5 * math.log(2 * math.pi), math.log(2)
exp, expm1, log, log1p, power = (
    partial(of, name) for name in ("exp", "expm1", "log", "log1p", "power")
)
gammaln, betaln, xlogy, xlog1py = (
    partial(of, name) for name in ("gammaln", "betaln", "xlogy", "xlog1py")
)
ndtr, log_ndtr, log_expit = (partial(of, name) for name in ("ndtr", "log_ndtr", "log_expit"))


class Tails(NamedTuple):
    cdf: Any
    sf: Any
    logcdf: Any
    logsf: Any

    @classmethod
    def of(cls, cdf: Any, sf: Any, logcdf: Any = None, logsf: Any = None) -> "Tails":
        """Complete the tails. A logarithm that is not given comes from the smaller tail."""
        logcdf = (cdf < 0.5).where(log(cdf), log1p(-sf)) if logcdf is None else logcdf
        return cls(
            cdf, sf, logcdf, (sf < 0.5).where(log(sf), log1p(-cdf)) if logsf is None else logsf
        )

    @classmethod
    def of_hazard(cls, hazard: Any) -> "Tails":
        """Return the tails whose survival function is exp(-hazard)."""
        return cls.of(-expm1(-hazard), exp(-hazard), logsf=-hazard)

    @classmethod
    def of_log_odds(cls, x: Any) -> "Tails":
        return cls(of("expit", x), of("expit", -x), log_expit(x), log_expit(-x))

    @classmethod
    def normal(cls, x: Any) -> "Tails":
        return cls(ndtr(x), ndtr(-x), log_ndtr(x), log_ndtr(-x))

    @classmethod
    def symmetric(cls, x: Any, beyond: Any) -> "Tails":
        """Return the tails, given the probability of lying beyond x on its side of zero."""
        return cls.of((x < 0).where(beyond, 1 - beyond), (x < 0).where(1 - beyond, beyond))

    def mirrored(self) -> "Tails":
        return Tails(self.sf, self.cdf, self.logsf, self.logcdf)


def _positive(*shapes: Any) -> Any:
    return reduce(and_, [shape > 0 for shape in shapes], True)


def _finite(*shapes: Any) -> Any:
    return reduce(and_, [abs(shape) < _INF for shape in shapes], True)


def _is_whole(x: Any) -> Any:
    return of("floor", x).equals(x)


def _is_share(p: Any) -> Any:
    return (p >= 0) & (p <= 1)


class Distribution(NamedTuple):
    """A distribution, whose functions take the standardised variable, if any, then the shapes."""

    shapes: str
    log_density: Callable[..., Any]
    tails: Callable[..., Tails] | None
    support: Any = (-_INF, _INF)  # or a function that gives it
    is_valid: Callable[..., Any] = _positive
    is_open: bool = False  # the density is zero at the ends of the support
    is_discrete: bool = False

    def at_edges(self, x: Any, loc: Any, scale: Any, *shapes: Any) -> tuple[Any, ...]:
        """Return the arguments whose change could carry x over an edge of the support."""
        if self.support == (-_INF, _INF) and not self.is_discrete:
            return ()
        if self.support == (0.0, _INF) or self.is_discrete:
            return x, loc
        return x, loc, scale, *(shapes if callable(self.support) else ())

    def evaluated(self, method: str, x: Any, loc: Any, scale: Any, *shapes: Any) -> Any:
        """Evaluate a method as SciPy does, also outside the support and for bad parameters."""
        z = (x - loc) / scale
        low, high = self.support(*shapes) if callable(self.support) else self.support
        nothing = -_INF if method.startswith("log") else 0.0
        if method.endswith(("pdf", "pmf")):
            inside = (z > low) & (z < high) if self.is_open else (z >= low) & (z <= high)
            value = self.log_density(z, *shapes)
            value = value - log(scale) if nothing else exp(value) / scale
            value = (inside & _is_whole(z) if self.is_discrete else inside).where(value, nothing)
        else:
            assert self.tails is not None
            value = getattr(self.tails(of("floor", z) if self.is_discrete else z, *shapes), method)
            ends = (nothing, 0.0 if nothing else 1.0)[:: 1 if method.endswith("cdf") else -1]
            value = (z < low if self.is_discrete else z <= low).where(ends[0], value)
            value = (z >= high).where(ends[1], value)
        return ((scale > 0) & z.equals(z) & self.is_valid(*shapes)).where(value, math.nan)


def _normal(x: Any) -> Any:
    return -0.5 * x * x - _LOG_ROOT_2PI


def _size(x: Any) -> Any:
    """Return |x| in a form that has a slope at zero, unlike `abs`."""
    return (x < 0).where(-x, x)


def _number(value: float, like: Any) -> Any:
    return like.graph.constant(value, "f")


def _gamma(x: Any, a: Any) -> Any:
    return xlogy(a - 1, x) - x - gammaln(a)


def _gamma_tails(x: Any, a: Any) -> Tails:
    return Tails.of(*gamma_tails(x.graph.converted(a, "f"), x))


def _chi(x: Any, df: Any) -> Any:
    return xlogy(df - 1, x) - 0.5 * x * x - (0.5 * df - 1) * _LOG_2 - gammaln(0.5 * df)


def _t(x: Any, df: Any) -> Any:
    front = log_rising(0.5 * df, _number(0.5, x)) - 0.5 * log(math.pi * df)
    return df.equals(_INF).where(_normal(x), front - 0.5 * (df + 1) * log1p(x * x / df))


def _t_tails(x: Any, df: Any) -> Tails:
    """Return Student's tails; near zero by a series, as squaring x would lose the slope there."""
    beyond = 0.5 * beta_tails(0.5 * df, _number(0.5, x), df / (df + x * x), x * x / (df + x * x))[0]
    near = 0.5 - exp(_t(0 * x, df)) * _size(x) * (1 - (df + 1) / (6 * df) * x * x)
    # The next term is of the order of the square of this ratio, and so below a rounding.
    beyond = (x * x * (df + 1) < 1e-8 * df).where(near, beyond)
    return Tails.symmetric(x, df.equals(_INF).where(ndtr(-_size(x)), beyond))


def _f(x: Any, m: Any, n: Any) -> Any:
    return (
        0.5 * m * log(m / n)
        + xlogy(0.5 * m - 1, x)
        - 0.5 * (m + n) * log1p(m * x / n)
        - betaln(0.5 * m, 0.5 * n)
    )


def _gumbel_variable(x: Any, c: Any) -> Any:
    """Return -log(1 - c x) / c, which is x at c = 0."""
    return x * log1p_over(-c * x)


def _genextreme(x: Any, c: Any) -> Any:
    y = _gumbel_variable(x, c)
    value = (c * x).equals(1.0).where(c.equals(1.0).where(0.0, -_INF), (c - 1) * y - exp(-y))
    return abs(x).equals(_INF).where(-_INF, value)


def _invgauss_tails(x: Any, mu: Any) -> Tails:
    a, b = (x / mu - 1) / x.sqrt(), (x / mu + 1) / x.sqrt()
    second = 2 / mu + log_ndtr(-b)
    logs = of("logaddexp", log_ndtr(a), second), log_ndtr(-a) + log1p(-exp(second - log_ndtr(-a)))
    return Tails(exp(logs[0]), exp(logs[1]), *logs)


def _exponnorm(x: Any, k: Any) -> Any:
    """Return the logarithm of k times the density of `exponnorm`."""
    return (0.5 / k - x) / k + log_ndtr(x - 1 / k)


def _normal_mass(a: Any, b: Any) -> Any:
    """Return the log of the normal probability from a to b, on the side that does not cancel."""
    low, high = (a > 0).where(-b, a), (a > 0).where(-a, b)
    return log_ndtr(high) + log1p(
        -low.equals(-_INF).where(0.0, exp(log_ndtr(low) - log_ndtr(high)))
    )


def _truncnorm_tails(x: Any, a: Any, b: Any) -> Tails:
    return Tails.of(*(exp(_normal_mass(*ends) - _normal_mass(a, b)) for ends in ((a, x), (x, b))))


def _log_choose(n: Any, k: Any) -> Any:
    return -log1p(n) - betaln(k + 1, n - k + 1)


_HALF_LINE = (0.0, _INF)
_discrete = partial(Distribution, is_discrete=True, support=_HALF_LINE)

DISTRIBUTIONS = {
    "norm": Distribution("", _normal, Tails.normal),
    "lognorm": Distribution(
        "s",
        lambda x, s: _normal(log(x) / s) - log(s * x),
        lambda x, s: Tails.normal(log(x) / s),
        _HALF_LINE,
        is_open=True,
    ),
    "halfnorm": Distribution(
        "",
        lambda x: _normal(x) + _LOG_2,
        lambda x: Tails.of(of("erf", x * 0.5**0.5), 2 * ndtr(-x)),
        _HALF_LINE,
    ),
    "skewnorm": Distribution(
        "a", lambda x, a: _normal(x) + _LOG_2 + log_ndtr(a * x), None, is_valid=_finite
    ),
    "truncnorm": Distribution(
        "a b",
        lambda x, a, b: _normal(x) - _normal_mass(a, b),
        _truncnorm_tails,
        lambda a, b: (a, b),
        lambda a, b: a < b,
    ),
    "exponnorm": Distribution(
        "K",
        lambda x, k: _exponnorm(x, k) - log(k),
        lambda x, k: Tails.of(ndtr(x) - exp(_exponnorm(x, k)), ndtr(-x) + exp(_exponnorm(x, k))),
    ),
    "gennorm": Distribution(
        "beta",
        lambda x, b: log(0.5 * b) - gammaln(1 / b) - power(abs(x), b),
        lambda x, b: Tails.symmetric(x, 0.5 * gamma_tails(1 / b, power(abs(x), b))[1]),
    ),
    "expon": Distribution("", lambda x: -x, Tails.of_hazard, _HALF_LINE),
    "gamma": Distribution("a", _gamma, _gamma_tails, _HALF_LINE),
    "erlang": Distribution("a", _gamma, _gamma_tails, _HALF_LINE),
    "invgamma": Distribution(
        "a",
        lambda x, a: _gamma(1 / x, a) - 2 * log(x),
        lambda x, a: _gamma_tails(1 / x, a).mirrored(),
        _HALF_LINE,
        is_open=True,
    ),
    "chi2": Distribution(
        "df",
        lambda x, df: _gamma(0.5 * x, 0.5 * df) - _LOG_2,
        lambda x, df: _gamma_tails(0.5 * x, 0.5 * df),
        _HALF_LINE,
    ),
    "chi": Distribution("df", _chi, lambda x, df: _gamma_tails(0.5 * x * x, 0.5 * df), _HALF_LINE),
    "rayleigh": Distribution(
        "",
        lambda x: log(x) - 0.5 * x * x,
        lambda x: Tails.of_hazard(0.5 * x * x),
        _HALF_LINE,
        is_open=True,
    ),
    "maxwell": Distribution(
        "",
        lambda x: _normal(x) + _LOG_2 + 2 * log(x),
        lambda x: _gamma_tails(0.5 * x * x, 1.5),
        _HALF_LINE,
    ),
    "nakagami": Distribution(
        "nu",
        lambda x, nu: _LOG_2 + xlogy(nu, nu) - gammaln(nu) + xlogy(2 * nu - 1, x) - nu * x * x,
        lambda x, nu: _gamma_tails(nu * x * x, nu),
        _HALF_LINE,
    ),
    "rice": Distribution(
        "b",
        lambda x, b: log(x * of("i0e", x * b)) - 0.5 * (x - b) * (x - b),
        None,
        _HALF_LINE,
        lambda b: b >= 0,
    ),
    "invgauss": Distribution(
        "mu",
        lambda x, mu: _normal((x / mu - 1) / x.sqrt()) - 1.5 * log(x),
        _invgauss_tails,
        _HALF_LINE,
        is_open=True,
    ),
    "beta": Distribution(
        "a b",
        lambda x, a, b: xlogy(a - 1, x) + xlog1py(b - 1, -x) - betaln(a, b),
        lambda x, a, b: Tails.of(*beta_tails(a, b, x, 1 - x)),
        (0.0, 1.0),
    ),
    "uniform": Distribution(
        "", lambda x: x.equals(x).where(0.0, x), lambda x: Tails.of(x, 1 - x), (0.0, 1.0)
    ),
    "t": Distribution("df", _t, _t_tails),
    "f": Distribution(
        "dfn dfd",
        _f,
        lambda x, m, n: Tails.of(
            *beta_tails(0.5 * m, 0.5 * n, m * x / (m * x + n), n / (m * x + n))
        ),
        _HALF_LINE,
    ),
    "cauchy": Distribution(
        "",
        lambda x: -log1p(x * x) - math.log(math.pi),
        lambda x: Tails.symmetric(x, of("arctan2", _number(1, x), _size(x)) / math.pi),
    ),
    "laplace": Distribution(
        "", lambda x: -abs(x) - _LOG_2, lambda x: Tails.symmetric(x, 0.5 * exp(-_size(x)))
    ),
    "logistic": Distribution("", lambda x: log_expit(x) + log_expit(-x), Tails.of_log_odds),
    "fisk": Distribution(
        "c",
        lambda x, c: log(c) + xlogy(c - 1, x) + 2 * log_expit(-c * log(x)),
        lambda x, c: Tails.of_log_odds(c * log(x)),
        _HALF_LINE,
    ),
    "weibull_min": Distribution(
        "c",
        lambda x, c: log(c) + xlogy(c - 1, x) - power(x, c),
        lambda x, c: Tails.of_hazard(power(x, c)),
        _HALF_LINE,
    ),
    "gumbel_r": Distribution(
        "", lambda x: -x - exp(-x), lambda x: Tails.of_hazard(exp(-x)).mirrored()
    ),
    "gumbel_l": Distribution("", lambda x: x - exp(x), lambda x: Tails.of_hazard(exp(x))),
    "genextreme": Distribution(
        "c",
        _genextreme,
        lambda x, c: Tails.of_hazard(exp(-_gumbel_variable(x, c))).mirrored(),
        lambda c: ((c < 0).where(1 / c, -_INF), (c > 0).where(1 / c, _INF)),
        _finite,
    ),
    "genpareto": Distribution(
        "c",
        lambda x, c: c.equals(-1.0).where(0.0, -(1 + c) * _gumbel_variable(x, -c)),
        lambda x, c: Tails.of_hazard(_gumbel_variable(x, -c)),
        lambda c: (0.0, (c < 0).where(-1 / c, _INF)),
        _finite,
    ),
    "pareto": Distribution(
        "b",
        lambda x, b: log(b) - (b + 1) * log(x),
        lambda x, b: Tails.of_hazard(b * log(x)),
        (1.0, _INF),
    ),
    "moyal": Distribution(
        "",
        lambda x: -0.5 * (x + exp(-x)) - _LOG_ROOT_2PI,
        lambda x: Tails.of(*(of(name, exp(-0.5 * x) * 0.5**0.5) for name in ("erfc", "erf"))),
    ),
    "vonmises": Distribution(
        "kappa",
        lambda x, k: k * (of("cos", x) - 1) - log(2 * math.pi * of("i0e", k)),
        None,
        is_valid=lambda k: k >= 0,
    ),
    "poisson": _discrete(
        "mu",
        poisson_logarithm,
        lambda k, mu: _gamma_tails(mu, k + 1).mirrored(),
        is_valid=lambda mu: mu >= 0,
    ),
    "binom": _discrete(
        "n p",
        lambda k, n, p: _log_choose(n, k) + xlogy(k, p) + xlog1py(n - k, -p),
        lambda k, n, p: Tails.of(*beta_tails(n - k, k + 1, 1 - p, p)),
        support=lambda n, p: (0.0, n),
        is_valid=lambda n, p: (n >= 0) & _is_whole(n) & _is_share(p),
    ),
    "bernoulli": _discrete(
        "p",
        lambda k, p: (k > 0).where(log(p), log1p(-p)),
        lambda k, p: Tails.of(1 - p, p),
        support=(0.0, 1.0),
        is_valid=_is_share,
    ),
    "nbinom": _discrete(
        "n p",
        lambda k, n, p: log_rising(n, k) - gammaln(k + 1) + n * log(p) + xlog1py(k, -p),
        lambda k, n, p: Tails.of(*beta_tails(n, k + 1, p, 1 - p)),
        is_valid=lambda n, p: _positive(n, p) & (p <= 1),
    ),
    "geom": _discrete(
        "p",
        lambda k, p: xlog1py(k - 1, -p) + log(p),
        lambda k, p: Tails.of_hazard(-k * log1p(-p)),
        support=(1.0, _INF),
        is_valid=lambda p: (p > 0) & (p <= 1),
    ),
    "betabinom": _discrete(
        "n a b",
        lambda k, n, a, b: _log_choose(n, k) + betaln(k + a, n - k + b) - betaln(a, b),
        None,
        support=lambda n, a, b: (0.0, n),
        is_valid=lambda n, a, b: (n >= 0) & _is_whole(n) & _positive(a, b),
    ),
}
