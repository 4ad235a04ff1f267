"""Write each scalar operation of a graph as LLVM instructions on vectors of lanes.

The source keeps to the syntax of LLVM 14, which llvmlite 0.43 contains and later releases also read: each pointer has
a type, a vector constant lists every lane, and each intrinsic is declared.
"""

import abc

import numpy as np

from jaxscan.compiler import BOOL, COMPARISONS, Node, Op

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


class Instructions(abc.ABC):
    """The lines of one function. A method that emits an instruction returns the name of its result."""

    def __init__(self, width: int, shared: dict[str, None]) -> None:
        self.width, self.globals = width, shared  # The second holds the module's declarations and tables.
        self.lines: list[str] = []
        self.block = "entry"

    @abc.abstractmethod
    def value(self, node: Node) -> str:
        """The name or the constant that holds this node's value."""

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

    def constant(self, node: Node) -> str:
        return self.splat(_literal(node.detail))

    def intrinsic(self, name: str, result: str, *args: tuple[str, str]) -> str:
        """Declare and call one of LLVM's intrinsics. `result` is a type, and each argument is a type and a value."""
        self.globals[f"declare {result} @llvm.{name}({', '.join(kind for kind, _ in args)})"] = None
        return self.emit(f"call {result} @llvm.{name}({', '.join(map(' '.join, args))})")

    def start(self, slot: tuple[int, int]) -> str:
        """A pointer to the first byte of this slot."""
        return self.emit(f"getelementptr i8, i8* %a{slot[0]}, i64 {slot[1] * self.width * SLOT}")

    def address(self, slot: tuple[int, int], dtype: np.dtype) -> str:
        """A pointer to the vector in this slot, with its type."""
        start, pointer = self.start(slot), f"{self.vector(dtype)}*"
        return f"{pointer} {self.emit(f'bitcast i8* {start} to {pointer}')}"

    def argument(self, node: Node) -> tuple[str, str]:
        return self.vector(node.dtype), self.value(node)

    def typed(self, node: Node) -> str:
        return " ".join(self.argument(node))

    def scalar(self, node: Node) -> str:
        """The scalar that a uniform node has in all lanes, with its type."""
        if node.known:
            return _literal(node.detail)
        return f"{scalar_type(node.dtype)} {self.emit(f'extractelement {self.typed(node)}, i32 0')}"

    def label(self, name: str) -> None:
        self.lines.append(f"{name}:")
        self.block = name

    def instruction(self, node: Node) -> str:
        op, args, kind = node.op, node.args, self.vector(node.dtype)
        if op == Op.ALIAS:
            return self.value(args[0])
        if op == Op.SELECT:
            return self.emit(f"select {', '.join(map(self.typed, args))}")
        if op == Op.BITCAST:
            return self.emit(f"bitcast {self.typed(args[0])} to {kind}")
        if op in (Op.CONVERT, Op.FUNCTION, Op.LOOKUP):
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
        params = ", ".join(f"{kind} %x{i}" for i in range(arity))
        lines = [f"declare double @{name}({', '.join(['double'] * arity)})"]
        lines += [f"define internal {kind} @lanes.{name}({params}) noinline #0 {{"]
        for lane in range(self.width):
            lines += [f"%x{i}.{lane} = extractelement {kind} %x{i}, i32 {lane}" for i in range(arity)]
            lines += [f"%y{lane} = call double @{name}({', '.join(f'double %x{i}.{lane}' for i in range(arity))})"]
            earlier = f"%r{lane - 1}" if lane else "poison"
            lines += [f"%r{lane} = insertelement {kind} {earlier}, double %y{lane}, i32 {lane}"]
        self.globals["\n".join([*lines, f"ret {kind} %r{self.width - 1}", "}"])] = None
        return self.emit(f"call {kind} @lanes.{name}({', '.join(map(self.typed, node.args))})")

    def lookup(self, node: Node) -> str:
        table, scalar, kind = node.detail, scalar_type(node.dtype), self.vector(node.dtype)
        array = f"[{len(table)} x {scalar}]"
        entries = f"{array} [{', '.join(map(_literal, table))}]"
        name = f"@table.{hash(entries) % 2**64:x}"
        self.globals[f"{name} = private constant {entries}"] = None
        first = f"{scalar}* bitcast ({array}* {name} to {scalar}*)"
        if node.uniform:
            place = self.emit(f"getelementptr {scalar}, {first}, {self.scalar(node.args[0])}")
            entry = self.emit(f"load {scalar}, {scalar}* {place}")
            one = self.emit(f"insertelement {kind} poison, {scalar} {entry}, i32 0")
            return self.emit(f"shufflevector {kind} {one}, {kind} poison, <{self.width} x i32> zeroinitializer")
        places = self.emit(f"getelementptr {scalar}, {first}, {self.typed(node.args[0])}")
        pointers = (f"<{self.width} x {scalar}*>", places)
        alignment, mask = ("i32", str(node.dtype.itemsize)), (self.vector(BOOL), self.splat("i1 1"))
        # LLVM's parser completes this name with the pointers' type, whose spelling differs between its releases.
        gather = f"masked.gather.{self.suffix(node.dtype)}"
        return self.intrinsic(gather, kind, pointers, alignment, mask, (kind, "poison"))
