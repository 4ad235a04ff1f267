"""Every engine computes a model's own arithmetic as NumPy does, inside the stepping loop."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from support import Function, at_points, labels, problem

import jaxscan as js
from jaxscan import engines
from jaxscan.compiler import Op, flatten, passes
from jaxscan.engines import simd
from jaxscan.engines.base import abstract_state
from jaxscan.model import evaluate
from jaxscan.point.classify.program import Classifier
from jaxscan.precision import precision

CAPACITIES = np.arange(2.0, 102)
BRIEF = {"exponents": 2, "early_exit": False, "transient": 64, "duration": 64, "max_duration": 64}

# IEEE 754 prescribes every bit of these. Each takes NumPy or jax.numpy, and three operands.
EXACT = [
    lambda xp, a, b, c: a + b,
    lambda xp, a, b, c: a - b,
    lambda xp, a, b, c: a * b,
    lambda xp, a, b, c: a / b,
    lambda xp, a, b, c: a / 49,
    lambda xp, a, b, c: 0 * a + b,
    lambda xp, a, b, c: 0 / a,
    lambda xp, a, b, c: a - a,
    lambda xp, a, b, c: a * a - c * c,
    lambda xp, a, b, c: a / b / c,
    lambda xp, a, b, c: a / (b / c),
    lambda xp, a, b, c: (a + 0.1) + 0.7,
    lambda xp, a, b, c: (a * 0.1) * 0.7,
    lambda xp, a, b, c: 1 - xp.minimum(a, b) / b,
    lambda xp, a, b, c: xp.maximum(a, b),
    lambda xp, a, b, c: xp.clip(a, -3, 50),
    lambda xp, a, b, c: xp.where(a <= b, c, -a),
    lambda xp, a, b, c: xp.sign(a) * xp.abs(b),
    lambda xp, a, b, c: xp.sqrt(a),
    lambda xp, a, b, c: a / xp.sqrt(b),
    lambda xp, a, b, c: xp.floor(a / b),
    lambda xp, a, b, c: xp.fmod(a / b, 1),
]
# These may differ in their last bits, so they only end an expression.
ROUNDED = [
    lambda xp, a: a**1.5,
    lambda xp, a: xp.log(a),
    lambda xp, a: xp.log(a**2.5),
    lambda xp, a: xp.exp(xp.log(a)),
    lambda xp, a: xp.tanh(a),
]
NAN, LARGE = (
    -12345.0,
    2.0**30,
)  # These stand in the state for NaN and for infinity, either of which would end the orbit.


def expressions(seed, xp, x, y, a, b):
    """Random expressions: one that ends in each operation, with operands that are inputs or earlier expressions."""
    random, values = np.random.default_rng(seed), []

    def operand():
        pool = values if values and random.random() < 0.3 else [x, y, x, y, a, b]
        return pool[random.integers(len(pool))]

    for i in random.permutation(len(EXACT)):
        values.append(EXACT[i](xp, operand(), operand(), operand()))
    results = xp.stack(values + [function(xp, operand()) for function in ROUNDED], axis=-1)
    return xp.where(xp.isnan(results), NAN, xp.clip(results, -LARGE, LARGE))


def check_random_model(kind, engine, seed, dtype):
    """The model's last variable tends to the expression that a parameter picks. Inputs are often equal or zero."""
    random = np.random.default_rng(seed)
    pools = np.column_stack([random.integers(1, 200, 64), random.normal(0, 9, 64), random.choice([0, 1, -1, 49], 64)])
    inputs = np.take_along_axis(pools, random.integers(3, size=(64, 4)), axis=1).astype(dtype).T
    with np.errstate(all="ignore"):
        expected = expressions(seed, np, *inputs)
    assert (expected == NAN).any()

    def image(u, p):
        x, y = (jnp.where(u[0] < 5, value, 0) for value in (p.x, p.y))  # Now they can't be moved out of the loop.
        values = expressions(seed, jnp, x, y, p.a, p.b)
        return jnp.stack([u[0] / 2 + 1, u[1] / 2 + 1, jnp.sum(jnp.where(np.arange(len(values)) == p.i, values, 0))])

    names = {"state": {"clock": 1.0, "spare": 1.0, "value": 1.0}, "params": dict.fromkeys("xyabi", 1.0)}
    model = js.discrete_map(**names)(image) if kind == "map" else js.flow(**names)(lambda t, u, p: image(u, p) - u)
    row, i = np.indices(expected.shape).reshape(2, -1)
    points = dict(zip("xyabi", [*inputs[:, row], i], strict=True))
    found = at_points(model, points, engine=engine, dtype=dtype, **BRIEF).final_state[:, 2].reshape(expected.shape)
    if kind == "map":
        np.testing.assert_array_equal(found[:, : len(EXACT)], expected[:, : len(EXACT)])
    tolerance = 64 * np.finfo(dtype).eps if kind == "map" else 1e-6
    np.testing.assert_allclose(found, expected, tolerance, tolerance)


