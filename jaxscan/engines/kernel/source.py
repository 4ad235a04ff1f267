"""Put a point program into the text of `kernels.c`."""

import string
from importlib import resources
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxscan import disk
from jaxscan.compiler import BOOL, flatten
from jaxscan.engines.base import DeviceError, Link, Program, State, abstract_state
from jaxscan.engines.kernel.render import statements, type_name
from jaxscan.precision import precision

BLOCK = 64  # This many threads form a block in CUDA, or a work-group in OpenCL.
_ROW = "row[{}]".format
# In bytes per thread. A card reserves this memory for every thread that it could hold, which on an A100 comes to 14 GB.
_MOST_BUFFER_BYTES = 2**16


class Source(NamedTuple):
    text: str  # The kernels, without the prelude that makes them CUDA or OpenCL.
    dtype: np.dtype
    outputs: int  # The length of a point's vector of outputs.
    width: int  # The length of a row of the ring, which has room for either the inputs or the outputs.
    state_bytes: int  # The size of a point's state.


def kept(program: Program, key: object) -> Source:
    """The source that was written for this key by any process, or else a new one."""

    def plain() -> tuple[str, int, int, int]:
        text, _, outputs, width, state_bytes = write(program)
        return text, outputs, width, state_bytes

    text, *sizes = disk.kept(key and ("kernel", key), plain)
    return Source(text, program.dtype, *sizes)


def write(program: Program[State]) -> Source:
    def advance(state: State) -> tuple[State, Array]:
        state = program.advance(state)
        return state, program.done(state)

    with precision(program.dtype):
        state = abstract_state(program)
        *advanced, done = flatten(advance, state)
        first = flatten(program.init, jax.ShapeDtypeStruct((program.inputs,), program.dtype))
        results = flatten(program.finish, state)
    stored = [np.dtype(np.uint8) if node.dtype == BOOL else node.dtype for node in first]  # OpenCL's bool has no size.
    tables: dict[str, None] = {}

    def place(i: int) -> str:
        return f"states->s{i}{'[{}]' if first[i].size else ''}[lane]"

    functions = {
        "init": statements({place(i): x for i, x in enumerate(first)}, [_ROW], tables),
        "advance": statements({place(i): x for i, x in enumerate(advanced)} | {"done": done}, [place], tables),
        "finish": statements({_ROW(i): x for i, x in enumerate(results)}, [place], tables),
    }
    if (needed := max(each.buffer_bytes for each in functions.values())) > _MOST_BUFFER_BYTES:
        raise DeviceError(f"each thread would need {needed // 1024:,} KB of memory, which fewer exponents would reduce")
    lengths = [f"[{node.size}]" if node.size else "" for node in first]
    width = max(program.inputs, len(results))
    text = string.Template((resources.files(__package__) / "kernels.c").read_text()).substitute(
        {name: each.text for name, each in functions.items()},
        block=BLOCK,
        inputs=program.inputs,
        width=width,
        **{f"link_{name}": number for name, number in Link.of(program)._asdict().items()},
        real=type_name(program.dtype),
        members="\n".join(f"{type_name(dtype)} s{i}{lengths[i]}[BLOCK];" for i, dtype in enumerate(stored)),
        tables="\n".join(tables),
    )
    state_bytes = sum(dtype.itemsize * max(node.size, 1) for dtype, node in zip(stored, first, strict=True))
    return Source(text, program.dtype, len(results), width, state_bytes)
