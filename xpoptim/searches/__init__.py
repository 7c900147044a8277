from ._wolfe import Wolfe
