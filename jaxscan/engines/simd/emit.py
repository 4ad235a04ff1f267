"""Write a graph of scalar operations as an LLVM function on vectors of lanes.

Every operation acts lane by lane. A loop runs under a mask of lanes, and a branch is skipped when no lane takes it.
"""

from collections.abc import Iterable, Sequence

from jaxscan.compiler import BOOL, Node, Op, Region, Scope, homes, passes, registers
from jaxscan.engines.simd import functions
from jaxscan.engines.simd.instructions import SLOT, scalar_type
from jaxscan.engines.simd.memory import BufferInstructions, Memory

Schedule = dict[Scope, list[Node]]  # The nodes of each scope, in their order.
_FENCED = 16  # In nodes. It is the distance between two of `_Writer.fence` in a loop.
_LONGEST_BLOCK = 200  # In lines. Code that is not optimised compiles fastest in blocks of about this length.


class Module:
    """What the functions of one program share.

    If it is `split`, each outermost loop becomes one of the `subroutines`, so that only those need optimising.
    """

    def __init__(self, width: int, scarce_divisions: bool, state: Sequence[Node], split: bool) -> None:
        self.width, self.scarce_divisions, self.split = width, scarce_divisions, split
        self.memory = Memory(state)
        self.homes: dict[Node, int] = {}  # The places in the state on which loops work directly.
        self.globals: dict[str, None] = {}
        self.subroutines: dict[str, str] = {}  # The source of each, by its name.

    def function(self, name: str, stores: dict[tuple[int, int], Node]) -> str:
        """The source of a function that takes two pointers and stores these nodes through them.

        The key (a, i) stands for slot i of argument a, both in `stores` and in the `detail` of an input node.
        """
        roots = list(stores.values())
        passes.optimise(roots, self.scarce_divisions)
        readers = passes.readers(roots)
        found = homes.find(stores, readers)
        self.homes |= {node: self.memory.state[slot] for node, slot in found.items() if node.op == Op.PARAM}
        writer = _Writer(self, registers.by_expressions(readers), passes.stores_in_place(readers))
        writer.write(writer.members[roots[0].graph.top])
        # All inputs are loaded before anything is stored, because a store may overwrite an input's slot.
        changed = {slot: x for slot, x in stores.items() if x.op != Op.INPUT or x.detail != slot}
        values = {slot: writer.value(x) for slot, x in changed.items() if not x.size}
        for slot, x in changed.items():
            if x.size and slot[0]:
                writer.transfer(slot, (0, self.memory.places[x]), x)
            elif x.size:
                writer.copy(self.memory.state[slot], x)
            else:
                writer.save(slot, x, values[slot])
        roots[0].graph.forget()
        return writer.source(name)


