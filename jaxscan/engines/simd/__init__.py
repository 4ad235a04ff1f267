"""Run a point program on the vector lanes of every core: flatten it to scalars, and compile that with LLVM."""

import ctypes
from typing import NamedTuple

import jax
import llvmlite.binding as llvm
import numpy as np
from jax import Array

from jaxscan import disk
from jaxscan.compiler import Node, Op, Scope, UnsupportedError, flatten, passes
from jaxscan.engines.base import Batch, Lanes, Link, Program, State, abstract_state, restart
from jaxscan.engines.pool import cores
from jaxscan.engines.simd.driver import driver
from jaxscan.engines.simd.emit import Module
from jaxscan.engines.simd.functions import expanding
from jaxscan.engines.simd.instructions import SLOT
from jaxscan.precision import precision

_ALIGNMENT = 64  # This is the size in bytes of a cache line, and of the widest vector register.
# In operations. Optimising takes most of LLVM's time, so if a round has more outside its loops, only the loops are
# optimised.
_MOST_OPTIMISED = 10_000
# In nodes. A function such as the sine is written out until the graph has this size, and is called from then on.
# _MOST_INLINE is for the steps, and _MOST_INLINE_ONCE for what runs only once in a round or in a point.
_MOST_INLINE, _MOST_INLINE_ONCE = 30_000, 6_000
_WIDE_DIVIDERS = ("znver5",)  # These processors divide 64 bytes at once.


class Assembly(NamedTuple):
    """LLVM source."""

    main: str  # A module with the functions `run` and `load`.
    subroutines: str  # A module with the functions that those call, if there are any.
    split: bool  # Whether the loops are among the subroutines, so that the rest needn't be optimised.
    width: int  # The number of lanes.
    slots: int  # The size of the lanes' memory.
    outputs: int


def register_bytes() -> int:
    """The size of this CPU's widest vector register."""
    features = llvm.get_host_cpu_features()
    return 64 if features.get("avx512f") else 32 if features.get("avx") else 16


class Simd:
    """The engine that compiles a program to the vector instructions of this CPU."""

    name = "simd"
    cards = 0
    queued = False

    def __init__(self, program: Program, key: object = None) -> None:
        """With a `key`, the machine code is kept on disk."""
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        host = _Host(llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten())
        self.program, self.device = program, f"cpu ({host.cpu})"
        files, self.width, self.slots, self.outputs = disk.kept(key and (host, key), lambda: _compile(program, host))
        self._code = llvm.create_mcjit_compiler(llvm.parse_assembly(""), host.machine(optimise=False))
        for file in files:
            self._code.add_object_file(llvm.ObjectFileRef.from_data(file))
        self._code.finalize_object()
        pointer, integer = ctypes.c_void_p, ctypes.c_int64
        self.run = ctypes.CFUNCTYPE(integer, *[pointer] * 4, integer)(self._code.get_function_address("run"))
        self.load = ctypes.CFUNCTYPE(None, pointer, pointer)(self._code.get_function_address("load"))

    def lanes(self) -> list[Lanes]:
        return [_Lanes(self) for _ in range(cores())]


class _Host(NamedTuple):
    triple: str
    cpu: str
    features: str

    def machine(self, optimise: bool) -> llvm.TargetMachine:
        target = llvm.Target.from_triple(self.triple)
        return target.create_target_machine(self.cpu, self.features, 2 * optimise, jit=True)


def _compile(program: Program, host: _Host) -> tuple[list[bytes], int, int, int]:
    """The object files, and the last three fields of the `Assembly`."""
    source = assembly(program, host.triple, register_bytes(), host.cpu in _WIDE_DIVIDERS)
    modules = (source.main, not source.split), (source.subroutines, True)
    try:
        files = [_object_file(text, host.machine(optimise)) for text, optimise in modules if text]
    except RuntimeError as error:
        raise UnsupportedError(f"LLVM refuses it ({' '.join(str(error).splitlines()[:2])})") from error
    return files, source.width, source.slots, source.outputs


