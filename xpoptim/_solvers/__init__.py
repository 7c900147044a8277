"""What users call: a file for each public solver."""

from .._intake import setup  # noqa: F401, where checks of a device's planning put their back end
