"""The loop that retires finished lanes and refills them, in LLVM's own language so that it never needs the GIL.

Like the functions that `emit` writes, it keeps to the syntax of LLVM 14.
"""

import numpy as np

from jaxscan.engines.base import Batch, Link
from jaxscan.engines.simd.instructions import SLOT, scalar_type

# XLA flushes subnormal numbers to zero, and some CPUs are a hundred times slower on them.
# Each architecture has three pieces of code: the declarations of its intrinsics, code that saves the floating-point
# mode and turns flushing on, and code that restores the mode.
# The masks are bits 15 and 6 of x86's MXCSR (flush to zero, denormals are zero) and bit 24 of ARM's FPCR.
_FLUSH = {
    "x86_64": (
        "declare void @llvm.x86.sse.stmxcsr(i8*)\ndeclare void @llvm.x86.sse.ldmxcsr(i8*)",
        """%saved = alloca i32
  %wanted = alloca i32
  %saved.bytes = bitcast i32* %saved to i8*
  %wanted.bytes = bitcast i32* %wanted to i8*
  call void @llvm.x86.sse.stmxcsr(i8* %saved.bytes)
  %mode = load i32, i32* %saved
  %flushing = or i32 %mode, 32832
  store i32 %flushing, i32* %wanted
  call void @llvm.x86.sse.ldmxcsr(i8* %wanted.bytes)""",
        "call void @llvm.x86.sse.ldmxcsr(i8* %saved.bytes)",
    ),
    "aarch64": (
        "declare i64 @llvm.aarch64.get.fpcr()\ndeclare void @llvm.aarch64.set.fpcr(i64)",
        """%mode = call i64 @llvm.aarch64.get.fpcr()
  %flushing = or i64 %mode, 16777216
  call void @llvm.aarch64.set.fpcr(i64 %flushing)""",
        "call void @llvm.aarch64.set.fpcr(i64 %mode)",
    ),
}
_OWNER = "{i64*, i64}"  # This is the type of a lane's entry in `owners`.


