"""What is found out about a model before any scan. Nothing is compiled for an engine here."""

import dataclasses
import json

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import problem

import jaxscan as js
from jaxscan.model import forcing_period
from jaxscan.precision import precision


def flow(function, state="x y", params=None, **options):
    start = dict(zip(state.split(), [1.2, 0.7, 0.4, 0.9, 1.5], strict=False)) if isinstance(state, str) else state
    return js.flow(state=start, params=params, **options)(function)


def found(model, axes=None, **arguments):
    return json.loads(problem(model, axes, **arguments).record().attrs()["found"])


def cycle(u):
    return u[1], (1 - u[0] ** 2) * u[1] - u[0]


@pytest.mark.parametrize(
    "name", ["lorenz", "rossler", "henon_map", "leslie_gower_chain", "lotka_volterra_map", "duffing"]
)
def test_a_textbook_model_has_no_structure(name):
    assert found(getattr(js.models, name)) == {}


@js.flow(state={"x": np.linspace(0.5, 1.5, 6)}, params={"changes": np.zeros((6, 5)), "rates": np.ones(5)})
def network(t, u, p):
    return p.changes @ (p.rates * u[:5] * jnp.roll(u, 1)[:5] / (1 + u @ u))


@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_the_totals_of_a_network_span_the_left_null_space_of_its_stoichiometry(seed):
    random = np.random.default_rng(seed)
    changes = random.integers(-2, 3, (6, 5)) * (random.random((6, 5)) < 0.6) * (random.random(5) < 0.7)
    changes[0, 0] = 1
    units = 10 ** random.uniform(-4, 4, 6)
    params = {"changes": units[:, None] * changes, "rates": 10 ** random.uniform(-2, 2, 5)}
    totals = problem(network, params=params, initial={"x": units}).system.structure.totals
    weights = np.zeros((len(totals), 6))
    for row, total in zip(weights, totals, strict=True):
        row[list(total.members)] = total.weights * units[list(total.members)] / units[total.members[0]]
    assert np.linalg.matrix_rank(weights) == len(totals) == 6 - np.linalg.matrix_rank(changes)
    np.testing.assert_allclose(weights @ changes, 0, atol=1e-7)


def test_a_total_must_hold_all_over_the_grid_and_at_each_reset():
    def exchange(t, u, p):
        return u[1] - u[0] ** 2 - p.leak * u[0], (u[0] ** 2 - u[1]) / p.volume

    model = flow(exchange, params={"leak": 0.0, "volume": 0.5})
    assert found(model) == {"totals": ["x + 0.5 y"]}
    assert found(model, {"volume": [1, 2]}) == {"totals": ["x + ? y"]}
    assert "totals" not in found(model, {"leak": [0, 1e-9]})
    assert "totals" not in found(dataclasses.replace(model, noise=lambda t, u, p: (0.1, 0)))
    assert "totals" in found(dataclasses.replace(model, noise=lambda t, u, p: jnp.array([[0.1], [-0.2]])))
    for reset, totals in (lambda t, u, p: (u[0] + 1, u[1] - 2), ["x + 0.5 y"]), (lambda t, u, p: 0.9 * u, None):
        assert found(dataclasses.replace(model, events=(js.Kick(reset),), forcing_period=3.0)).get("totals") == totals


@pytest.mark.parametrize(
    ("third", "options", "unread"),
    [
        (lambda u: (*cycle(u), u[0], u[2]), {}, ["z", "w"]),
        (lambda u: jnp.array([[0, 1, 0, 0], [-1, -1, 0, 0], [1, 0, 0, 0], [0, 1, 0, -1]]) @ u, {}, ["z"]),
        (lambda u: (u[1], jnp.where(u[2] > 1e9, 0, -u[0]), u[0], u[1]), {}, ["w"]),
        (lambda u: (*cycle(u), u[0], 1), {"angles": {"w": 1}}, ["z"]),
        (lambda u: (*cycle(u), u[0], 1), {"section": js.Section(lambda u, p: jnp.sin(u[3]))}, ["z"]),
        (
            lambda u: (*cycle(u), 0, 1),
            {"events": [js.Event(lambda t, u, p: u[0], lambda t, u, p: (0.1, u[1], u[2] + 1, 0))]},
            ["z"],
        ),
    ],
    ids=["a chain", "a matrix", "a far threshold", "an angle", "a section", "a reset"],
)
def test_a_variable_is_unread_only_if_nothing_at_all_depends_on_it(third, options, unread):
    assert found(flow(lambda t, u, p: third(u), "x y z w", **options))["unread"] == unread


