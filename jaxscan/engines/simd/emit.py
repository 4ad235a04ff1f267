"""Write a graph of scalar operations as an LLVM function on vectors of lanes.

Every operation acts lane by lane, and LLVM gets no licence to rewrite arithmetic: multiply-adds and shared reciprocals
are chosen here. So a lane's bits depend neither on its position nor on its neighbours.
"""

import collections
from collections.abc import Iterable

import numpy as np

from jaxscan.engines.flat.graph import BOOL, COMPARISONS, Node, Region, Scope, needed, operands

SLOT = 8  # bytes per lane that each scalar has in memory, whatever its type

_BINARY = {
    "f": {"add": "fadd", "sub": "fsub", "mul": "fmul", "rounded_product": "fmul", "div": "fdiv"},
    "i": {"add": "add", "sub": "sub", "mul": "mul", "and": "and", "or": "or", "xor": "xor"},
}
_SHIFTS = {"shift_left": "shl", "shift_right_logical": "lshr", "shift_right_arithmetic": "ashr"}
_INTRINSICS = {name: name for name in ("sqrt", "floor", "ceil", "round", "roundeven", "copysign", "fma")} | {
    "abs": "fabs"
}
_DISCONTINUOUS = {"floor", "ceil", "round", "roundeven", "convert", *COMPARISONS}


def scalar_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def _literal(value: np.generic) -> str:
    text = f"0x{np.float64(value.item()).view(np.uint64):016X}" if value.dtype.kind == "f" else str(int(value.item()))
    return f"{scalar_type(value.dtype)} {text}"


