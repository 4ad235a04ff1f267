"""Write a graph of scalar operations as an LLVM function on vectors of lanes.

Every operation acts lane by lane. A loop runs under a mask of lanes, and a branch is skipped when no lane takes it.

The source keeps to the syntax of LLVM 14, which llvmlite 0.43 contains and later releases also read: each pointer has
a type, a vector constant lists every lane, and each intrinsic is declared.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from jaxscan.compiler import BOOL, COMPARISONS, Node, Op, Region, passes

SLOT = 8  # Each scalar has this many bytes of memory for each lane, whatever its type.

_FLOAT = {Op.ADD: "fadd", Op.SUB: "fsub", Op.MUL: "fmul", Op.ROUNDED_PRODUCT: "fmul", Op.DIV: "fdiv", Op.NEG: "fneg"}
_SHIFTS = {Op.SHIFT_LEFT: "shl", Op.SHIFT_RIGHT_LOGICAL: "lshr", Op.SHIFT_RIGHT_ARITHMETIC: "ashr"}
# LLVM's other intrinsics and its integer instructions have the names of the operations.
_INTRINSICS = {Op.ABS: "fabs", Op.MULTIPLY_ADD: "fmuladd"}


def scalar_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def _literal(value: np.generic) -> str:
    """A constant with its type. LLVM spells a float of either size as the bits of a double, in hexadecimal."""
    text = f"0x{np.float64(value.item()).view(np.uint64):016X}" if value.dtype.kind == "f" else str(int(value.item()))
    return f"{scalar_type(value.dtype)} {text}"


class Module:
    """The declarations, tables and memory that the functions of one LLVM module share.

    The first argument of each function points to the `state`, with a slot for each of its scalars. Behind those lie its
    buffers, and then the functions' own, which might not fit on a thread's stack.
    """

    def __init__(self, width: int, scarce_divisions: bool, state: Sequence[Node]) -> None:
        self.width, self.scarce_divisions = width, scarce_divisions
        self.globals: dict[str, None] = {}
        self.slots = len(state)
        self.buffers = {(0, i): self.allocate(node) for i, node in enumerate(state) if node.size}

    def allocate(self, buffer: Node) -> int:
        """The first of some new slots that have room for this buffer."""
        self.slots += buffer.size
        return self.slots - buffer.size

    def function(self, name: str, stores: dict[tuple[int, int], Node]) -> str:
        """The source of a function that takes two pointers and stores these nodes through them.

        The key (a, i) stands for slot i of argument a, both in `stores` and in the `detail` of an input node.
        """
        roots = list(stores.values())
        passes.optimise(roots, self.scarce_divisions)
        writer = _Writer(self, roots)
        writer.write(writer.members[roots[0].graph.top])
        # All inputs are loaded before anything is stored, because a store may overwrite an input's slot.
        changed = {slot: x for slot, x in stores.items() if x.op != Op.INPUT or x.detail != slot}
        values = {slot: writer.typed(x) for slot, x in changed.items() if not x.size}
        for slot, value in values.items():
            writer.lines.append(f"store {value}, {writer.address(slot, stores[slot].dtype)}, align {SLOT}")
        for slot in (slot for slot in changed if slot in self.buffers):
            writer.copy(self.buffers[slot], stores[slot])
        heading = f"define void @{name}(i8* noalias %a0, i8* noalias %a1) noinline #0 {{"
        return "\n".join([heading, "entry:", *writer.lines, "ret void", "}"])


class _Writer:
    """Writes the body of one function. A method that emits an instruction returns the name of its result."""

    def __init__(self, module: Module, roots: Sequence[Node]) -> None:
        self.module, self.width = module, module.width
        self.lines: list[str] = []
        self.block = "entry"
        self.names: dict[Node, str] = {}
        self.results: dict[Node, dict[int, str]] = {}
        self.result_places: dict[Node, dict[int, int]] = {}
        self.places: dict[Node, int] = {}  # The first slot of each buffer.
        self.in_place = passes.stores_in_place(roots)
        self.members = passes.schedule(roots)
        self.live = {node for members in self.members.values() for node in members}

    def vector(self, dtype: np.dtype) -> str:
        return f"<{self.width} x {scalar_type(dtype)}>"

    def suffix(self, dtype: np.dtype) -> str:
        """A vector type as the names of LLVM's intrinsics spell it, such as v8f64."""
        return f"v{self.width}{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"

    def emit(self, text: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {text}")
        return name

    def splat(self, element: str) -> str:
        """The vector constant that has this element, given with its type, in every lane."""
        return f"<{', '.join([element] * self.width)}>"

    def intrinsic(self, name: str, result: str, *args: tuple[str, str]) -> str:
        """Declare and call one of LLVM's intrinsics. `result` is a type, and each argument is a type and a value."""
        self.module.globals[f"declare {result} @llvm.{name}({', '.join(kind for kind, _ in args)})"] = None
        return self.emit(f"call {result} @llvm.{name}({', '.join(map(' '.join, args))})")

    def address(self, slot: tuple[int, int], dtype: np.dtype) -> str:
        """A pointer to the vector in this slot, with its type."""
        start = self.emit(f"getelementptr i8, i8* %a{slot[0]}, i64 {slot[1] * self.width * SLOT}")
        pointer = f"{self.vector(dtype)}*"
        return f"{pointer} {self.emit(f'bitcast i8* {start} to {pointer}')}"

    def value(self, node: Node) -> str:
        if node.known:
            return self.splat(_literal(node.detail))
        if node not in self.names:  # An input is loaded at its first use, so that it takes no register before then.
            address = self.address(node.detail, node.dtype)
            self.names[node] = self.emit(f"load {self.vector(node.dtype)}, {address}, align {SLOT}")
        return self.names[node]

    def argument(self, node: Node) -> tuple[str, str]:
        return self.vector(node.dtype), self.value(node)

    def typed(self, node: Node) -> str:
        return " ".join(self.argument(node))

    def write(self, nodes: Iterable[Node]) -> None:
        for node in nodes:
            if isinstance(node.detail, Region):
                self.region(node, node.detail)
            elif node.size:
                self.buffer(node)
            elif node.op not in (Op.CONSTANT, Op.INPUT) and node not in self.names:
                self.names[node] = self.instruction(node)

    def label(self, name: str) -> None:
        self.lines.append(f"{name}:")
        self.block = name

    def region(self, node: Node, region: Region) -> None:
        """Write a loop or a branch. Lanes outside its mask keep the values that they had before it."""
        # An input that was first loaded inside the region would not be defined after it.
        for arg in node.args:
            if arg.op == Op.INPUT and arg in self.live and not arg.size:
                self.value(arg)
        scalars = [i for i, result in enumerate(region.results) if not result.size]
        places = {i: self.module.allocate(result) for i, result in enumerate(region.results) if result.size}
        for i, place in places.items():
            self.copy(place, node.args[i])
        before = [self.value(node.args[i]) for i in scalars]
        head, body, end = (f"{part}{node.order}" for part in ("head", "body", "end"))
        entry, current = self.block, before
        if node.op == Op.LOOP:
            self.lines.append(f"br label %{head}")
            self.label(head)
            # The carried values are phi instructions, whose lines are filled in once the body has been written.
            phis = len(self.lines)
            current = [self.emit("") for _ in before]
            self.names.update(zip((region.params[i] for i in scalars), current, strict=True))
            self.places.update((region.params[i], place) for i, place in places.items())
            self.write(passes.schedule([region.mask])[region.scope])
        some = self.intrinsic(f"vector.reduce.or.v{self.width}i1", "i1", self.argument(region.mask))
        odds = 1000 if node.op == Op.LOOP else 1  # With these, LLVM gives a loop's values the first pick of registers.
        weights = f'!prof !{{!"branch_weights", i32 {odds}, i32 1}}'
        self.lines.append(f"br i1 {some}, label %{body}, label %{end}, {weights}")
        self.label(body)
        self.write(self.members[region.scope])
        olds = region.params or node.args
        after = [self.blend(region.mask, region.results[i], olds[i], x) for i, x in zip(scalars, current, strict=True)]
        for i, place in places.items():
            if region.results[i] in self.in_place:
                self.store(place, region.results[i])
            else:
                self.copy(place, region.results[i], None if region.mask.uniform else region.mask, place)
        pairs = zip((self.vector(region.results[i].dtype) for i in scalars), before, after, strict=True)
        merges = [f"phi {kind} [{old}, %{entry}], [{new}, %{self.block}]" for kind, old, new in pairs]
        self.lines.append(f"br label %{head if node.op == Op.LOOP else end}")
        self.label(end)
        if node.op == Op.LOOP:
            self.lines[phis : phis + len(merges)] = map("{} = {}".format, current, merges)
        ends = current if node.op == Op.LOOP else [self.emit(merge) for merge in merges]
        self.results[node], self.result_places[node] = dict(zip(scalars, ends, strict=True)), places

    def blend(self, mask: Node, new: Node, old: Node, name: str) -> str:
        """What a region leaves in place of the value `old`, which has this name."""
        if mask.uniform:
            return self.value(new)
        chosen = self.typed(mask)
        if new.op == Op.SELECT and new.args[2] is old:  # One blend with both masks is quicker than two.
            chosen, new = f"{self.vector(BOOL)} {self.emit(f'and {chosen}, {self.value(new.args[0])}')}", new.args[1]
        return self.emit(f"select {chosen}, {self.typed(new)}, {self.vector(new.dtype)} {name}")

    def buffer(self, node: Node) -> None:
        """Give a buffer its place, and fill that."""
        if node in self.places or node in self.in_place or (node.op == Op.PACK and not node.args):
            return
        if node.op == Op.INPUT:
            self.places[node] = self.module.buffers[node.detail]
        elif node.op == Op.RESULT:
            self.places[node] = self.result_places[node.args[0]][node.detail]
        elif node.op == Op.ALIAS:
            self.places[node] = self.places[node.args[0]]
        else:
            place = self.places[node] = self.module.allocate(node)
            if node.op == Op.SELECT:
                self.copy(place, node.args[1], node.args[0], self.places[node.args[2]])
            elif node.op == Op.STORE:
                self.copy(place, node.args[0])
                self.store(place, node)
            elif len(node.args) == 1:
                value = self.value(node.args[0])
                self.fill(place, node, lambda index: value)
            else:
                self.put(self.entry(place, node.dtype, "i32 0"), node.args)

    def entry(self, place: int, dtype: np.dtype, index: str) -> str:
        """A pointer to an entry of the buffer at this place. The index is a scalar, given with its type."""
        return self.emit(f"getelementptr {self.vector(dtype)}, {self.address((0, place), dtype)}, {index}")

    def shared(self, node: Node) -> str:
        """The scalar that a uniform node has in all lanes, with its type."""
        if node.known:
            return _literal(node.detail)
        return f"{scalar_type(node.dtype)} {self.emit(f'extractelement {self.typed(node)}, i32 0')}"

    def row_start(self, place: int, dtype: np.dtype, index: Node, length: int) -> str:
        return self.entry(place, dtype, f"i32 {self.emit(f'mul nuw nsw {self.shared(index)}, {length}')}")

    def row(self, node: Node) -> str:
        return self.row_start(self.places[node.args[0]], node.dtype, node.args[1], node.detail)

    def load(self, node: Node) -> str:
        kind = self.vector(node.dtype)
        pointer = self.emit(f"getelementptr {kind}, {kind}* {self.value(node.args[0])}, i64 {node.detail}")
        return self.emit(f"load {kind}, {kind}* {pointer}")

    def store(self, place: int, node: Node) -> None:
        _, index, *row = node.args
        self.put(self.row_start(place, node.dtype, index, len(row)), row)

    def put(self, start: str, row: Sequence[Node]) -> None:
        for i, node in enumerate(row):
            kind = self.vector(node.dtype)
            pointer = self.emit(f"getelementptr {kind}, {kind}* {start}, i64 {i}")
            self.lines.append(f"store {self.typed(node)}, {kind}* {pointer}")

    def copy(self, place: int, source: Node, mask: Node | None = None, otherwise: int = 0) -> None:
        """Copy a buffer to a place. Lanes outside the mask, if there is one, copy from the place `otherwise`."""
        kind, chosen = self.vector(source.dtype), mask and self.typed(mask)

        def value(index: str) -> str:
            def read(place: int) -> str:
                return self.emit(f"load {kind}, {kind}* {self.entry(place, source.dtype, index)}")

            new = read(self.places[source])
            return self.emit(f"select {chosen}, {kind} {new}, {kind} {read(otherwise)}") if mask else new

        if source in self.places:  # An empty buffer has no place.
            self.fill(place, source, value)

    def fill(self, place: int, buffer: Node, value: Callable[[str], str]) -> None:
        """A loop that sets each entry of a buffer to the value for its index."""
        kind, name, entry = self.vector(buffer.dtype), f"fill{len(self.lines)}", self.block
        self.lines.append(f"br label %{name}")
        self.label(name)
        index = f"i64 {self.emit(f'phi i64 [0, %{entry}], [%{name}.next, %{name}]')}"
        self.lines.append(f"store {kind} {value(index)}, {kind}* {self.entry(place, buffer.dtype, index)}")
        self.lines.append(f"%{name}.next = add {index}, 1")
        more = self.emit(f"icmp ult i64 %{name}.next, {buffer.size}")
        self.lines.append(f"br i1 {more}, label %{name}, label %{name}.end")
        self.label(f"{name}.end")

    def instruction(self, node: Node) -> str:
        op, args, kind = node.op, node.args, self.vector(node.dtype)
        if op == Op.RESULT:
            return self.results[args[0]][node.detail]
        if op == Op.ALIAS:
            return self.value(args[0])
        if op == Op.SELECT:
            return self.emit(f"select {', '.join(map(self.typed, args))}")
        if op == Op.BITCAST:
            return self.emit(f"bitcast {self.typed(args[0])} to {kind}")
        if op in (Op.CONVERT, Op.FUNCTION, Op.LOOKUP, Op.ROW, Op.LOAD):
            return getattr(self, op)(node)
        if op in COMPARISONS:
            # A float comparison with NaN is false if it is ordered (o), and true if it is unordered (u), as != must be.
            # Integers are compared as signed (s) or unsigned (u), which makes no difference to equality.
            order = {"f": "fcmp u" if op == Op.NE else "fcmp o", "i": "icmp s"}.get(args[0].dtype.kind, "icmp u")
            order = "icmp " if op in (Op.EQ, Op.NE) and order[0] == "i" else order
            return self.emit(f"{order}{op} {self.typed(args[0])}, {self.value(args[1])}")
        if node.dtype.kind != "f":
            return self.integer(node)
        if op in _FLOAT:
            return self.emit(f"{_FLOAT[op]} {kind} {', '.join(map(self.value, args))}")
        name = f"{_INTRINSICS.get(op, op)}.{self.suffix(node.dtype)}"
        return self.intrinsic(name, kind, *map(self.argument, args))

    def integer(self, node: Node) -> str:
        op, kind, bits = node.op, self.vector(node.dtype), 8 * node.dtype.itemsize
        a, b = self.value(node.args[0]), self.value(node.args[-1])

        def splat(value: int) -> str:
            return self.splat(f"i{bits} {value}")

        def where(test: str, yes: str, no: str) -> str:
            return self.emit(f"select {self.vector(BOOL)} {self.emit(test)}, {kind} {yes}, {kind} {no}")

        if op in (Op.NEG, Op.ABS):
            negated = self.emit(f"sub {kind} zeroinitializer, {a}")
            return negated if op == Op.NEG else where(f"icmp slt {kind} {a}, zeroinitializer", negated, a)
        if op in _SHIFTS:  # LLVM leaves a shift by the whole width or more undefined, whereas XLA shifts every bit out.
            beyond = self.emit(f"ashr {kind} {a}, {splat(bits - 1)}") if _SHIFTS[op] == "ashr" else splat(0)
            return where(f"icmp ult {kind} {b}, {splat(bits)}", self.emit(f"{_SHIFTS[op]} {kind} {a}, {b}"), beyond)
        if op in (Op.DIV, Op.REM):  # A divisor of 0 or -1 can trap and end the process, so 1 stands in for it.
            signed = node.dtype.kind == "i"
            zero, minus_one = (f"icmp eq {kind} {b}, {splat(value)}" for value in (0, -1 if signed else 0))
            safe = where(zero, splat(1), where(minus_one, splat(1), b))
            result = self.emit(f"{'s' if signed else 'u'}{op} {kind} {a}, {safe}")
            result = where(minus_one, self.emit(f"sub {kind} zeroinitializer, {result}"), result)
            return where(zero, splat(-1) if op == Op.DIV else a, result)
        return self.emit(f"{op} {kind} {a}, {b}")

    def convert(self, node: Node) -> str:
        source, target, value = node.args[0].dtype, node.dtype, self.typed(node.args[0])
        if source.kind == "f" and target.kind != "f":
            name = f"fpto{'s' if target.kind == 'i' else 'u'}i.sat.{self.suffix(target)}.{self.suffix(source)}"
            return self.intrinsic(name, self.vector(target), self.argument(node.args[0]))
        if source.kind == "f":
            op = "fpext" if target.itemsize > source.itemsize else "fptrunc"
        elif target.kind == "f":
            op = "sitofp" if source.kind == "i" else "uitofp"
        elif target.itemsize > source.itemsize or source == BOOL:
            op = "sext" if source.kind == "i" else "zext"
        else:
            op = "trunc" if target.itemsize < source.itemsize else "bitcast"
        return self.emit(f"{op} {value} to {self.vector(target)}")

    def function(self, node: Node) -> str:
        """Call a C function on each lane in turn, from a wrapper that all its uses share."""
        name, kind, arity = node.detail, self.vector(node.dtype), len(node.args)
        lines = [f"declare double @{name}({', '.join(['double'] * arity)})"]
        lines += [f"define {kind} @lanes.{name}({', '.join(f'{kind} %x{i}' for i in range(arity))}) noinline #0 {{"]
        for lane in range(self.width):
            lines += [f"%x{i}.{lane} = extractelement {kind} %x{i}, i32 {lane}" for i in range(arity)]
            lines += [f"%y{lane} = call double @{name}({', '.join(f'double %x{i}.{lane}' for i in range(arity))})"]
            earlier = f"%r{lane - 1}" if lane else "poison"
            lines += [f"%r{lane} = insertelement {kind} {earlier}, double %y{lane}, i32 {lane}"]
        self.module.globals["\n".join([*lines, f"ret {kind} %r{self.width - 1}", "}"])] = None
        return self.emit(f"call {kind} @lanes.{name}({', '.join(map(self.typed, node.args))})")

    def lookup(self, node: Node) -> str:
        table, scalar, kind = node.detail, scalar_type(node.dtype), self.vector(node.dtype)
        array = f"[{len(table)} x {scalar}]"
        entries = f"{array} [{', '.join(map(_literal, table))}]"
        name = f"@table.{hash(entries) % 2**64:x}"
        self.module.globals[f"{name} = private constant {entries}"] = None
        first = f"{scalar}* bitcast ({array}* {name} to {scalar}*)"
        if node.uniform:
            place = self.emit(f"getelementptr {scalar}, {first}, {self.shared(node.args[0])}")
            one = self.emit(f"insertelement {kind} poison, {scalar} {self.emit(f'load {scalar}, {scalar}* {place}')}, i32 0")
            return self.emit(f"shufflevector {kind} {one}, {kind} poison, <{self.width} x i32> zeroinitializer")
        places = self.emit(f"getelementptr {scalar}, {first}, {self.typed(node.args[0])}")
        pointers = (f"<{self.width} x {scalar}*>", places)
        alignment, mask = ("i32", str(node.dtype.itemsize)), (self.vector(BOOL), self.splat("i1 1"))
        # LLVM's parser completes this name with the pointers' type, whose spelling differs between its releases.
        gather = f"masked.gather.{self.suffix(node.dtype)}"
        return self.intrinsic(gather, kind, pointers, alignment, mask, (kind, "poison"))
