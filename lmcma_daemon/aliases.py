"""Type aliases for every layer. NumPy is not imported at run time: the CLI forks before that."""

from typing import TYPE_CHECKING, Any

Json = dict[str, Any]

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    Floats = NDArray[np.float64]  # or float32, where `search.precision` says so
    Ints = NDArray[np.int64]
    Words = NDArray[np.uint64]
else:
    Floats = Ints = Words = Any
