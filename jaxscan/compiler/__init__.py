"""Turn a JAX function into a graph of scalar operations, which the engines print as code for their devices.

`jaxprs` builds the graph from a jaxpr, `ops` lists what it may hold, and `passes`, `registers` and `homes` prepare it
for a code generator. `primitives` has a rule for each of JAX's primitives, and `origins` finds the user's line behind
one that has none. `written` keeps a model's own arithmetic from being rewritten, on any engine.
"""

from jaxscan.compiler.elementwise import integer_power, maximum, minimum
from jaxscan.compiler.graph import BOOL, FLOAT64, INT64, Graph, Node, Region, Scope, UnsupportedError, call
from jaxscan.compiler.jaxprs import flatten
from jaxscan.compiler.ops import COMPARISONS, Op
from jaxscan.compiler.passes import inputs_read, needed, operands
from jaxscan.compiler.written import as_written