class _Writer(BufferInstructions):
    """Writes the body of one function. If that is a loop which has been split off, it has a `caller`."""

    def __init__(self, module: Module, members: Schedule, in_place: set[Node], caller: "_Writer | None" = None) -> None:
        super().__init__(module.width, module.globals)
        self.module, self.memory, self.caller = module, module.memory, caller
        self.members, self.in_place = members, in_place
        self.live = {node for scope in members.values() for node in scope}
        self.names: dict[Node, str] = {}
        self.scattered = {}
        self.results: dict[Node, dict[int, str]] = {}  # The names of the scalars that each region leaves.
        self.buffers: dict[Node, dict[int, int]] = {}  # The places of the buffers that it leaves.
        self.handed: dict[Node, tuple[int, int]] = {}  # The slots through which the caller passes its values.

    def source(self, name: str) -> str:
        heading = f"define void @{name}(i8* noalias %a0, i8* noalias %a1) noinline #0 {{"
        return "\n".join([heading, "entry:", *self.lines, "ret void", "}"])

    def fetch(self, slot: tuple[int, int], node: Node) -> str:
        return self.emit(f"load {self.vector(node.dtype)}, {self.address(slot, node.dtype)}, align {SLOT}")

    def save(self, slot: tuple[int, int], node: Node, name: str) -> None:
        self.lines.append(f"store {self.vector(node.dtype)} {name}, {self.address(slot, node.dtype)}, align {SLOT}")

    def value(self, node: Node) -> str:
        """What lies in memory is loaded when it is needed, so that it takes no register before then."""
        if node.known:
            return self.constant(node)
        if node in self.names:
            return self.names[node]
        if node.op == Op.LOAD and node.args[0] in self.names:
            return self.load(node)
        if self.caller is None:
            self.names[node] = self.fetch(node.detail, node)
            return self.names[node]
        if node.op != Op.INPUT and node not in self.handed:
            self.handed[node] = 0, self.memory.allocate(node)
            self.caller.save(self.handed[node], node, self.caller.value(node))
        return self.fetch(self.handed.get(node, node.detail), node)

    def write(self, nodes: Iterable[Node]) -> None:
        splitting, start = self.module.split and not self.caller, len(self.lines)
        for count, node in enumerate(nodes, 1):
            if node.scope.repeats and count % _FENCED == 0:
                self.fence()
            if splitting and len(self.lines) > start + _LONGEST_BLOCK:
                start = len(self.lines)
                self.lines.append(f"br label %part{start}")
                self.label(f"part{start}")
            if node in self.results:  # This region is part of a loop's test, and so has been written already.
                continue
            if node.op == Op.LOOP and splitting:
                self.split_off(node, node.detail)
            elif isinstance(node.detail, Region):
                self.region(node, node.detail)
            elif node.size:
                self.buffer(node)
            elif node.op == Op.RESULT:
                self.names[node] = self.results[node.args[0]][node.detail]
            elif node.op not in (Op.CONSTANT, Op.INPUT, Op.LOAD) and node not in self.names:
                self.names[node] = self.row(node) if node.op == Op.ROW else self.instruction(node)

    def fence(self) -> None:
        """A label, across which LLVM moves no instruction. It takes no code.

        Given a whole step to rearrange, LLVM's scheduler begins every stage's sums at once, and spills them all.
        """
        self.module.globals["declare void @llvm.codeview.annotation(metadata)"] = None
        self.lines.append("call void @llvm.codeview.annotation(metadata !{})")

    def buffer(self, node: Node) -> None:
        places = self.memory.places
        if node.op == Op.INPUT and node.detail[0]:
            places[node] = self.memory.allocate(node)
            self.transfer((0, places[node]), node.detail, node)
        elif node.op == Op.INPUT:
            places[node] = self.memory.state[node.detail]
        elif node.op == Op.RESULT:
            places[node] = self.buffers[node.args[0]][node.detail]
        elif node.op == Op.ALIAS:
            places[node] = places[node.args[0]]
        elif node not in places and node not in self.in_place:
            self.compute(node)

    def function(self, node: Node) -> str:
        """Call a subroutine, or else the C library. A call spares no vector register, so operands go through memory."""
        if not node.detail.startswith(functions.PREFIX):
            return super().function(node)
        name, first = f"{node.detail}.{scalar_type(node.dtype)}", self.memory.operands
        if name not in self.module.subroutines:
            self.module.subroutines[name] = self.module.function(name, {(1, 0): functions.body(node)})
        for i, arg in enumerate(node.args):
            self.save((0, first + i), arg, self.value(arg))
        self.lines.append(f"call void @{name}(i8* %a0, i8* {self.start((0, first))})")
        return self.fetch((0, first), node)

    def split_off(self, node: Node, region: Region) -> None:
        """Write a loop as a function of its own, and call it. Values go to and fro through slots of memory."""
        inner, name = _Writer(self.module, self.members, self.in_place, self), f"loop{node.order}"
        inner.region(node, region)
        slots = {i: (0, self.memory.allocate(region.results[i])) for i in inner.results[node]}
        for i, slot in slots.items():
            inner.save(slot, region.results[i], inner.results[node][i])
        self.module.subroutines[name] = inner.source(name)
        self.lines.append(f"call void @{name}(i8* %a0, i8* %a1)")
        self.results[node] = {i: self.fetch(slot, region.results[i]) for i, slot in slots.items()}
        self.buffers[node] = inner.buffers[node]

    def region(self, node: Node, region: Region) -> None:
        """Write a loop or a branch. Lanes outside its mask keep the values that they had before it."""
        # An input that was first loaded inside the region would not be defined after it.
        for arg in node.args:
            if arg.op == Op.INPUT and arg in self.live and not arg.size and not self.caller:
                self.value(arg)
        scalars = [i for i, result in enumerate(region.results) if not result.size]
        at_home = {i: self.module.homes[param] for i, param in enumerate(region.params) if param in self.module.homes}
        places = {i: at_home.get(i) or self.memory.allocate(x) for i, x in enumerate(region.results) if x.size}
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
            self.memory.places.update((region.params[i], place) for i, place in places.items())
            self.write(passes.schedule([region.mask])[region.scope])
        some = self.intrinsic(f"vector.reduce.or.v{self.width}i1", "i1", self.argument(region.mask))
        odds = 1000 if node.op == Op.LOOP else 1  # With these, LLVM gives a loop's values the first pick of registers.
        weights = f'!prof !{{!"branch_weights", i32 {odds}, i32 1}}'
        self.lines.append(f"br i1 {some}, label %{body}, label %{end}, {weights}")
        self.label(body)
        self.write(self.members[region.scope])
        olds = region.params or node.args
        after = [self.blend(region.mask, region.results[i], olds[i], x) for i, x in zip(scalars, current, strict=True)]
        self.hand_on(region, places)
        pairs = zip((self.vector(region.results[i].dtype) for i in scalars), before, after, strict=True)
        merges = [f"phi {kind} [{old}, %{entry}], [{new}, %{self.block}]" for kind, old, new in pairs]
        self.lines.append(f"br label %{head if node.op == Op.LOOP else end}")
        self.label(end)
        if node.op == Op.LOOP:
            self.lines[phis : phis + len(merges)] = map("{} = {}".format, current, merges)
        ends = current if node.op == Op.LOOP else [self.emit(merge) for merge in merges]
        self.results[node], self.buffers[node] = dict(zip(scalars, ends, strict=True)), places

    def hand_on(self, region: Region, places: dict[int, int]) -> None:
        """Put the buffers that a region leaves in their places. All that it loads from there is loaded first."""
        rows = {new: [*map(self.value, new.args[2:])] for new in region.results if new in self.in_place}
        mask = None if region.mask.uniform else self.typed(region.mask)
        for i, place in places.items():
            if (new := region.results[i]) in rows:
                self.store(place, new, rows[new], mask)
            else:
                self.copy(place, new, mask, place)

    def blend(self, mask: Node, new: Node, old: Node, name: str) -> str:
        """What a region leaves in place of the value `old`, which has this name."""
        if mask.uniform:
            return self.value(new)
        chosen = self.typed(mask)
        # One blend with both masks is quicker than two, unless the first is a minimum or a maximum.
        if new.op == Op.SELECT and new.args[2] is old and old not in new.args[0].args:
            chosen, new = f"{self.vector(BOOL)} {self.emit(f'and {chosen}, {self.value(new.args[0])}')}", new.args[1]
        return self.emit(f"select {chosen}, {self.typed(new)}, {self.vector(new.dtype)} {name}")