def test_a_counter_in_a_map_adds_to_itself():
    model = js.discrete_map(state={"x": 0.3, "sum": 0, "copy": 0, "mean": 0})(
        lambda u, p: (3.9 * u[0] * (1 - u[0]), u[0] ** 2 + u[1], u[0], 0.9 * u[3] + u[0])
    )
    assert found(model) == {"unread": ["sum"]}


@pytest.mark.parametrize(
    ("forcing", "period"),
    [
        (lambda t, u, w: jnp.sin(w * t + 1), lambda w: 2 * np.pi / w),
        (lambda t, u, w: jnp.cos(t / jnp.sqrt(w)) ** 2, lambda w: np.pi * w**0.5),
        (lambda t, u, w: jnp.sin(2 * w * t) + jnp.cos(3 * w * t), lambda w: 2 * np.pi / w),
        (lambda t, u, w: jnp.sin(u - w * t), lambda w: 2 * np.pi / w),
        (lambda t, u, w: jnp.where(t % (10 * w) < 0.1, 1, 0), lambda w: 10 * w),
        (lambda t, u, w: jnp.exp(-t) * jnp.sin(t) + jnp.where(t > 500, jnp.sin(w * t), 0), lambda w: 2 * np.pi / w),
    ],
)
def test_a_forcing_period_is_found_as_a_function_of_an_axis(forcing, period):
    model = flow(lambda t, u, p: forcing(t, u, p.w) - u, "x", {"w": 1.0})
    system = problem(model, {"w": [0.7, 1.3, 2.9]}).system
    assert (system.traits.forced, system.traits.period_counts) == (True, "forcing periods")
    with precision(np.dtype(float)):
        assert float(forcing_period(system.model, jnp.array([2.1]))) == pytest.approx(period(2.1), rel=1e-14)


@pytest.mark.parametrize(
    ("stimulus", "ends"),
    [
        (lambda t: jnp.exp(-t) * jnp.sin(t), True),
        (lambda t: jnp.where((t < 100) & (t % 7 < 1), 1, 0), True),
        (lambda t: 1 / (1 + t), True),
        (lambda t: jnp.sin(t * t), False),
        (lambda t: jnp.sin(t) + 1e-3 * jnp.sin(2**0.5 * t), False),
        (lambda t: jnp.log1p(t), False),
    ],
)
def test_an_input_ends_or_goes_on(stimulus, ends):
    traits = problem(flow(lambda t, u, p: stimulus(t) - u, "x")).system.traits
    assert (traits.late_input, traits.autonomous, traits.aperiodic, traits.forced) == (ends, ends, not ends, False)


def pendulum(t, u, p):
    tension = (u[2] ** 2 + u[3] ** 2 - u[1]) / (u[0] ** 2 + u[1] ** 2)
    return u[2], u[3], -tension * u[0], -tension * u[1] - 1


def rod(constraints, vx=0.0):
    return flow(pendulum, {"x": 0.6, "y": -0.8, "vx": vx, "vy": 0.0}, constraints=constraints)


def test_constraints_are_completed_and_counted_once():
    def length(t, u, p):
        return u[0] ** 2 + u[1] ** 2

    assert found(rod(length))["constraints"] == 2
    assert found(rod(lambda t, u, p: (length(t, u, p), u[:2] @ u[2:], jnp.hypot(*u[:2]))))["constraints"] == 2
    exchange = flow(lambda t, u, p: (u[1] - u[0] ** 2, u[0] ** 2 - u[1]), constraints=lambda t, u, p: u.sum())
    assert found(exchange) == {"constraints": 1}


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: rod(lambda t, u, p: u[0] ** 2 + u[1] ** 2, vx=1), "Constraint 0 .* rate of change is 1.2"),
        (lambda: rod(lambda t, u, p: u[2] ** 2), "gradient that is zero"),
        (lambda: rod(lambda t, u, p: u), "nothing free"),
        (lambda: rod(lambda t, u, p: u[0] == u[1]), r"u\[0\] - u\[1\]"),
        (lambda: rod(lambda t, u, p: None), "returns nothing"),
        (lambda: rod(lambda u, p: u[0]), r"constraints .*\(t, u, p\)"),
        (lambda: rod([lambda t, u, p: u[0]]), "one function"),
        (lambda: flow(lambda t, u, p, past: -past[0], delays=[1], constraints=lambda t, u, p: u[0] - u[1]), "history"),
    ],
)
def test_constraints_that_cannot_hold_are_refused(model, message):
    with pytest.raises(js.JaxscanError, match=message):
        problem(model())
