"""Compile the kernels when they are first used, through a cache that any number of ranks may share.

A file's name covers the kernel, its variant, the processor, the compiler and the source. Racing writers rename
equivalent files into place, and a checksum finds a damaged one.
"""

import ctypes
import functools
import hashlib
import inspect
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numpy as np
from llvmlite import binding, ir

from ares_hpc.mesh.cpu import tracing
from ares_hpc.mesh.cpu.tracing import DOUBLE, INT, Doubles, Indices, Int, Ints, Modes, Real, Reals, Value, now

_LOCK = threading.Lock()
_SCALARS: dict[type, Any] = {Int: ctypes.c_int64, Real: ctypes.c_double}


class Kernel:
    """A function in the language of `tracing`, as machine code that releases the interpreter's lock.

    Annotations give the types of the arguments, and the first `Reals` or `Modes` set the precision. Keyword arguments
    are constants of the code, as is the number of any `*arrays`. It returns its sum as a float, or else 0.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, parameters = function, inspect.signature(function).parameters.values()
        self._kinds = [each.annotation for each in parameters if each.kind != each.KEYWORD_ONLY]
        self._precise = next((place for place, kind in enumerate(self._kinds) if kind in (Reals, Modes)), 0)
        self._variant = functools.cache(self._load)

    def __call__(self, *arguments: Any, **constants: Any) -> float:
        native, arrays = self._variant(arguments[self._precise].dtype, len(arguments), **constants)
        for place, dtype in arrays:
            if arguments[place].dtype != dtype or not arguments[place].flags.c_contiguous:
                raise TypeError(f"argument {place} of {self._function.__name__} must be contiguous, and of {dtype}")
        return native(*arguments)

    def address(self, real: np.dtype, **constants: Any) -> int:
        """Where other kernels can call it."""
        return ctypes.cast(self._variant(real, len(self._kinds), **constants)[0], ctypes.c_void_p).value or 0

    def _load(self, dtype: np.dtype, count: int, **constants: Any) -> tuple[Any, list[tuple[int, np.dtype]]]:
        real, kinds = np.finfo(dtype).dtype, (self._kinds + self._kinds[-1:] * count)[:count]
        variant = repr((self._function.__module__, real.name, count, constants)).encode()
        name = f"{self._function.__name__}_{hashlib.sha256(variant).hexdigest()[:16]}"
        with _LOCK:
            engine = _engine()
            if not engine.get_function_address(name):
                code = _cached(name, lambda: _compile(self._trace(name, real, kinds, constants)))
                engine.add_object_file(binding.ObjectFileRef.from_data(code))
                engine.finalize_object()
            address = engine.get_function_address(name)
        types = {Reals: real.str, Modes: f"c{2 * real.itemsize}", Doubles: "f8", Ints: "i8", Indices: "i4"}
        native = ctypes.CFUNCTYPE(ctypes.c_double, *(_SCALARS.get(kind, ctypes.py_object) for kind in kinds))(address)
        return native, [(place, np.dtype(types[kind])) for place, kind in enumerate(kinds) if kind in types]

    def _trace(self, name: str, real: np.dtype, kinds: list[Any], constants: dict[str, Any]) -> str:
        signature = ir.FunctionType(DOUBLE, [DOUBLE if kind is Real else INT for kind in kinds])
        function = ir.Function(ir.Module(), signature, name)
        function.attributes.add("nounwind")
        now.real, now.lanes = ir.FloatType() if real.itemsize == 4 else DOUBLE, tracing.BYTES // real.itemsize
        now.builder = ir.IRBuilder(function.append_basic_block())
        given = zip(kinds, map(Value, function.args), strict=True)
        result = self._function(*(v if kind in _SCALARS else kind.of_object(v) for kind, v in given), **constants)
        now.builder.ret(DOUBLE(0) if result is None else result.code)
        return str(function.module)


def _machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(tracing.PROCESSOR, tracing.FEATURES, opt=2, jit=True)


@functools.cache
def _engine() -> Any:
    return binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())


def _compile(text: str) -> bytes:
    """The kernels are vectorised and unrolled as they are written, so the quickest of LLVM's pipelines will do."""
    machine, module = _machine(), binding.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = binding.create_pipeline_tuning_options(speed_level=1)
    options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
    builder = binding.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return machine.emit_object(module)


def _cached(name: str, make: Callable[[], bytes]) -> bytes:
    """Where the cache cannot be read or written, every launch compiles."""
    with suppress(OSError, RuntimeError):
        stored = (_folder() / name).read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    code = make()
    with suppress(OSError, RuntimeError):
        _folder().mkdir(parents=True, exist_ok=True)
        draft = _folder() / f".{os.urandom(8).hex()}.tmp"
        draft.write_bytes(hashlib.sha256(code).digest() + code)
        draft.replace(_folder() / name)
    return code


@functools.cache
def _folder() -> Path:
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    variant = repr((tracing.PROCESSOR, tracing.FEATURES, llvmlite.__version__, object.__basicsize__, sources))
    root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(root) / "ares-hpc" / hashlib.sha256(variant.encode()).hexdigest()[:20]
