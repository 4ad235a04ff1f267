"""The code that is generated for simd and for the kernels, against JAX and the C library."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from jax import lax
from support import Function, labels, problem

import jaxscan as js
from jaxscan import engines
from jaxscan.compiler import Op, arrays, flatten, needed, passes, registers
from jaxscan.engines.base import abstract_state
from jaxscan.engines.kernel import render
from jaxscan.model import marked
from jaxscan.point.classify.program import Classifier

GENERATED = ["simd", pytest.param("opencl", marks=pytest.mark.opencl)]


def computed(engine, function, rows):
    program = Function(lambda row: jnp.ravel(jnp.asarray(function(row))).astype(rows.dtype), rows.shape[1], rows.dtype)
    return engines.compute(engines.Request(program, engine, "a function").choose().copy().engine, rows)


@pytest.fixture(params=GENERATED)
def on_lanes(request):
    return functools.partial(computed, request.param)


RANDOM = np.random.default_rng(0)
WIDE = RANDOM.choice([-1, 1], 4000) * 10 ** RANDOM.uniform(-12, 2.8, 4000)
SPECIAL = [0.0, 1.0, -1.0, 0.5, np.inf, -np.inf, np.nan, 1e300, -1e300, 1e-300, 709.7, -700.0, 3e7, np.pi, np.pi / 2]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("engine", GENERATED)
def test_functions_are_accurate_to_a_few_ulp(engine, dtype):
    """The kernels call the device's own functions, for which OpenCL's standard allows up to 5 ulp."""
    names = ["exp", "exp2", "expm1", "log", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh", "arctan", "arcsin"]
    with np.errstate(all="ignore"):
        x = np.concatenate([WIDE, RANDOM.uniform(-3, 3, 4000), SPECIAL]).astype(dtype)
        expected = [getattr(np, name)(x.astype(np.longdouble)).astype(dtype) for name in names]
    found = computed(engine, lambda row: [getattr(jnp, name)(row[0]) for name in names], x[:, None])
    rtol, atol = (4 if engine == "simd" else 5) * np.finfo(dtype).eps, 2 * np.finfo(dtype).tiny
    for name, ours, theirs in zip(names, found.T, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol, atol, err_msg=name)


def test_powers_and_remainders(on_lanes):
    pairs = [(x, y) for x in SPECIAL for y in [*SPECIAL, 2, 3, -3]]
    x, y = np.concatenate([np.column_stack([WIDE, RANDOM.uniform(-5, 5, 4000)]), pairs]).T
    found = on_lanes(lambda row: (row[0] ** row[1], jnp.fmod(row[0], row[1])), np.column_stack([x, y]))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found[:, 0], x**y, rtol=4 * np.finfo(float).eps, atol=1e-307)
        np.testing.assert_allclose(found[:, 1], np.fmod(x, y), rtol=0, atol=1e-307)


MATRIX, KNOTS = RANDOM.normal(size=(3, 3)), np.linspace(-2, 2, 9)
CONSTRUCTS = {
    "where": lambda u: jnp.where(u > 0, u, 2 * u) + jnp.abs(u) + jnp.sign(u) + jnp.clip(u, -0.5, 0.5),
    "rounding": lambda u: u % 0.7 + u // 0.3 + jnp.round(u) + jnp.ceil(u),
    "matrices": lambda u: MATRIX @ jnp.tanh(u) + jnp.outer(u, u).sum(0) + jnp.cross(u, u[::-1]) * jnp.linalg.norm(u),
    "moves": lambda u: jnp.roll(u, 1) + jnp.pad(u, 1)[:3] + jnp.tile(u, 2)[2:5] + u[np.array([2, 0, 0])],
    "updates": lambda u: u.at[0].set(u[1]).at[np.array([1, 1])].add(u[:2]) + jnp.diag(jnp.diag(u)),
    "interp": lambda u: jnp.interp(u, KNOTS, np.sin(KNOTS)),
    "indexing": lambda u: u[jnp.argmax(u)] * jnp.asarray(KNOTS)[jnp.floor(u).astype(int) % 9],
    "cond": lambda u: lax.cond(u[0] > u[1], jnp.sin, lambda u: lax.cond(u[2] > 0, jnp.exp, jnp.square, u), u),
    "switch": lambda u: lax.switch(jnp.argmin(u), [jnp.cos, jnp.negative, jax.nn.sigmoid], u),
    "loops": lambda u: (
        lax.fori_loop(0, 3, lambda i, v: v * 0.5 + i * u, u) + lax.scan(lambda c, x: (c + x, c), 0.0, u)[1]
    ),
    "while under vmap": jax.vmap(lambda x: lax.while_loop(lambda v: v * v < 50, lambda v: 1.5 * abs(v) + 0.01, x)),
    "while": lambda u: lax.while_loop(lambda v: jnp.sum(v * v) < 50, lambda v: 1.5 * v + 0.01, u),
    "reductions": lambda u: jnp.sort(u) + jnp.cumsum(u) + jnp.prod(u) + jnp.max(u) + jnp.mean(u) + jnp.any(u > 1),
    "neural": lambda u: (
        jax.nn.softplus(u) + jax.nn.relu(u) + jax.nn.softmax(u) + jnp.arctan2(u, u[0]) + jnp.hypot(u, 1)
    ),
    "integers": lambda u: lax.div((9 * u).astype(int), u[::-1].astype(int)) + (9 * u).astype(int) % 4 * u,
}


@pytest.mark.parametrize("name", CONSTRUCTS)
def test_a_construct_and_its_derivative_are_the_same_in_every_form(name, on_lanes):
    def function(u):
        return jnp.concatenate(jax.jvp(CONSTRUCTS[name], (u,), (jnp.array([1.0, -2.0, 0.5]),)))

    rows = np.random.default_rng(1).uniform(-2.5, 2.5, (100, 3))
    with jax.enable_x64(True):
        expected = jax.jit(jax.vmap(function))(rows)
    np.testing.assert_allclose(on_lanes(function, rows), expected, rtol=1e-12, atol=1e-13)


UNARY = [jnp.negative, jnp.abs, jnp.sin, jnp.tanh, lambda x: x * 0.3, lambda x: 1 - x, lambda x: x * 1 + 0]
BINARY = [jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, lambda a, b: a / (2 + b * b), lambda a, b: a * b - a]


@settings(max_examples=15)
@given(st.lists(st.tuples(*map(st.sampled_from, (UNARY, BINARY)), st.integers(0, 99), st.integers(0, 99)), max_size=12))
def test_random_expressions_in_a_loop(on_lanes, steps):
    def turn(carry):
        values = list(carry[1])
        for unary, binary, i, j in steps:
            values.append(binary(unary(values[i % len(values)]), values[j % len(values)]))
        return carry[0] + 1, jnp.tanh(jnp.stack(values[-3:]))

    def function(u):
        return lax.while_loop(lambda carry: carry[0] < 2 * u[0], turn, (0.0, u))[1]

    rows = np.random.default_rng(2).uniform(-1, 1.5, (20, 3))
    with jax.enable_x64(True):
        np.testing.assert_allclose(on_lanes(function, rows), jax.jit(jax.vmap(function))(rows), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("engine", GENERATED)
def test_a_model_with_all_sorts_of_operations_is_the_same_on_every_engine(engine):
    @js.discrete_map(state={"x": 0.1, "y": 0.2, "z": 0.3})
    def assorted(u, p):
        parts = [CONSTRUCTS[name](u) for name in ("where", "matrices", "moves", "interp", "cond")]
        return 0.01 * sum(parts) + 0.1 * (u % 5) + 0.3

    a, b = (js.scan(assorted, engine=name) for name in (engine, "xla"))
    assert labels(a) == labels(b) == "fixed_point"
    np.testing.assert_allclose(a.final_state, b.final_state, rtol=1e-12)
    np.testing.assert_allclose(a.lyapunov, b.lyapunov, rtol=1e-3)


INTEGER_OPERATIONS = [
    *(lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor),
    *(lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic),
    lambda a, b: jnp.where(a < b, -a, abs(b)) + ~a,
]


@pytest.mark.parametrize("dtype", [np.int8, np.uint16, np.int32, np.uint32, np.int64])
def test_integers_overflow_and_divide_by_zero_as_in_xla(dtype, on_lanes):
    def function(row):
        a, b = row.astype(dtype)
        results = jnp.stack([operation(a, b) for operation in INTEGER_OPERATIONS])
        return jnp.append(results % 251, results).astype(float)  # A float can't hold the low bits of a large integer.

    values = [0, 1, -1, 2.7, -2.7, 7, 8, 31, 32, 63, 64, 200, 65535, 2**31, -(2**31), 1e30, -1e30, np.nan]
    rows = np.array(list(itertools.product(values, repeat=2)))
    with jax.enable_x64(True):
        np.testing.assert_array_equal(on_lanes(function, rows), jax.jit(jax.vmap(function))(rows))


def test_a_table_may_hold_infinity_and_nan(on_lanes):
    entries = np.array([*np.linspace(-1, 1, 61), np.inf, -np.inf, np.nan])
    found = on_lanes(lambda row: jnp.asarray(entries)[row[0].astype(int)], np.arange(64.0)[:, None])
    np.testing.assert_array_equal(found[:, 0], entries)


def test_every_operation_has_its_c():
    special = {Op.CONSTANT, Op.INPUT, Op.LOOP, Op.BRANCH, Op.PARAM, Op.RESULT}
    special |= {Op.CONVERT, Op.BITCAST, Op.LOOKUP, Op.FUNCTION, Op.PACK, Op.STORE, Op.ROW, Op.LOAD}
    assert special.union(*render._TEMPLATES.values()) == set(Op)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_models_quotients_by_one_divisor_are_those_of_a_division(dtype, on_lanes):
    """In particular K / K is 1, so a population at its carrying capacity stays there."""

    def function(row):
        def turn(carry):
            return carry[0] + 1, marked(carry[1] / row[2])

        return lax.while_loop(lambda carry: carry[0] < row[3], turn, (row[3] * 0, row[:2]))[1]

    special = [0.0, 1.0, -3.0, 49.0, np.inf, -np.inf, np.nan]
    a, b = np.concatenate([np.column_stack([WIDE, WIDE[::-1]]), list(itertools.product(special, repeat=2))]).T
    rows = np.column_stack([a, b, b, np.ones_like(a)]).astype(dtype)
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(on_lanes(function, rows), rows[:, :2] / rows[:, 2:3])


def test_a_runge_kutta_step_is_reordered_to_need_fewer_registers():
    def most_alive(nodes):
        last = {arg: i for i, node in enumerate(nodes) for arg in node.args}
        spans = [(i, last[node]) for i, node in enumerate(nodes) if node in last]
        assert all(born < ends for born, ends in spans)
        return max(sum(born <= i < ends for born, ends in spans) for i in range(0, len(nodes), 10))

    program = Classifier(problem(js.models.lorenz, solver="Dopri8").system)
    with jax.enable_x64(True):
        roots = flatten(program.advance, abstract_state(program))
    passes.optimise(roots)
    before, after = (
        max(members.items(), key=lambda item: item[0].repeats * len(item[1]))[1]
        for members in (passes.schedule(roots), registers.schedule(passes.readers(roots)))
    )
    assert set(before) == set(after)
    assert most_alive(after) < 0.85 * most_alive(before)


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(-1, 2), st.integers(-1, 2), st.integers(0, 2)), max_size=3))
def test_padding_is_that_of_jax(axes):
    shape, config = [each[0] for each in axes], [each[1:] for each in axes]
    assume(all(low + high + size + between * max(size - 1, 0) >= 0 for size, low, high, between in axes))
    numbers = 1 + np.arange(np.prod(shape, dtype=int), dtype=np.int32).reshape(shape)
    found = arrays.pad(numbers, np.array(-1, np.int32), config)
    np.testing.assert_array_equal(found, jax.lax.pad(numbers, np.int32(-1), config), strict=True)


def test_the_sums_of_a_stage_share_a_product():
    """Each of the four sums has three products and that with h. They get two each, and share one more."""

    def stage(k, h):
        def turn(now):
            return now[0] + 1, now[1] + h * (0.3 * now[1] + -1.7 * jnp.roll(now[1], 1) + 2.9 * jnp.roll(now[1], 2))

        return jax.lax.while_loop(lambda now: now[0] < h, turn, (0.0, k))[1]

    def products(roots):
        return sum(node.op == Op.MUL for node in needed(roots))

    roots = flatten(stage, np.zeros(4, np.float32), np.float32(0))
    before = products(roots)
    passes.factor_sums(roots)
    assert (before, products(roots)) == (16, 13)
