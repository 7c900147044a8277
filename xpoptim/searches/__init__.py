"""Line searches, for the `search` option of any method.

>>> import xpoptim as xo
>>> method = xo.methods.DFP(search=xo.searches.Fibonacci(points=20))
"""

from ._base import Search
from ._conic import Conic
from ._cubic import Cubic
from ._fibonacci import Fibonacci
from ._quadratic import Quadratic
from ._wolfe import Wolfe

__all__ = ["Conic", "Cubic", "Fibonacci", "Quadratic", "Search", "Wolfe"]
