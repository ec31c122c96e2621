"""How the kernels are compiled.

Callers allocate every array, so kernels need not count references to them.
numba's cache notices an edit only in the kernel's own file: after changing `lanes`, delete
`__pycache__`.
"""

from collections.abc import Callable
from typing import Any

from numba import extending, njit

_Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
_OPTIONS: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True, "error_model": "numpy"}
_INLINED: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True}

# Called from Python: kept on disk, and other threads run meanwhile.
kernel: _Decorator = njit(**_OPTIONS, cache=True, nogil=True)
# Called only from kernels.
helper: _Decorator = njit(**_OPTIONS, **_INLINED)
# Given argument types, returns a signature and the function that emits its LLVM code.
intrinsic: _Decorator = extending.intrinsic
