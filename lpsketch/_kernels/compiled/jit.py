"""Compiling each loop on first use, for only the types that it is called with."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib.resources import files
from importlib.resources.abc import Traversable
from types import FunctionType
from typing import Annotated, Any, TypeAlias
from zlib import crc32

import numba
import numpy as np
from llvmlite import binding

from lpsketch._core.types import Array, Sparse
from lpsketch._kernels.arrays import KernelError
from lpsketch._kernels.lock import sheltered

if numba.config.DISABLE_JIT or numba.config.OPT == 0:
    raise ImportError("numba is set not to optimise, which is slower than NumPy")

# A contiguous array that a loop writes to. It has one dtype in all calls.
Out: TypeAlias = Annotated[Array, "written"]

OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
INLINED_OPTIONS = OPTIONS | {"no_cpython_wrapper": True, "forceinline": True}
# For the functions that loops call. An inlined one is compiled into each caller.
inlined = numba.njit(**INLINED_OPTIONS)
outlined = numba.njit(no_cpython_wrapper=True, **OPTIONS)


# LLVM's target is that of this process, which under emulation is not the machine's.
IS_ARM = binding.get_process_triple().startswith(("aarch64", "arm64"))


def _cpu_features() -> set[str]:
    """Those that the loops may use, as in "+avx2"."""
    features = numba.config.CPU_FEATURES
    if features is None and IS_ARM:  # where LLVM lists few of them, or none
        simd = np.show_config(mode="dicts")["SIMD Extensions"]
        has_sdot = "ASIMDDP" in [*simd.get("baseline", ()), *simd.get("found", ())]
        return {"+dotprod"} if has_sdot else set()
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    has_avx = numba.config.ENABLE_AVX
    return {name for name in features.split(",") if has_avx or not name.startswith("+avx")}


CPU_FEATURES = _cpu_features()
PROCESSOR = numba.config.CPU_NAME or binding.get_host_cpu_name(), IS_ARM, sorted(CPU_FEATURES)


def _sources_in(folder: Traversable) -> Iterator[bytes]:
    for each in sorted(folder.iterdir(), key=lambda each: each.name):
        if each.is_dir():
            yield from _sources_in(each)
        elif each.name.endswith(".py"):
            yield each.read_bytes()


def _sources_checksum() -> int | None:
    """Of all that a loop can import. numba itself checks only the file that defines the loop.

    It is None in a program that was frozen without its sources.
    """
    package = files("lpsketch")
    try:
        others = [
            (package / "_core" / name).read_bytes()
            for name in ("hashing.py", "pairs.py", "rows.py")
        ]
        return crc32(b"".join([*others, *_sources_in(package / "_kernels")]))
    except (OSError, KeyError, ValueError):
        return None


SOURCES = _sources_checksum()


class loop:
    """Decorates a function that Python calls, and that runs without the interpreter's lock.

    An argument annotated as `Array` is only read, so one compiled loop serves writable, read-only
    and strided arrays alike.

    Each set of argument types, on each kind of processor, is cached under a name of its own. Under
    one name, processes that compile at the same moment can overwrite each other's files.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        annotations = function.__annotations__.values()
        self._read = [place for place, kind in enumerate(annotations) if kind is Array]
        self._compiled: dict[tuple[Any, ...], Callable[..., Any]] = {}

    def __call__(self, *given: Any) -> Any:
        arguments = list(given)
        kinds: list[Any] = list(map(type, given))
        for place in self._read:
            array = arguments[place] = np.ascontiguousarray(arguments[place])
            kinds[place] = array.dtype
        key = tuple(kinds)
        if key not in self._compiled:
            outcome = sheltered(lambda: self._compile_once(key, arguments))
            if error := outcome.exception():
                raise KernelError from error
        return self._compiled[key](*arguments)

    def _compile_once(self, key: tuple[Any, ...], arguments: list[Any]) -> None:
        if key in self._compiled:
            return
        kinds = list(map(numba.typeof, arguments))
        for place in self._read:
            kinds[place] = kinds[place].copy(readonly=True)
        signature, dispatcher = tuple(kinds), None
        if SOURCES is not None:
            with suppress(Exception):  # there may be no folder for the cache, or no room in it
                dispatcher = self._cached(signature, SOURCES)
        if dispatcher is None:
            dispatcher = numba.njit(nogil=True, **OPTIONS)(self._function)
            dispatcher.compile(signature)
        dispatcher.disable_compile()
        self._compiled[key] = dispatcher

    def _cached(self, signature: tuple[Any, ...], sources: int) -> Any:
        copy = FunctionType(self._function.__code__, self._function.__globals__)
        key = crc32(repr((signature, PROCESSOR)).encode(), sources)
        copy.__qualname__ = f"{copy.__name__}_{key:x}"
        dispatcher = numba.njit(nogil=True, cache=True, **OPTIONS)(copy)
        try:
            dispatcher.compile(signature)
        except Exception:  # most often a cache file that was cut short
            dispatcher.recompile()
            dispatcher.compile(signature)
        return dispatcher


def compressed(matrix: Sparse) -> list[Array]:
    """The pointers, indices and values of a small sparse matrix, the first two in 32 bits."""
    indptr, indices = (np.asarray(part, np.int32) for part in (matrix.indptr, matrix.indices))
    return [indptr, indices, matrix.data]
