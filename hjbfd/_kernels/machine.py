"""LLVM IR to a callable function, through a cache of object code on disk.

Numba needs seconds to infer the types of a model's kernel. Its own code generator, given the IR
directly, needs some ten milliseconds, so even small jobs repay compiling.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import threading
from pathlib import Path
from typing import Any

from hjbfd.operators._jit import announce_compiling, cache_folder

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
_MOST_FILES = 1000
_LOCK = threading.Lock()


@functools.cache
def _host() -> tuple[Any, str, str]:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on some platforms
        features = ""
    return llvm, llvm.get_host_cpu_name(), features


@functools.lru_cache(maxsize=256)
def compile_kernel(text: str) -> Any:
    """Return the module's ``kernel``, which releases the GIL while it runs."""
    with _LOCK:
        llvm, cpu, features = _host()
        triple = llvm.get_process_triple()
        key = hashlib.sha256(f"{llvm.llvm_version_info}{triple}{cpu}{features}{text}".encode())
        path = cache_folder() / "models" / f"{key.hexdigest()[:32]}.o"
        target = llvm.Target.from_triple(triple)
        machine = target.create_target_machine(cpu=cpu, features=features, opt=2, jit=True)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
        engine.set_object_cache(lambda _, code: _store(path, code), lambda _: _fetch(path))
        engine.finalize_object()
        function: Any = _SIGNATURE(engine.get_function_address("kernel"))
        function.engine = engine  # which owns the code
        return function


def _fetch(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    if not os.path.isdir(path.parent):
        announce_compiling()
    return None


def _store(path: Path, code: bytes) -> None:
    """Keep the code behind its checksum, so that a torn file is never run. Failing is harmless."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        files = list(path.parent.glob("*.o"))
        if len(files) > _MOST_FILES:
            for old in sorted(files, key=os.path.getmtime)[: _MOST_FILES // 2]:
                old.unlink()
        path.write_bytes(hashlib.sha256(code).digest() + code)
