"""The C kernels. They are optional: without a compiler the package runs on NumPy."""

import sysconfig

from setuptools import Extension, setup

# Free-threaded Python has no limited API.
limited = not sysconfig.get_config_var("Py_GIL_DISABLED")
kernels = Extension(
    "lmcma_daemon.search.kernels._c",
    sources=["lmcma_daemon/search/kernels/_c.c"],
    depends=["lmcma_daemon/search/kernels/loops.h", "lmcma_daemon/search/kernels/jobs.h"],
    # A fused multiply-add rounds once where NumPy rounds twice, and would change the bits.
    extra_compile_args=["-O3", "-g0", "-fno-fast-math", "-ffp-contract=off", "-pthread"],
    extra_link_args=["-pthread"],
    define_macros=[("Py_LIMITED_API", "0x030B0000")] if limited else [],
    py_limited_api=limited,
    optional=True,
)
setup(
    ext_modules=[kernels], options={"bdist_wheel": {"py_limited_api": "cp311"}} if limited else {}
)