def driver(architecture: str, width: int, dtype: np.dtype, inputs: int, outputs: int, link: Link) -> str:
    """`run(state, io, owners, batch, rounds)` does what `Lanes.work` describes, and returns the busy lanes' number.

    It calls `load`, `advance` and `finish` on (state, io). Slot 0 of `io` is a flag for each lane, which `load` reads
    (start afresh) and `advance` writes (done); the other slots carry inputs and outputs. `owners` holds each lane's
    batch header, or null, and its row. The row is negated while the lane has yet to begin that point of its chain.

    In each round, the blocks named `in` give the free lanes new points, `step` advances all lanes, and the blocks
    named `out` copy the outputs of the points that are done, and free the lanes that have come to the end of a chain.
    """
    declarations, enter, leave = _FLUSH.get(architecture.replace("arm64", "aarch64"), ("", "", ""))
    real, stride = scalar_type(dtype), width * SLOT // dtype.itemsize  # The slots of `io` lie `stride` numbers apart.

    def copy(tag: str, count: int, gather: bool) -> str:
        """Code that copies one lane's numbers from its row of the batch to its slots of `io`, or gathers them back."""
        row, slots = f"{real}* %{tag}.row, i64 1", f"{real}* %{tag}.slots, i64 {stride}"
        return f"""%{tag}.slots = getelementptr {real}, {real}* %{tag}.io, i64 {stride}
  call void @copy({f"{slots}, {row}" if gather else f"{row}, {slots}"}, i64 {count})"""

    def row(tag: str, header: str, field: int, index: str, length: int) -> str:
        """Code that finds the address of a row of a batch's inputs or outputs."""
        array = f"[{length} x {real}]"
        return f"""%{tag}.field = getelementptr i64, i64* {header}, i64 {field}
  %{tag}.pointer = bitcast i64* %{tag}.field to {array}**
  %{tag}.rows = load {array}*, {array}** %{tag}.pointer
  %{tag}.row = getelementptr {array}, {array}* %{tag}.rows, i64 {index}, i64 0"""

    return f"""
{declarations}
define internal void @copy({real}* %source, i64 %source.step, {real}* %target, i64 %target.step, i64 %count) #0 {{
entry:
  br label %test
test:
  %left = phi i64 [%count, %entry], [%fewer, %move]
  %from = phi {real}* [%source, %entry], [%from.next, %move]
  %to = phi {real}* [%target, %entry], [%to.next, %move]
  %more = icmp sgt i64 %left, 0
  br i1 %more, label %move, label %exit
move:
  %value = load {real}, {real}* %from
  store {real} %value, {real}* %to
  %from.next = getelementptr {real}, {real}* %from, i64 %source.step
  %to.next = getelementptr {real}, {real}* %to, i64 %target.step
  %fewer = sub i64 %left, 1
  br label %test
exit:
  ret void
}}
define i64 @run(i8* %state, i8* %io, {_OWNER}* %owners, i64* %batch, i64 %rounds) #0 {{
entry:
  {enter}
  %flags = bitcast i8* %io to {real}*
  %feeding = icmp ne i64* %batch, null
  br label %round
round:
  %left = phi i64 [%rounds, %entry], [%fewer, %out.end]
  br label %in
in:
  %i = phi i64 [0, %round], [%i.next, %in.end]
  %busy = phi i64 [0, %round], [%busy.next, %in.end]
  %fresh = phi i1 [false, %round], [%fresh.next, %in.end]
  %in.owner = getelementptr {_OWNER}, {_OWNER}* %owners, i64 %i, i32 0
  %in.io = getelementptr {real}, {real}* %flags, i64 %i
  store {real} 0.0, {real}* %in.io
  %in.header = load i64*, i64** %in.owner
  %taken = icmp ne i64* %in.header, null
  %free = xor i1 %taken, true
  %wanting = and i1 %free, %feeding
  %in.owner.row = getelementptr {_OWNER}, {_OWNER}* %owners, i64 %i, i32 1
  %in.negated = load i64, i64* %in.owner.row
  %in.later = sub i64 0, %in.negated
  %chained = icmp sgt i64 %in.later, 0
  br i1 %chained, label %in.copy, label %in.check
in.check:
  br i1 %wanting, label %in.claim, label %in.end
in.claim:
  %in.next = getelementptr i64, i64* %batch, i64 {Batch.NEXT}
  %in.chain.field = getelementptr i64, i64* %batch, i64 {Batch.CHAIN}
  %in.chain = load i64, i64* %in.chain.field
  %in.first = atomicrmw add i64* %in.next, i64 %in.chain monotonic
  %in.size.field = getelementptr i64, i64* %batch, i64 {Batch.SIZE}
  %in.size = load i64, i64* %in.size.field
  %claimed = icmp slt i64 %in.first, %in.size
  br i1 %claimed, label %in.copy, label %in.end
in.copy:
  %in.batch = phi i64* [%in.header, %in], [%batch, %in.claim]
  %in.index = phi i64 [%in.later, %in], [%in.first, %in.claim]
  {row("in", "%in.batch", Batch.INPUTS, "%in.index", inputs)}
  {copy("in", inputs, gather=False)}
  store {real} 1.0, {real}* %in.io
  store i64* %in.batch, i64** %in.owner
  store i64 %in.index, i64* %in.owner.row
  br label %in.end
in.end:
  %occupied = phi i1 [%taken, %in.check], [false, %in.claim], [true, %in.copy]
  %fresh.next = phi i1 [%fresh, %in.check], [%fresh, %in.claim], [true, %in.copy]
  %one = zext i1 %occupied to i64
  %busy.next = add i64 %busy, %one
  %i.next = add i64 %i, 1
  %in.more = icmp slt i64 %i.next, {width}
  br i1 %in.more, label %in, label %filled
filled:
  br i1 %fresh.next, label %start, label %decide
start:
  call void @load(i8* %state, i8* %io)
  br label %decide
decide:
  %gaps = icmp slt i64 %busy.next, {width}
  %starved = and i1 %gaps, %feeding
  %idle = icmp eq i64 %busy.next, 0
  %spent = icmp sle i64 %left, 0
  %pause = or i1 %starved, %spent
  %stop = or i1 %pause, %idle
  br i1 %stop, label %exit, label %step
step:
  call void @advance(i8* %state, i8* %io)
  %fewer = sub i64 %left, 1
  br label %out
out:
  %j = phi i64 [0, %step], [%j.next, %out.end]
  %ready = phi i1 [false, %step], [%ready.next, %out.end]
  %out.owner = getelementptr {_OWNER}, {_OWNER}* %owners, i64 %j, i32 0
  %out.io = getelementptr {real}, {real}* %flags, i64 %j
  %out.header = load i64*, i64** %out.owner
  %flag = load {real}, {real}* %out.io
  %owned = icmp ne i64* %out.header, null
  %done = fcmp one {real} %flag, 0.0
  %retiring = and i1 %owned, %done
  br i1 %retiring, label %out.check, label %out.end
out.check:
  br i1 %ready, label %out.copy, label %out.finish
out.finish:
  call void @finish(i8* %state, i8* %io)
  br label %out.copy
out.copy:
  %out.owner.row = getelementptr {_OWNER}, {_OWNER}* %owners, i64 %j, i32 1
  %out.index = load i64, i64* %out.owner.row
  {row("out", "%out.header", Batch.OUTPUTS, "%out.index", outputs)}
  {copy("out", outputs, gather=True)}
  %out.later = add i64 %out.index, 1
  %out.chain.field = getelementptr i64, i64* %out.header, i64 {Batch.CHAIN}
  %out.chain = load i64, i64* %out.chain.field
  %out.place = urem i64 %out.later, %out.chain
  %ends = icmp eq i64 %out.place, 0
  br i1 %ends, label %out.free, label %out.link
out.link:
  {row("link", "%out.header", Batch.INPUTS, "%out.later", inputs)}
  %link.from = getelementptr {real}, {real}* %out.row, i64 {link.output}
  %link.to = getelementptr {real}, {real}* %link.row, i64 {link.input}
  call void @copy({real}* %link.from, i64 1, {real}* %link.to, i64 1, i64 {link.size})
  %out.negated = sub i64 0, %out.later
  store i64 %out.negated, i64* %out.owner.row
  br label %out.count
out.free:
  store i64* null, i64** %out.owner
  br label %out.count
out.count:
  %out.remaining = getelementptr i64, i64* %out.header, i64 {Batch.REMAINING}
  atomicrmw sub i64* %out.remaining, i64 1 acq_rel
  br label %out.end
out.end:
  %ready.next = phi i1 [%ready, %out], [true, %out.count]
  %j.next = add i64 %j, 1
  %out.more = icmp slt i64 %j.next, {width}
  br i1 %out.more, label %out, label %round
exit:
  {leave}
  ret i64 %busy.next
}}"""
