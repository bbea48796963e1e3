"""Names for types that the array API leaves without a common base class."""

from collections.abc import Callable
from typing import Any, TypeAlias

Array: TypeAlias = Any
"""An array of the back end's namespace."""

ArrayLike: TypeAlias = Any
"""What a caller may pass for an array: an array of any namespace, a sequence or a scalar."""

MatrixLike: TypeAlias = Any
"""What a caller may pass for a matrix: an array, a sparse matrix or the result of `matrix`."""

Map: TypeAlias = Callable[[Array], Array]
"""A linear map, applied to each column of a 2-D array."""

EPS = 2.0**-52
"""Every algorithm works in double precision, whatever the precision of its input."""
SINGLE_EPS = 2.0**-23
LEAST = 1e-300  # a number whose inverse is safely finite