def test_random_expressions_in_a_map(engine):
    check_random_model("map", engine, 0, "float64")


def test_random_expressions_in_float32():
    check_random_model("map", "simd", 1, "float32")


@pytest.mark.usefixtures("fresh")
def test_random_expressions_on_the_widest_registers(monkeypatch):
    """There a quotient is a corrected product. LLVM divides such vectors among the registers that this CPU has."""
    assembly = simd.assembly
    monkeypatch.setattr(simd, "assembly", lambda program, triple, *_: assembly(program, triple, 64))
    check_random_model("map", "simd", 2, "float64")


@pytest.mark.slow
def test_random_expressions_in_a_flow_whose_switches_are_held():
    check_random_model("flow", "simd", 3, "float64")


def test_a_population_rests_at_its_capacity():
    @js.discrete_map(state={"x": 1.0}, params={"K": 49.0})
    def capped(u, p):
        y = jnp.minimum(3 * u, p.K)
        return y - 0.1 * (1 - y / p.K) ** 1.5

    result = js.scan(capped, {"K": CAPACITIES})
    assert set(labels(result)) == {"fixed_point"}
    np.testing.assert_array_equal(result.final_state[:, 0], CAPACITIES)


def test_a_counter_wraps_at_a_whole_turn():
    """Both variables count from 0 to 48, the first by a remainder and the second as an angle."""

    @js.discrete_map(state={"n": 0.0, "m": 0.0}, angles={"m": 49})
    def counters(u, p):
        return jnp.round(49 * (((u[0] + 1) / 49) % 1)), u[1] + 1

    counts = js.trajectory(counters, transient=0, duration=200).state.values
    np.testing.assert_array_equal(counts.T, [np.arange(len(counts)) % 49] * 2)


def test_a_reset_and_an_average_are_as_written():
    """At each kick x becomes 1, plus two powers of zeros that rounding must not make negative. Then it decays."""

    def nothing(u, p):
        y = jnp.minimum(1e6 * u[0], 0.3 * p.K)
        return (0.3 * p.K - y) ** 1.5 + (1 - y / (0.3 * p.K)) ** 1.5

    kick = js.Kick(lambda t, u, p: nothing(u, p) + 1)
    model = js.flow(state={"x": 1.0}, params={"K": 49.0}, forcing_period=1, events=[kick])(lambda t, u, p: -u)
    result = js.scan(model, {"K": CAPACITIES}, averages={"nothing": nothing})
    np.testing.assert_array_equal(result.nothing, 0)
    np.testing.assert_allclose(result.average, 1 - math.exp(-1), rtol=1e-5)


RING = np.roll(np.eye(5), 1, axis=0) + np.roll(np.eye(5), -1, axis=0)


def test_the_zeros_of_a_sparse_matrix_pass_on_nan_and_infinity():
    def couplings(xp, u):
        return xp.append(RING @ (1 / u), xp.sum(RING * xp.sin(1 / u - 1 / u[:, None]), axis=1))

    model = js.discrete_map(state=dict.fromkeys("abcde", 1.0))(lambda u, p: couplings(jnp, u)[::2])
    program = Function(lambda u: evaluate(model, 0.0, u, u[:0]), 5, np.dtype(float))
    rows = np.vstack([np.where(np.eye(5), value, np.arange(1.0, 6)) for value in (7, 0, np.nan)])
    with np.errstate(all="ignore"):
        expected = [couplings(np, row)[::2] for row in rows]
    np.testing.assert_allclose(engines.compute(simd.Simd(program), rows), expected, atol=1e-14)


def test_solvers_and_derivatives_are_still_optimised():
    """Each evaluation of x (1 - x / K) has one protected quotient, difference and product. The kick has a few more."""
    kick = js.Kick(lambda t, u, p: u / 3)
    decorator = js.flow(state={"x": 1.0}, params={"K": 49.0}, forcing_period=5, events=[kick])
    posed = problem(decorator(lambda t, u, p: u * (1 - u / p.K)), solver="Dopri8")
    program = Classifier(posed.system)
    with precision(program.dtype):
        scopes = passes.schedule(flatten(program.advance, abstract_state(program)))
    loop = max((nodes for scope, nodes in scopes.items() if scope.repeats), key=len)
    assert 3 * 13 <= sum(node.protected for node in loop) <= 8 * 13
    assert not any(node.op == Op.MUL and node.args[1].equals(0) for node in loop)
