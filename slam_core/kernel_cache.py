"""Keeps compiled kernels on disk, under a fingerprint of everything that went into them.

Numba's own cache looks only at the file in which a kernel stands. But it compiles the kernel's
callees and constants into it, so an edit to one of those in another file would go unnoticed.

This builds on Numba's internals. If they have changed, or the disk fails, kernels are compiled
in each process instead, with a warning.
"""

import hashlib
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, cast

import numba
import numpy as np
from numba.core import sigutils, types
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.codegen import ll as llvm
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import _nrt_python  # type: ignore[attr-defined]

from slam_core.arrays import note_cache_failure
from slam_core.scratch import scratch_folder


def attach(dispatcher: Any) -> None:
    """Give a kernel its cache: in a folder of Numba's choice, or else in the scratch folder."""
    try:
        own = KernelCache(dispatcher)
    except RuntimeError:  # Numba found no folder that it can write to
        config: Any = numba.config
        configured, config.CACHE_DIR = config.CACHE_DIR, str(scratch_folder() / "kernels")
        try:
            own = KernelCache(dispatcher)
        finally:
            config.CACHE_DIR = configured
    if not (hasattr(dispatcher, "_cache") and hasattr(own, "_cache_file")):
        raise AttributeError("Numba keeps its cache in other attributes")
    dispatcher._cache = own


class KernelCache(FunctionCache):
    """A pair of files for each version of a kernel and each list of argument types."""

    def __init__(self, dispatcher: Any) -> None:
        super().__init__(dispatcher.py_func)
        self._dispatcher = dispatcher
        self._family = f"{dispatcher.py_func.__module__}.{dispatcher.py_func.__name__}"
        self._family += f".{sys.implementation.cache_tag}"

    def load_overload(self, sig: Any, *arguments: Any, **options: Any) -> Any:
        """The compiled kernel, or None. A read-only installation may have brought it along."""
        installed = Path(self._dispatcher.py_func.__code__.co_filename).with_name("__pycache__")
        read_only = [] if os.access(installed, os.W_OK) else [str(installed)]
        with suppress(Exception):  # Saving replaces damaged files, and reports any other fault.
            for folder in [self.cache_path, *read_only]:
                self._choose_files(folder, sig)
                try:
                    loaded = self._load_machine_code(sig, *arguments, **options)
                except Exception:  # Changed internals leave Numba's own, larger way.
                    loaded = super().load_overload(sig, *arguments, **options)
                if loaded is not None:
                    return loaded
        return None

    def _load_machine_code(self, sig: Any, target_context: Any) -> Any:
        """Load a kernel without starting the compiler, which takes about 50 MiB.

        Numba would import all that it can compile, compile its reference counting, of which each
        kernel has a copy, and parse the kernel's bitcode, which only compiling a caller needs.
        """
        codegen = target_context.codegen()
        if (saved := self._cache_file.load(self._index_key(sig, codegen))) is None:
            return None
        (name, kind, (machine_code, bitcode)), description, *rest = saved
        _export_allocator()
        codegen._engine._defined_symbols.add(description.llvm_cpython_wrapper_name)
        library = name, kind, (machine_code, llvm.parse_assembly("").as_bitcode())
        loaded = self._impl.rebuild(target_context, (library, description, *rest))
        loaded.library._get_module_for_linking = cache(lambda: llvm.parse_bitcode(bitcode))
        return loaded

    def save_overload(self, sig: Any, *arguments: Any, **options: Any) -> None:
        try:
            self._choose_files(self.cache_path, sig)
            try:
                super().save_overload(sig, *arguments, **options)
            except Exception:  # It reads the index first, which may be damaged.
                self.flush()
                super().save_overload(sig, *arguments, **options)
            for path in Path(self.cache_path).glob(f"{self._family}.*.nb[ic]"):
                if self._version not in path.name:
                    with suppress(OSError):
                        path.unlink()
        except Exception as error:
            note_cache_failure(error)

    @cached_property
    def _version(self) -> str:
        """Worked out at the first call, when all that the kernel names has been defined."""
        return _digest(_facts_of(self._dispatcher, frozenset(), set()))

    def _choose_files(self, folder: str, sig: Any) -> None:
        arguments = types.Tuple(sigutils.normalize_signature(sig)[0])
        name = f"{self._family}.{self._version}.{_digest(_facts_of_type(arguments))}"
        self._cache_file = IndexDataCacheFile(folder, name, source_stamp=self._version)


@cache
def _export_allocator() -> None:
    """Let machine code find the C functions of Numba's runtime."""
    for name, address in _nrt_python.c_helpers.items():
        llvm.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)


def _digest(facts: Iterator[object]) -> str:
    return hashlib.sha256(repr(list(facts)).encode()).hexdigest()[:16]


def _facts_of(value: Any, names: frozenset[str], seen: set[object]) -> Iterator[object]:
    """What the compiler takes from a value. Of a module it takes the attributes in `names`."""
    if isinstance(value, Dispatcher):
        yield value.py_func.__module__, value.py_func.__name__
        if value not in seen:
            seen.add(value)
            yield from _facts_of(value.targetoptions, names, seen)
            yield from _facts_of_function(value.py_func, seen)
    elif isinstance(value, ModuleType):
        yield value.__name__
        if (value, names) not in seen and not value.__name__.startswith("numpy"):
            seen.add((value, names))
            yield from _facts_of(_named(vars(value), names), names, seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_argcount
        yield from _facts_of(value.co_consts, names, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype.str, value.shape, value.tobytes()
    elif isinstance(value, dict):
        yield from _facts_of(tuple(sorted(value.items())), names, seen)
    elif isinstance(value, set | frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", None)
        for each in value:
            yield from _facts_of(each, names, seen)
    elif isinstance(value, FunctionType) and value.__module__.startswith("slam_core."):
        # Not a kernel, so its module tells Numba how to compile it.
        yield value.__name__, Path(value.__code__.co_filename).read_bytes()
    elif callable(value):  # a class, or a function that Numba implements itself
        yield getattr(value, "__module__", None), getattr(value, "__name__", None)
        yield getattr(value, "_fields", None), getattr(value, "_field_defaults", None)
    else:
        yield type(value).__name__, repr(value)


def _facts_of_function(function: FunctionType, seen: set[object]) -> Iterator[object]:
    names = frozenset(_names_in(function.__code__))
    enclosed = tuple(cell.cell_contents for cell in function.__closure__ or ())
    parts = function.__code__, function.__defaults__, enclosed, _named(function.__globals__, names)
    return _facts_of(parts, names, seen)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _named(namespace: dict[str, Any], names: frozenset[str]) -> dict[str, Any]:
    return {name: namespace[name] for name in names & namespace.keys()}


def _facts_of_type(kind: Any) -> Iterator[object]:
    """Numba tells named tuples apart by their class alone, though it compiles their order in."""
    yield str(kind)
    if isinstance(kind, types.NamedTuple | types.NamedUniTuple):
        yield kind.instance_class.__module__, kind.fields
    if isinstance(kind, types.BaseTuple):
        for each in cast(Any, kind):
            yield from _facts_of_type(each)
