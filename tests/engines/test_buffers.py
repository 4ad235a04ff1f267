"""Buffers and counted loops, in the code for simd and for the kernels, against JAX and NumPy."""

import dataclasses
import threading

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from support import Function

from jaxscan import engines
from jaxscan.compiler import Op, flatten, homes, needed, passes
from jaxscan.engines import simd
from jaxscan.point import tangents, when

GENERATED = ["simd", pytest.param("opencl", marks=[pytest.mark.opencl, pytest.mark.slow])]
RANDOM = np.random.default_rng(0)
TABLE = RANDOM.normal(size=(9, 10))  # This is large enough to be a buffer.
ROWS = RANDOM.uniform(-1, 1, (23, 10))


def compute(engine, program, rows):
    return engines.compute(engines.Request(program, engine, "a program").choose().copy().engine, rows)


def flat(function):
    return lambda row: jnp.concatenate([jnp.ravel(leaf).astype(row.dtype) for leaf in jax.tree.leaves(function(row))])


def put(matrix, i, row):
    return lax.dynamic_update_index_in_dim(matrix, row, i, 0)


def many(step, start, turns=301):
    """A loop that is too long to be unrolled."""
    return lax.fori_loop(0, turns, step, start)


def swap_rows(i, m):
    return put(put(m, i % 9, m[(i + 4) % 9]), (i + 4) % 9, m[i % 9])


def trade_rows(i, pair):
    return put(pair[0], i % 9, pair[1][i % 9][::-1]), put(pair[1], i % 9, pair[0][i % 9])


LOOPS = {
    "substeps": lambda u: many(lambda i, v: v + 0.01 * (jnp.roll(v, 1) - v * v * v + 0.01 * i), u),
    "backwards": lambda u: lax.scan(lambda c, x: (c / 2 + x * u, c[0]), u, np.sin(np.arange(200.0)), reverse=True),
    "rows that repeat": lambda u: lax.scan(lambda c, _: (0.9 * c, (jnp.r_[c[0], u[1], 2, c[0]], c[:0])), u, length=110),
    "flags": lambda u: lax.scan(lambda c, b: (jnp.where(b, -c, c), c[0] > 0), u, jnp.tile(u, 10) > 0),
    "rows trade places": lambda u: many(swap_rows, TABLE * u),
    "buffers trade rows": lambda u: many(trade_rows, (TABLE * u, TABLE + u)),
    "buffers trade places": lambda u: many(lambda i, c: (c[1], put(c[0], i % 9, c[1][0] / 2)), (TABLE * u, TABLE + u)),
    "old and new": lambda u: many(lambda i, c: (put(c[0], i % 9, c[0][0] / 2 + u), c[0]), (TABLE * u, TABLE)),
    "beyond the ends": lambda u: many(
        lambda i, m: put(m, i - 150, lax.dynamic_slice(m, (i, 0), (1, 10))[0] + u), TABLE
    ),
    "each lane's own index": lambda u: many(lambda i, c: (jnp.argmax(c[1][c[0]]) % 9, c[1][::-1]), (0, TABLE * u)),
    "each lane's own length": lambda u: lax.while_loop(
        lambda c: c[0] < 9 * u[0], lambda c: (c[0] + 1, put(c[1], 2, c[1][3] + c[1][2])), (0, TABLE * u)
    ),
    "a branch": lambda u: many(
        lambda i, m: when(m[i % 9, 0] > 0, lambda m: put(m, i % 9, m[i % 9] - 0.1), m), TABLE * u
    ),
    "a long while": lambda u: lax.while_loop(lambda c: c[0] < 100, lambda c: (c[0] + 1, 0.99 * c[1] + u), (0, u)),
    "a sort": lambda u: lax.sort((jnp.r_[jnp.round(3 * u), jnp.nan, u], jnp.arange(21.0)), num_keys=1),
}


@pytest.mark.parametrize("engine", GENERATED)
@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_agrees_with_jax(name, engine):
    function = flat(LOOPS[name])
    with jax.enable_x64(True):
        expected = jax.jit(lambda rows: lax.map(function, rows))(ROWS)
        assert any(node.op == Op.LOOP for node in needed(flatten(function, ROWS[0])))
    found = compute(engine, Function(function, 10, ROWS.dtype), ROWS)
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-12)


@dataclasses.dataclass
class Stirring:
    """A program whose state has two buffers. Lanes differ in their rounds, in their steps and in their branches."""

    moves: list
    dtype, inputs = np.dtype(float), 10

    def init(self, u):
        return u, jnp.zeros(()), TABLE * u, jnp.asarray(TABLE)

    def advance(self, state):
        u, rounds, a, b = state

        def step(carry):
            count, pair = carry
            for move in self.moves:
                pair = move(*pair, u)
            return count + 1, pair

        a, b = lax.while_loop(lambda carry: carry[0] < 1 + 2 * u[1], step, (jnp.zeros(()), (a, b)))[1]
        return u, rounds + 1, b, a

    def done(self, state):
        return state[1] >= 2 + 2 * state[0][0]

    def finish(self, state):
        return jnp.ravel(jnp.stack(state[2:]))


