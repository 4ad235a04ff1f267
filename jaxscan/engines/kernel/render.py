"""Write a graph of scalar operations as statements of C that are valid both as CUDA and as OpenCL.

The code is that of one thread, so loops and branches are C's own. No name from the user's model appears in it.
"""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxscan.compiler import BOOL, FLOAT64, Node, Op, Region, homes, passes, registers

Place = Callable[[int], str]
# In these templates, {0}, {1} and {2} are the operands.
_ANY_TYPE = {
    Op.ALIAS: "{0}",
    Op.SELECT: "{0} ? {1} : {2}",
    Op.LT: "{0} < {1}",
    Op.LE: "{0} <= {1}",
    Op.GT: "{0} > {1}",
    Op.GE: "{0} >= {1}",
    Op.EQ: "{0} == {1}",
    Op.NE: "{0} != {1}",
    Op.AND: "{0} & {1}",
    Op.OR: "{0} | {1}",
    Op.XOR: "{0} ^ {1}",
}
_FLOAT = _ANY_TYPE | {
    Op.ADD: "{0} + {1}",
    Op.SUB: "{0} - {1}",
    Op.MUL: "{0} * {1}",
    Op.ROUNDED_PRODUCT: "{0} * {1}",
    Op.DIV: "{0} / {1}",
    Op.NEG: "-{0}",
    Op.ABS: "fabs({0})",
    Op.SQRT: "sqrt({0})",
    Op.COPYSIGN: "copysign({0}, {1})",
    Op.FMA: "fma({0}, {1}, {2})",
    Op.MULTIPLY_ADD: "fma({0}, {1}, {2})",
    Op.FLOOR: "floor({0})",
    Op.CEIL: "ceil({0})",
    Op.ROUND: "round({0})",
    Op.ROUNDEVEN: "rint({0})",
}
# C leaves signed overflow, division by zero and long shifts undefined, so XLA's results are spelt out. {unsigned} and
# {signed} are the types of the operands' width, and {wide} is an unsigned type that C does not promote to int.
_UNSIGNED = _ANY_TYPE | {
    Op.ADD: "({wide}){0} + ({wide}){1}",
    Op.SUB: "({wide}){0} - ({wide}){1}",
    Op.MUL: "({wide}){0} * ({wide}){1}",
    Op.NEG: "-({wide}){0}",
    Op.DIV: "{1} == 0 ? ~({wide})0 : {0} / {1}",
    Op.REM: "{1} == 0 ? {0} : {0} % {1}",
    Op.SHIFT_LEFT: "({unsigned}){1} < {bits} ? ({wide}){0} << {1} : 0",
    Op.SHIFT_RIGHT_LOGICAL: "({unsigned}){1} < {bits} ? ({unsigned}){0} >> {1} : 0",
    Op.SHIFT_RIGHT_ARITHMETIC: "({signed}){0} >> (({unsigned}){1} < {bits} ? {1} : {bits} - 1)",
}
_SIGNED = _UNSIGNED | {
    Op.ABS: "{0} < 0 ? -({wide}){0} : ({wide}){0}",
    Op.DIV: "{1} == 0 ? ~({wide})0 : {1} == -1 ? -({wide}){0} : ({wide})({0} / {1})",
    Op.REM: "{1} == 0 ? {0} : {1} == -1 ? 0 : {0} % {1}",
}
_TEMPLATES = {"b": _ANY_TYPE, "f": _FLOAT, "u": _UNSIGNED, "i": _SIGNED}


def type_name(dtype: np.dtype) -> str:
    """A name such as f64 or u8, which each launcher's prelude defines."""
    return "bool" if dtype == BOOL else f"{dtype.kind}{8 * dtype.itemsize}"


def _literal(value: np.generic) -> str:
    number, kind = value.item(), type_name(value.dtype)
    if not isinstance(number, float):
        return f"(({kind}){int(number) % 2 ** (8 * value.itemsize)}u)"
    if not np.isfinite(number):
        return f"(({kind}){str(number).upper().replace('INF', 'INFINITY')})"
    return f"({number.hex()}{'f' if value.itemsize == 4 else ''})"


class Statements(NamedTuple):
    text: str
    buffer_bytes: int  # The size of the arrays that they declare.


