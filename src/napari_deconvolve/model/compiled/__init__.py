"""The compiled engine. Importing this package does not import Numba; running a kernel does."""

from .jit import available, inner, kernel, warm_up

__all__ = ["available", "inner", "kernel", "warm_up"]