MOVES = [
    lambda a, b, u: (b, a),
    lambda a, b, u: (jnp.where(a[0, 0] > 0, a, b), b),
    lambda a, b, u: (tangents.each(lambda x, y: x / 2 + jnp.roll(y, 1) * u, a, b), a),
    lambda a, b, u: when(b[1, 1] > 0, lambda pair: (pair[1], put(pair[0], 3, u)), (a, b)),
    lambda a, b, u: lax.fori_loop(0, 200, trade_rows, (a, b)),
    lambda a, b, u: (tangents.each(lambda x: jnp.r_[x[1:6], x[1:3], u[:2], 1], b), a),
]


@pytest.mark.parametrize("engine", GENERATED)
@settings(max_examples=5)
@given(moves=st.lists(st.sampled_from(MOVES), min_size=2, max_size=5))
def test_buffers_in_the_state_are_each_lanes_own(engine, moves):
    program = Stirring(moves)

    def alone(u):
        return program.finish(lax.while_loop(lambda state: ~program.done(state), program.advance, program.init(u)))

    with jax.enable_x64(True):
        expected = jax.jit(lambda rows: lax.map(alone, rows))(ROWS)
    compiled = engines.Request(program, engine, "a program").choose().copy().engine
    found = engines.compute(compiled, ROWS)
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-12)
    np.testing.assert_array_equal(engines.compute(compiled, ROWS[::-3]), found[::-3])


@pytest.mark.parametrize("engine", GENERATED)
def test_gram_schmidt_in_loops_is_the_qr_factorisation(engine):
    matrices = RANDOM.normal(size=(9, 11, 13)) * 10 ** RANDOM.uniform(-5, 5, (9, 11, 1))
    function = flat(lambda row: tangents.orthonormalise(row.reshape(11, 13)))
    found = compute(engine, Function(function, 143, matrices.dtype), matrices.reshape(9, -1))
    q, r = np.linalg.qr(matrices.mT)
    diagonal = np.diagonal(r, axis1=1, axis2=2)
    np.testing.assert_allclose(found[:, :143], (q * np.sign(diagonal)[:, None]).mT.reshape(9, -1), atol=1e-12)
    np.testing.assert_allclose(found[:, 143:], np.abs(diagonal), rtol=1e-12)


def several_functions(u):
    v = many(lambda i, v: jnp.sin(v) + jnp.abs(u) ** v / 4, u)
    return v, jnp.log(2 + v), lax.scan(lambda c, x: (c + x @ v, c), u[0], (TABLE * u).repeat(30, 0))[1]


@pytest.fixture
def as_if_large(monkeypatch):
    for limit in "_MOST_OPTIMISED", "_MOST_INLINE", "_MOST_INLINE_ONCE":
        monkeypatch.setattr(simd, limit, -1)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_loops_and_functions_can_be_subroutines(as_if_large, dtype):
    rows, function = ROWS.astype(dtype), flat(several_functions)
    with jax.enable_x64(True):
        expected = jax.jit(jax.vmap(function))(rows.astype(float))
    found = compute("simd", Function(function, 10, rows.dtype), rows)
    np.testing.assert_allclose(found, expected, atol=1e4 * np.finfo(dtype).eps)


def test_subroutines_compile_for_arm(as_if_large):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    triple = "arm64-apple-darwin"
    source = simd.assembly(Function(flat(several_functions), 10, ROWS.dtype), triple, 16)
    for text, level in (source.main, 0), (source.subroutines, 2):
        (module := llvm.parse_assembly(text)).verify()
        assert "shared.log" in llvm.Target.from_triple(triple).create_target_machine(opt=level).emit_assembly(module)


def test_other_threads_keep_the_size_of_their_stacks():
    compute("simd", Function(jnp.negative, 10, ROWS.dtype), ROWS)
    assert threading.stack_size() == 0


class Ledger:
    """Each lane writes rows at places of its own, for a number of turns of its own, and may then read the old rows."""

    dtype, inputs = np.dtype(float), 2

    def __init__(self, looks_back):
        self.looks_back = looks_back

    def init(self, inputs):
        return (
            put(jnp.zeros((256, 10)), 0, inputs[0] + TABLE[0]),
            (9 * inputs[1]).astype(np.int32) + 10,
            0.0 * inputs[0],
        )

    def advance(self, state):
        def turn(now):
            rows, i = now
            return put(rows, (i * stride) & 255, rows[(i * stride - stride) & 255] / 2 + i), i + 1

        before, stride, total = state
        rows, _ = lax.while_loop(lambda now: now[1] < stride, turn, (before, stride // 7))
        return rows, stride - 3, total + tangents.row(before if self.looks_back else rows, 2 * stride).sum()

    def done(self, state):
        return state[1] < 0

    def finish(self, state):
        return jnp.append(state[0][6], state[2])


@pytest.mark.parametrize("engine", GENERATED)
@pytest.mark.parametrize("looks_back", [False, True])
def test_a_ring_is_changed_in_place_unless_its_old_rows_are_needed(engine, looks_back):
    program, rows = Ledger(looks_back), ROWS[:, :2]
    with jax.enable_x64(True):
        run = jax.vmap(
            lambda x: program.finish(lax.while_loop(lambda s: ~program.done(s), program.advance, program.init(x)))
        )
        expected = jax.jit(run)(rows)
        state = flatten(program.advance, jax.eval_shape(program.init, rows[0]))
    np.testing.assert_allclose(compute(engine, program, rows), expected, rtol=1e-13)
    assert bool(homes.find(dict(enumerate(state)), passes.readers(state))) != looks_back
