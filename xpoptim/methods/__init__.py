from ._bfgs import BFGS
from ._lbfgs import LBFGS
METHODS = {"bfgs": BFGS(), "lbfgs": LBFGS()}
