"""The hot loops: in C where the extension was built, else in NumPy. Both give the same bits.

`LMCMA_KERNELS=numpy` in the environment chooses NumPy.
"""

import os
from typing import TYPE_CHECKING

from . import reference

if TYPE_CHECKING or os.environ.get("LMCMA_KERNELS") == "numpy":
    from . import reference as kernels
else:
    try:
        import lmcma_daemon.search.kernels._c as kernels
    except ImportError:
        kernels = reference

KERNELS = "numpy" if kernels is reference else "c"

__all__ = ["KERNELS", "kernels"]