class Module:
    """The declarations and tables that the functions of one LLVM module share."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.globals: dict[str, None] = {}

    def function(self, name: str, arguments: int, stores: dict[tuple[int, int], Node]) -> str:
        """A function of pointers. An `input` node (a, i) loads slot i of argument a; `stores` are keyed alike."""
        writer = _Writer(self, stores.values())
        writer.scope(next(iter(stores.values())).graph.top)
        values = {
            slot: writer.typed(node) for slot, node in stores.items() if node.op != "input" or node.detail != slot
        }
        for slot, value in values.items():
            writer.lines.append(f"store {value}, ptr {writer.address(slot)}, align {SLOT}")
        pointers = ", ".join(f"ptr noalias %a{i}" for i in range(arguments))
        return "\n".join([f"define void @{name}({pointers}) noinline #0 {{", "entry:", *writer.lines, "ret void", "}"])


class _Writer:
    def __init__(self, module: Module, roots: Iterable[Node]) -> None:
        self.module, self.width = module, module.width
        self.lines: list[str] = []
        self.block = "entry"
        self.names: dict[Node, str] = {}
        self.results: dict[Node, list[str]] = {}
        self.reciprocals: dict[Node, str] = {}
        roots = list(roots)
        live = needed(roots)
        self.live = set(live)
        self.members: dict[Scope, list[Node]] = collections.defaultdict(list)
        users: dict[Node, list[Node | None]] = collections.defaultdict(list, {root: [None] for root in roots})
        for node in live:
            self.members[node.scope].append(node)
            for operand in operands(node):
                users[operand].append(node)
        self.relaxed = self._relaxed_divisions(live, users)
        self.divisors = {node.args[1] for node in self.relaxed}
        self.fused = self._fused_products(live, users)
        self.absorbed = set(self.fused.values())

    @staticmethod
    def _relaxed_divisions(live: list[Node], users: dict[Node, list[Node | None]]) -> set[Node]:
        """Divisions that become products, because their divisor serves several, as a derivative's always does."""
        by_divisor = collections.defaultdict(list)
        for node in live:
            smooth = not any(user and user.op in _DISCONTINUOUS for user in users[node])  # floor(6 / 3) must stay 2
            if node.op == "div" and node.dtype.kind == "f" and node.scope.repeats and smooth:
                by_divisor[node.args[1]].append(node)
        return {node for b, group in by_divisor.items() for node in group if len(group) > 1 or b.scope != node.scope}

    def _fused_products(self, live: list[Node], users: dict[Node, list[Node | None]]) -> dict[Node, Node]:
        """Sums, each with the product that it alone uses."""
        fused = {}
        for node in live:
            if node.op in ("add", "sub") and node.dtype.kind == "f":
                for term in node.args:
                    product = term.op == "mul" or (term in self.relaxed and not term.args[0].equals(1))
                    if product and len(users[term]) == 1 and term.scope is node.scope:
                        fused[node] = term
        return fused

    def vector(self, dtype: np.dtype) -> str:
        return f"<{self.width} x {scalar_type(dtype)}>"

    def emit(self, text: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {text}")
        return name

    def address(self, slot: tuple[int, int]) -> str:
        return self.emit(f"getelementptr i8, ptr %a{slot[0]}, i64 {slot[1] * self.width * SLOT}")

    def value(self, node: Node) -> str:
        if node.known:
            return f"splat ({_literal(node.detail)})"
        if node not in self.names:  # an input is loaded as late as possible, so that it needs no register until then
            self.names[node] = self.emit(f"load {self.vector(node.dtype)}, ptr {self.address(node.detail)}, align 8")
        return self.names[node]

    def typed(self, node: Node) -> str:
        return f"{self.vector(node.dtype)} {self.value(node)}"

    def scope(self, scope: Scope, members: Iterable[Node] | None = None) -> None:
        for node in self.members[scope] if members is None else members:
            if isinstance(node.detail, Region):
                self.region(node, node.detail)
            elif node.op not in ("constant", "input") and node not in self.absorbed and node not in self.names:
                self.names[node] = self.instruction(node)
            if node in self.divisors and node not in self.reciprocals:
                one = f"splat ({_literal(node.dtype.type(1))})"
                self.reciprocals[node] = self.emit(f"fdiv {self.vector(node.dtype)} {one}, {self.value(node)}")

    def label(self, name: str) -> None:
        self.lines.append(f"{name}:")
        self.block = name

    def region(self, node: Node, region: Region) -> None:
        for arg in node.args:
            if arg.op == "input" and arg in self.live:
                self.value(arg)
        before = [self.value(arg) for arg in node.args[: len(region.results)]]
        types = [self.vector(result.dtype) for result in region.results]
        head, body, end = (f"{part}{node.order}" for part in ("head", "body", "end"))
        entry, current = self.block, before
        if node.op == "loop":
            self.lines.append(f"br label %{head}")
            self.label(head)
            phis = len(self.lines)
            current = [self.emit("") for _ in before]
            self.names.update(zip(region.params, current, strict=True))
            self.scope(region.scope, [member for member in needed([region.mask]) if member.scope is region.scope])
        mask = self.typed(region.mask)
        some = self.emit(f"call i1 @llvm.vector.reduce.or.v{self.width}i1({mask})")
        self.lines.append(f"br i1 {some}, label %{body}, label %{end}")
        self.label(body)
        self.scope(region.scope)
        after = [
            self.emit(f"select {mask}, {self.typed(result)}, {kind} {old}")
            for result, kind, old in zip(region.results, types, current, strict=True)
        ]
        merges = [
            f"phi {kind} [{old}, %{entry}], [{new}, %{self.block}]"
            for kind, old, new in zip(types, before, after, strict=True)
        ]
        self.lines.append(f"br label %{head if node.op == 'loop' else end}")
        self.label(end)
        if node.op == "loop":
            self.lines[phis : phis + len(merges)] = map("{} = {}".format, current, merges)
        self.results[node] = current if node.op == "loop" else [self.emit(merge) for merge in merges]

    def factors(self, node: Node) -> tuple[str, str]:
        a, b = node.args
        return self.value(a), self.reciprocals[b] if node in self.relaxed else self.value(b)

    def intrinsic(self, name: str, dtype: np.dtype, *values: str) -> str:
        kind = self.vector(dtype)
        listed = ", ".join(f"{kind} {value}" for value in values)
        return self.emit(f"call {kind} @llvm.{name}.v{self.width}f{8 * dtype.itemsize}({listed})")

    def instruction(self, node: Node) -> str:
        op, args, kind = node.op, node.args, self.vector(node.dtype)
        if op == "result":
            return self.results[args[0]][node.detail]
        if op == "alias":
            return self.value(args[0])
        if node in self.fused:
            return self.multiply_add(node, self.fused[node])
        if node in self.relaxed:
            a, b = self.factors(node)
            return b if args[0].equals(1) else self.emit(f"fmul {kind} {a}, {b}")
        if op == "select":
            return self.emit(f"select {', '.join(map(self.typed, args))}")
        if op == "bitcast":
            return self.emit(f"bitcast {self.typed(args[0])} to {kind}")
        if op in ("convert", "library", "lookup"):
            return getattr(self, op)(node)
        if op in COMPARISONS:
            order = {"f": "fcmp u" if op == "ne" else "fcmp o", "i": "icmp s"}.get(args[0].dtype.kind, "icmp u")
            order = "icmp " if op in ("eq", "ne") and order[0] == "i" else order
            return self.emit(f"{order}{op} {self.typed(args[0])}, {self.value(args[1])}")
        if node.dtype.kind != "f":
            return self.integer(node)
        if op in _INTRINSICS:
            return self.intrinsic(_INTRINSICS[op], node.dtype, *map(self.value, args))
        return self.emit(f"{'fneg' if op == 'neg' else _BINARY['f'][op]} {kind} {', '.join(map(self.value, args))}")

    def multiply_add(self, node: Node, product: Node) -> str:
        (a, b), first = self.factors(product), node.args[0] is product
        c, kind = self.value(node.args[first]), self.vector(node.dtype)
        if node.op == "sub" and first:
            c = self.emit(f"fneg {kind} {c}")
        elif node.op == "sub":
            a = self.emit(f"fneg {kind} {a}")
        return self.intrinsic("fmuladd", node.dtype, a, b, c)

    def integer(self, node: Node) -> str:
        op, kind, bits = node.op, self.vector(node.dtype), 8 * node.dtype.itemsize
        a, b = self.value(node.args[0]), self.value(node.args[-1])

        def splat(value: int) -> str:
            return f"splat (i{bits} {value})"

        def where(test: str, yes: str, no: str) -> str:
            return self.emit(f"select {self.vector(BOOL)} {self.emit(test)}, {kind} {yes}, {kind} {no}")

        if op in ("neg", "abs"):
            negated = self.emit(f"sub {kind} zeroinitializer, {a}")
            return negated if op == "neg" else where(f"icmp slt {kind} {a}, zeroinitializer", negated, a)
        if op in _SHIFTS:  # a shift past the width is undefined in LLVM; XLA shifts everything out
            beyond = self.emit(f"ashr {kind} {a}, {splat(bits - 1)}") if _SHIFTS[op] == "ashr" else splat(0)
            return where(f"icmp ult {kind} {b}, {splat(bits)}", self.emit(f"{_SHIFTS[op]} {kind} {a}, {b}"), beyond)
        if op in ("div", "rem"):  # 0 and -1 can trap, which would take the whole process down
            signed = node.dtype.kind == "i"
            zero, minus_one = (f"icmp eq {kind} {b}, {splat(value)}" for value in (0, -1 if signed else 0))
            safe = where(zero, splat(1), where(minus_one, splat(1), b))
            result = self.emit(f"{'s' if signed else 'u'}{op} {kind} {a}, {safe}")
            result = where(minus_one, self.emit(f"sub {kind} zeroinitializer, {result}"), result)
            return where(zero, splat(-1) if op == "div" else a, result)
        return self.emit(f"{_BINARY['i'][op]} {kind} {a}, {b}")

    def convert(self, node: Node) -> str:
        source, target, value = node.args[0].dtype, node.dtype, self.typed(node.args[0])
        if source.kind == "f" and target.kind != "f":
            name = f"fpto{'s' if target.kind == 'i' else 'u'}i.sat.v{self.width}{scalar_type(target)}"
            return self.emit(f"call {self.vector(target)} @llvm.{name}.v{self.width}f{8 * source.itemsize}({value})")
        if source.kind == "f":
            op = "fpext" if target.itemsize > source.itemsize else "fptrunc"
        elif target.kind == "f":
            op = "sitofp" if source.kind == "i" else "uitofp"
        elif target.itemsize > source.itemsize or source == BOOL:
            op = "sext" if source.kind == "i" else "zext"
        else:
            op = "trunc" if target.itemsize < source.itemsize else "bitcast"
        return self.emit(f"{op} {value} to {self.vector(target)}")

    def library(self, node: Node) -> str:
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
        entries = f"[{len(table)} x {scalar}] [{', '.join(map(_literal, table))}]"
        name = f"@table.{hash(entries) % 2**64:x}"
        self.module.globals[f"{name} = private constant {entries}"] = None
        places = self.emit(f"getelementptr {scalar}, ptr {name}, {self.typed(node.args[0])}")
        element = f"{'f' if node.dtype.kind == 'f' else 'i'}{8 * node.dtype.itemsize}"
        return self.emit(
            f"call {kind} @llvm.masked.gather.v{self.width}{element}.v{self.width}p0(<{self.width} x ptr> {places}, "
            f"i32 {node.dtype.itemsize}, {self.vector(BOOL)} splat (i1 1), {kind} poison)"
        )
