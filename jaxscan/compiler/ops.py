"""Every operation that a graph may hold. A code generator is complete when it handles them all."""

from enum import StrEnum, auto


class Op(StrEnum):
    """An operation on scalars. Where JAX has a primitive with the same meaning, the value is that primitive's name."""

    CONSTANT = auto()  # The node's `detail` is its value.
    INPUT = auto()  # `detail` is the argument's number and the scalar's position in it.

    LOOP = auto()  # `detail` is a `Region`.
    BRANCH = auto()  # `detail` is a `Region`.
    PARAM = auto()  # A value that a loop carries from one turn to the next.
    ALIAS = auto()  # Its argument, under a name that belongs to a branch.
    RESULT = auto()  # The value numbered `detail` that a loop or a branch leaves.

    # A buffer is a node with a `size`. It may also be an input, be selected, and pass through loops and branches.
    PACK = auto()  # A buffer of its arguments. A single argument fills it, and with none its content is undefined.
    STORE = auto()  # Its first argument, in which the row that the second numbers is replaced by the others.
    ROW = auto()  # The place in a buffer of the row that the second argument numbers. `detail` is the rows' length.
    LOAD = auto()  # The entry numbered `detail` in a row.

    ADD = auto()
    SUB = auto()
    MUL = auto()
    DIV = auto()  # Integers are rounded towards zero.
    REM = auto()  # It takes integers only. The remainder of floats is the function fmod.
    NEG = auto()
    ABS = auto()
    SQRT = auto()
    COPYSIGN = auto()
    FMA = auto()  # a * b + c, rounded once.
    MULTIPLY_ADD = auto()  # a * b + c, rounded once if the device does that quickly.
    ROUNDED_PRODUCT = auto()  # a * b, never fused with a sum.

    FLOOR = auto()
    CEIL = auto()
    ROUND = auto()  # Halves go away from zero.
    ROUNDEVEN = auto()

    AND = auto()
    OR = auto()
    XOR = auto()
    SHIFT_LEFT = auto()
    SHIFT_RIGHT_LOGICAL = auto()
    SHIFT_RIGHT_ARITHMETIC = auto()

    LT = auto()
    LE = auto()
    GT = auto()
    GE = auto()
    EQ = auto()
    NE = auto()
    SELECT = auto()  # The second argument where the first is true, else the third.

    CONVERT = auto()
    BITCAST = auto()
    LOOKUP = auto()  # An entry of the constant table in `detail`.
    FUNCTION = auto()  # The member of `FUNCTIONS` that `detail` names.


COMPARISONS = frozenset({Op.LT, Op.LE, Op.GT, Op.GE, Op.EQ, Op.NE})
ROUNDINGS = frozenset({Op.FLOOR, Op.CEIL, Op.ROUND, Op.ROUNDEVEN})
SHIFTS = frozenset({Op.SHIFT_LEFT, Op.SHIFT_RIGHT_LOGICAL, Op.SHIFT_RIGHT_ARITHMETIC})

# A device has its own versions of these, or its code generator expands them into the operations above.
FUNCTIONS = frozenset(
    {"exp", "exp2", "expm1", "log", "log1p", "pow", "fmod", "sin", "cos", "tan", "sinh", "cosh", "tanh", "logistic"}
    | {"asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh", "erf", "erfc", "cbrt"}
)