def statements(stores: Mapping[str, Node], places: Sequence[Place], tables: dict[str, None]) -> Statements:
    """C that computes the nodes in `stores` and assigns each to its key.

    Input i of argument a is read from `places[a](i)`. The place of a buffer, and its name, have {} for an entry's
    index. The definitions of constant tables are added to `tables`.
    """
    roots = list(stores.values())
    passes.optimise(roots, scarce_divisions=True)
    readers = passes.readers(roots)
    writer = _Writer(readers, places, tables)
    writer.homes = homes.find(stores, readers)
    writer.write(writer.members[roots[0].graph.top])
    # All inputs are loaded before anything is stored, because a store may overwrite an input's place.
    changed = {place: writer.value(x) for place, x in stores.items() if x.op != Op.INPUT or writer.place(x) != place}
    for place, value in changed.items():
        writer.assign(place, value, stores[place].size)
    return Statements("\n".join(writer.lines), writer.buffer_bytes)


class _Writer:
    """Gives each node a variable of its own, and leaves it to the device's compiler to share registers among them."""

    def __init__(self, readers: passes.Readers, places: Sequence[Place], tables: dict[str, None]) -> None:
        self.places, self.tables = places, tables
        self.lines: list[str] = []
        self.names: dict[Node, str] = {}
        self.results: dict[Node, list[str]] = {}
        self.members, self.in_place = registers.schedule(readers), passes.stores_in_place(readers)
        self.live = set(readers)
        self.homes: dict[Node, str] = {}
        self.buffer_bytes = 0

    def declare(self, dtype: np.dtype, expression: str) -> str:
        name = f"v{len(self.lines)}"
        self.lines.append(f"{type_name(dtype)} {name} = {expression};")
        return name

    def variable(self, like: Node, value: str) -> str:
        """A new scalar or buffer with this value. A buffer without one is left undefined."""
        if not like.size:
            return self.declare(like.dtype, value)
        name = self.homes.get(like, f"v{len(self.lines)}[{{}}]")
        if like not in self.homes:
            self.lines.append(f"{type_name(like.dtype)} {name.format(like.size)};")
            self.buffer_bytes += like.size * like.dtype.itemsize
        self.assign(name, value, like.size)
        return name

    def assign(self, place: str, value: str, size: int) -> None:
        if not size:
            self.lines.append(f"{place} = {value};")
        elif value not in ("", place):
            loop = f'_Pragma("unroll 1") for (u32 k = 0; k < {size}; k++)'
            self.lines.append(f"{loop} {place} = {value};".replace("{}", "k"))

    def place(self, node: Node) -> str:
        argument, position = node.detail
        return self.places[argument](position)

    def value(self, node: Node) -> str:
        if node.known:
            return _literal(node.detail)
        if node not in self.names:  # An input is loaded at its first use, so that it takes no register before then.
            self.names[node] = self.place(node) if node.size else self.declare(node.dtype, self.place(node))
        return self.names[node]

    def write(self, nodes: Iterable[Node]) -> None:
        for node in nodes:
            if node in self.results:  # This region is part of a loop's test, and so has been written already.
                continue
            if isinstance(node.detail, Region):
                self.region(node, node.detail)
            elif node.op == Op.ROW:
                buffer, index = map(self.value, node.args)
                self.names[node] = buffer.format(f"{index} * {node.detail} + {{}}")
            elif node.op not in (Op.CONSTANT, Op.INPUT) and node not in self.names and node not in self.in_place:
                self.names[node] = self.buffer(node) if node.size else self.declare(node.dtype, self.expression(node))

    def buffer(self, node: Node) -> str:
        if node.op in (Op.ALIAS, Op.RESULT):
            return self.expression(node)
        if node.op == Op.SELECT:
            return self.variable(node, self.expression(node))
        if node.op == Op.STORE:
            return self.store(self.variable(node, self.value(node.args[0])), self.value(node.args[1]), node.args[2:])
        if len(node.args) > 1:
            return self.store(self.variable(node, ""), "0", node.args)
        return self.variable(node, self.value(node.args[0])) if node.args else ""

    def store(self, buffer: str, index: str, row: Sequence[Node]) -> str:
        for i, value in enumerate([*map(self.value, row)]):
            self.assign(buffer.format(f"{index} * {len(row)} + {i}"), value, 0)
        return buffer

    def region(self, node: Node, region: Region) -> None:
        """Write a loop or a branch. Its inputs are loaded before it, which keeps global memory out of a loop."""
        for arg in node.args:
            if arg.op == Op.INPUT and arg in self.live:
                self.value(arg)
        pairs = zip(region.params or region.results, node.args, strict=False)
        carried = [self.variable(like, self.value(arg)) for like, arg in pairs]
        if node.op == Op.LOOP:
            self.names.update(zip(region.params, carried, strict=True))
            self.lines.append('_Pragma("unroll 1") for (;;) {' if region.mask.uniform else "for (;;) {")
            self.write(passes.schedule([region.mask])[region.scope])
            self.lines.append(f"if (!{self.value(region.mask)}) break;")
        else:
            self.lines.append(f"if ({self.value(region.mask)}) {{")
        self.write(self.members[region.scope])
        ends = dict(zip(carried, region.results, strict=True))
        # One result may be another's old value, so all scalars are copied before any is assigned.
        after = {name: self.declare(x.dtype, self.value(x)) for name, x in ends.items() if not x.size}
        for name, x in ends.items():
            if x in self.in_place:
                self.store(name, self.value(x.args[1]), x.args[2:])
            elif x.size:
                self.assign(name, self.value(x), x.size)
        self.lines += [*(f"{name} = {value};" for name, value in after.items()), "}"]
        self.results[node] = carried

    def expression(self, node: Node) -> str:
        if node.op == Op.RESULT:
            return self.results[node.args[0]][node.detail]
        args, source = [self.value(arg) for arg in node.args], node.args[-1].dtype
        match node.op:
            case Op.FUNCTION if node.detail == "logistic":
                return f"1 / (1 + exp(-{args[0]}))"
            case Op.FUNCTION:
                return f"{node.detail}({', '.join(args)})"
            case Op.DIV if source == FLOAT64 and node.args[0].equals(1) and node.scope.repeats:
                return f"RECIPROCAL({args[1]})"
            case Op.CONVERT:
                return _convert(args[0], source, node.dtype)
            case Op.BITCAST:
                return self.reinterpret(args[0], source, node.dtype)
            case Op.LOAD:
                return args[0].format(node.detail)
            case Op.LOOKUP:
                return self.lookup(np.array(node.detail, node.dtype), args[0])
        bits = 8 * source.itemsize
        types = {"bits": bits, "signed": f"i{bits}", "unsigned": f"u{bits}", "wide": f"u{max(bits, 32)}"}
        return _TEMPLATES[source.kind][node.op].format(*args, **types)

    def reinterpret(self, value: str, source: np.dtype, target: np.dtype) -> str:
        name = f"v{len(self.lines)}"
        self.lines.append(f"union {{ {type_name(source)} from; {type_name(target)} to; }} {name} = {{ {value} }};")
        return f"{name}.to"

    def lookup(self, table: np.ndarray, index: str) -> str:
        """A table holds the bits of its entries, because infinity and NaN are not constants to every compiler."""
        bits = table.view(f"u{table.itemsize}")
        name = f"table_{bits.itemsize}_{hashlib.sha256(bits.tobytes()).hexdigest()[:16]}"
        self.tables[f"TABLE {type_name(bits.dtype)} {name}[] = {{ {', '.join(map('{}u'.format, bits))} }};"] = None
        entry = f"{name}[{index}]"
        return self.reinterpret(entry, bits.dtype, table.dtype) if table.dtype.kind == "f" else entry


def _convert(value: str, source: np.dtype, target: np.dtype) -> str:
    """As in XLA, a float beyond an integer type's range becomes the nearest end of that range, and NaN becomes 0."""
    cast = f"({type_name(target)}){value}"
    if source.kind != "f" or target.kind == "f":
        return cast
    least, greatest = np.array([np.iinfo(target).min, np.iinfo(target).max], target)
    below, above = (_literal(end.astype(source)) for end in (least, greatest))
    ends = f"{value} <= {below} ? {_literal(least)} : {value} >= {above} ? {_literal(greatest)}"
    return f"{value} != {value} ? 0 : {ends} : {cast}"