def _object_file(source: str, machine: llvm.TargetMachine) -> bytes:
    module = llvm.parse_assembly(source)
    module.data_layout = str(machine.target_data)  # It says how names are spelt, which on macOS is with a prefix.
    return machine.emit_object(module)


def assembly(program: Program[State], triple: str, register: int, wide_divider: bool = False) -> Assembly:
    """LLVM source for a CPU whose vector registers have `register` bytes. Most have a divider of 32 bytes or fewer."""

    def load(state: State, io: tuple[Array, Array]) -> State:
        return restart(program, state, io[1], io[0] != 0)

    def advance(state: State) -> tuple[State, Array]:
        state = program.advance(state)
        return state, program.done(state).astype(program.dtype)

    with precision(program.dtype):
        state = abstract_state(program)
        columns = getattr(program, "columns", 0)
        shape = (program.inputs // columns, columns) if columns else (program.inputs,)
        io = jax.ShapeDtypeStruct((), program.dtype), jax.ShapeDtypeStruct(shape, program.dtype)
        *advanced, done = flatten(advance, state, expand=expanding(_MOST_INLINE, _MOST_INLINE_ONCE))
        loaded = flatten(load, state, io, expand=expanding(_MOST_INLINE_ONCE, _MOST_INLINE_ONCE))
        results = flatten(program.finish, state, expand=expanding(_MOST_INLINE_ONCE, _MOST_INLINE_ONCE))
    outputs = sum(node.size or 1 for node in results)
    width = register // program.dtype.itemsize  # Twice as many lanes would only spill more registers to memory.
    split = _outside_loops(passes.schedule([*advanced, done]), done.graph.top) > _MOST_OPTIMISED
    module = Module(width, register > 32 and not wide_divider, advanced, split)
    parts = [
        module.function("load", {(0, i): node for i, node in enumerate(loaded)}),
        module.function("advance", {(0, i): node for i, node in enumerate(advanced)} | {(1, 0): done}),
        module.function("finish", {(1, i): node for i, node in enumerate(results, 1)}),
        driver(triple.split("-")[0], width, program.dtype, program.inputs, outputs, Link.of(program)),
        *(f"declare void @{name}(i8*, i8*)" for name in module.subroutines),
    ]
    # Without `alignstack`, LLVM spills its registers across the borders of cache lines.
    attributes = f'attributes #0 = {{ nounwind alignstack={register} "prefer-vector-width"="{8 * register}" }}'
    shared = [*module.globals, attributes]
    subroutines = "\n".join([*shared, *module.subroutines.values()]) if module.subroutines else ""
    return Assembly("\n".join([*shared, *parts]), subroutines, split, width, module.memory.slots, outputs)


def _outside_loops(members: dict[Scope, list[Node]], scope: Scope) -> int:
    """The number of operations in a scope and in its branches."""
    own = sum(node.op not in (Op.CONSTANT, Op.INPUT, Op.ALIAS, Op.RESULT) for node in members[scope])
    return own + sum(_outside_loops(members, node.detail.scope) for node in members[scope] if node.op == Op.BRANCH)


def _aligned(slots: int, width: int) -> np.ndarray:
    """Zeroed bytes that begin at an aligned address, with a row for each slot."""
    memory = np.zeros((slots * width * SLOT) + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][: slots * width * SLOT].reshape(slots, -1)


class _Lanes:
    """The memory of one thread's lanes. `driver` describes its three parts."""

    def __init__(self, engine: Simd) -> None:
        self.engine, self.started = engine, False
        self.state = _aligned(engine.slots, engine.width)
        self.io = _aligned(1 + max(engine.program.inputs, engine.outputs), engine.width)
        self.owners = np.zeros((engine.width, 2), np.int64)
        self.addresses = [array.ctypes.data for array in (self.state, self.io, self.owners)]

    def work(self, batch: Batch | None, rounds: int) -> bool:
        if batch is not None and not self.started:  # Spare lanes repeat a real point, so no input is made up.
            first = batch.inputs[0]
            self.io.view(first.dtype)[: 1 + len(first)] = np.r_[1, first][:, None]
            self.engine.load(*self.addresses[:2])
            self.started = True
        return self.engine.run(*self.addresses, batch and batch.header.ctypes.data, rounds) > 0
