"""Compiling a kernel, and running it on torch's threads."""

import ctypes
import os
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from llvmlite import binding

from ...host.slow_steps import announce
from ...host.threads import Threads
from ..tape import note_launch
from .cache import cached
from .code import Code

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_char_p)
_LEAST_WORK = 2**16
"""Numbers that make it worth waking another thread."""

_compiling = threading.Lock()
if hasattr(os, "register_at_fork"):  # a DataLoader worker must not inherit a half-finished compilation
    os.register_at_fork(
        before=_compiling.acquire, after_in_parent=_compiling.release, after_in_child=_compiling.release
    )


class Processor(NamedTuple):
    name: str
    features: str
    lanes: int
    """32-bit numbers in each vector that the kernels use."""


@cache
def processor() -> Processor:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # on some systems the name alone tells them
        features = ""
    return Processor(binding.get_host_cpu_name(), features, 16 if "+avx512f" in features.split(",") else 8)


@cache
def _torch_parallel_for() -> Any:
    """The entry to torch's own thread pool, which it has exported since 2.10."""
    for path in Path(torch.__file__).with_name("lib").glob("*torch_cpu.*"):
        if path.suffix in (".so", ".dylib", ".dll"):
            function = getattr(ctypes.CDLL(str(path)), "torch_parallel_for", None)
            if function is not None:
                function.argtypes = [ctypes.c_int64, ctypes.c_int64, ctypes.c_int64, _SIGNATURE, ctypes.c_char_p]
            return function
    return None


def _provide_stack_probe() -> None:
    """On Windows, a function with a large stack frame calls `__chkstk`. LLVM would abort if it could not find that."""
    system = getattr(ctypes, "windll", None)
    if (probe := getattr(system and system.ntdll, "__chkstk", None)) is None:
        raise RuntimeError("a kernel needs __chkstk, which this system does not provide")
    binding.add_symbol("__chkstk", ctypes.cast(probe, ctypes.c_void_p).value)


def threads_for(tasks: int, work: int) -> int:
    return 1 if work < 2 * _LEAST_WORK else min(torch.get_num_threads(), tasks, work // _LEAST_WORK)


class Kernel:
    def __init__(self, write: Callable[..., Code], *settings: object) -> None:
        """The function `write(*settings)`. The `repr` of the settings must tell it from any other."""
        triple = binding.get_process_triple()
        with _compiling:
            binding.check_jit_execution()  # where a policy forbids executable memory, a kernel would crash
            name, features, _ = processor()
            machine = binding.Target.from_triple(triple).create_target_machine(name, features, opt=2, jit=True)

            def machine_code() -> bytes:
                announce("building kernels for this processor, which later runs will reuse")
                module = binding.parse_assembly(write(*settings).finish())
                module.verify()
                return machine.emit_object(module)

            compiled = cached(repr((binding.llvm_version_info, triple, processor(), settings)), machine_code)
            if b"__chkstk" in compiled:
                _provide_stack_probe()
            self._engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)  # it owns the code
            self._engine.add_object_file(binding.ObjectFileRef.from_data(compiled))
            self._engine.finalize_object()
            if not (address := self._engine.get_function_address("kernel")):
                raise RuntimeError("LLVM could not load a kernel")
            self.address, self._function = address, _SIGNATURE(address)

    def run(self, tasks: int, work: int, arguments: bytes) -> None:
        """Do `tasks` independent tasks, which together make `work` numbers. Python's lock is released meanwhile."""
        note_launch(self, self._function, 0, tasks, arguments)
        threads = threads_for(tasks, work)
        if threads < 2:
            self._function(0, tasks, arguments)
        elif parallel_for := _torch_parallel_for():
            if parallel_for(0, tasks, tasks // threads, self._function, arguments):
                raise RuntimeError("torch could not run a kernel on its threads")
        else:
            ends = [tasks * thread // threads for thread in range(threads + 1)]
            with Threads(threads) as pool:  # a lasting pool would not survive a fork
                list(pool.map(self._function, ends, ends[1:], [arguments] * threads))
