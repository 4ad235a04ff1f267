"""A user's slips are refused or noticed, with the fix, and a correct model raises no alarm."""

import dataclasses
import itertools
import json
import random
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import labels, problem

import jaxscan as js
from jaxscan.checks import inspection, signs
from jaxscan.checks.slips import outcomes
from jaxscan.checks.slips.outcomes import Outcomes
from jaxscan.grids import make
from jaxscan.regime import Regime
from jaxscan.run.resolve import resolve

pytestmark = pytest.mark.filterwarnings("error::jaxscan.JaxscanWarning")
TAU = 2 * np.pi


def flow(function, **changes):
    return js.flow(**{"state": {"x": 1.0, "y": 0.5}, "params": {"a": 1.0, "b": 2.0}} | changes)(function)


def one(function, **changes):
    return js.discrete_map(**{"state": {"x": 0.3}, "params": {"a": 0.5, "b": 2.0}} | changes)(function)


def notices(model, axes=None, **settings):
    """The warnings that come before any work. Scans and orbit tools share them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem(model, axes, **settings)
    return " ".join(str(each.message) for each in caught)


GENERATOR, CALLS = np.random.default_rng(0), itertools.count()


def rare():
    return 1.0 if GENERATOR.random() < 1e-9 else 0.0


def shaken(i, u):
    return u + np.random.randn()


@pytest.mark.parametrize(
    "function",
    [
        lambda u, p: u + np.random.randn(),
        lambda u, p: u + random.gauss(0, 1),
        lambda u, p: u + np.random.default_rng().normal(size=1),
        lambda u, p: u + (np.random.rand() < 1e-9),
        lambda u, p: u + rare(),
        lambda u, p: u + next(CALLS),
        lambda u, p: u + time.perf_counter(),
        lambda u, p: jax.jit(shaken)(0, u),
        lambda u, p: jax.lax.fori_loop(0, 3, shaken, u),
        lambda u, p: u + jax.random.normal(jax.random.key(0)),
        lambda u, p: u + jax.pure_callback(lambda: np.float32(np.random.randn()), jax.ShapeDtypeStruct((), "float32")),
    ],
)
def test_randomness_and_hidden_state_are_noticed(function):
    assert "draws random numbers" in notices(one(function))


def test_randomness_is_named_where_it_is_and_every_time():
    noisy = js.Event(lambda t, u, p: u[0], lambda t, u, p: u + np.random.randn())
    with pytest.raises(js.JaxscanWarning, match=r"reset of event 1 .* outside the function"):
        js.scan(flow(lambda t, u, p: -u, events=[noisy]))
    model = one(lambda u, p: p.a * u + rare())
    assert "random" in notices(model)
    with pytest.raises(js.JaxscanWarning, match="draws random numbers"):
        js.trajectory(model)


def test_a_remembered_state_is_refused():
    memory = [0.0]

    def delayed(u, p):
        memory.append(u)
        return u - memory[-2]

    with pytest.raises(js.JaxscanError, match=r"delayed keeps a value .* Make that value a variable"):
        js.scan(one(delayed))


def test_what_only_looks_impure_passes():
    log, cache = [], {}

    def tidy(u, p):
        log.append(u)
        jax.debug.callback(lambda u: None, u)
        if not cache:
            cache["gain"] = np.random.rand()
        seeded = np.random.default_rng(0).normal() + jax.random.normal(jax.random.key(0), (3, 3)).sum()
        return jax.lax.fori_loop(0, 10**9, lambda i, u: cache["gain"] * u, u) + seeded

    model, doubts = one(tidy), []  # Its loop is too long to be run, so only the checks that trace it are made.
    inspection.examine(make({"model": model}), resolve(model, {}), {}, doubts.append)
    assert doubts == []
    look_up = jax.jit(lambda table, u: table[u.astype(int)])
    assert notices(one(lambda u, p: look_up(np.arange(3.0), u))) == ""


def unpacks(t, u, p):
    a, b = p
    return a * u[1], b * u[0]


def fills(zeros):
    def filled(t, u, p):
        du = zeros(u)
        du[0], du[1] = u[1], -u[0]
        return du

    return filled


@pytest.mark.parametrize(
    ("function", "fix"),
    [
        (lambda u, t, p: (u[1], -u[0]), r"take \(u, t, p\), but its arguments are \(t, u, p\)"),
        (lambda z, k, s: (k.a * z[1], -z[0]), r"its arguments are \(t, u, p\)"),
        (lambda t, p, u: (p.a * u[1], -u[0]), r"its arguments are \(t, u, p\)"),
        (lambda t, u, a, b: a * u, r"\(t, u, p\)\. .* p\.a"),
        (unpacks, r"a, b = p\.a, p\.b"),
        (lambda t, u, p: p[1] * u, r"a, b = p\.a, p\.b"),
        (lambda t, u, p: jnp.asarray(p) * u, r"a, b = p\.a, p\.b"),
        (lambda t, u, a: a * u, r"a, b = p\.a, p\.b"),
        (lambda t, u, p: (u.y, -u.x), r"u\[1\], or unpack it: x, y = u"),
        (lambda t, u, p: u["x"] * u, r"u\[0\]"),
        (lambda t, u, p: p.y * u, r"u\[1\]"),
        (lambda t, u, p: b * u, r"Write p\.b"),  # noqa: F821
        (lambda t, u, p: u - u ^ 3, r"x\*\*3"),
        (lambda t, u, p: (0.5 ^ 2) * u, r"x\*\*3"),
        (fills(lambda u: np.zeros(2)), "fills an array .* as a tuple"),
        (fills(jnp.zeros_like), "fills an array .* as a tuple"),
        (fills(np.zeros_like), "as a tuple"),
    ],
)
def test_habits_from_elsewhere_are_refused_with_the_fix(function, fix):
    for tool in js.scan, js.trajectory:
        with pytest.raises(js.JaxscanError, match=fix):
            tool(flow(function))


def test_the_order_of_arguments_holds_for_every_function():
    with pytest.raises(js.JaxscanError, match=r"its arguments are \(u, p\)"):
        js.scan(one(lambda p, u: p.a * u))
    with pytest.raises(js.JaxscanError, match=r"section .* must take the arguments \(u, p\)"):
        js.scan(js.models.lorenz, section=js.Section(lambda t, u, p: u[0]))
    with pytest.raises(js.JaxscanError, match=r"trigger of event 1 .* \(t, u, p\)"):
        js.scan(flow(lambda t, u, p: -u, events=[js.Event(lambda u, t, p: u[0], lambda t, u, p: u)]))


def test_slips_that_jax_would_run_are_noticed():
    def thousand(u, p):
        return u / (10 ^ 3)

    assert "Write 10**3" in notices(one(thousand))
    assert "seems to take (x, t, p)" in notices(flow(lambda x, t, p: jnp.sin(t) - x, state={"x": 1.0}))
    assert notices(flow(lambda _, t, p: 1 - t, state={"temperature": 1.0})) == ""


def test_an_axis_that_nothing_uses_is_noticed():
    model = one(lambda u, p: jnp.array([p.a, p.b])[0] * u)
    assert "never uses b" in notices(model, {"a": [1, 2], "b": [1, 2]})
    assert notices(model, {"a": [1, 2], "x": [1, 2]}) == ""
    assert notices(model, {"b": [1, 2]}, averages={"cost": lambda u, p: p.b * u}) == ""
    assert "never uses b" in notices(one(lambda u, p: jax.lax.lgamma(p.a * u)), {"b": [1, 2]})
    assert "never uses y" in notices(one(lambda u, p: (u[0], u[0]), state={"x": 1, "y": 1}), {"y": [1, 2]})


@pytest.mark.parametrize(
    ("axis", "meant"),
    [
        ((1, 1.4, 50), "np.linspace(1, 1.4, 50)"),
        ((30, 20, 5), "np.linspace(30, 20, 5)"),
        ((1, 1.4, 0.01), "np.arange(1, 1.4, 0.01)"),
        ((1, 1.2, 1.4), None),
        ((1, 2, 3), None),
        ([1, 1.4, 50], None),
    ],
)
def test_a_tuple_that_looks_like_a_range_is_noticed(axis, meant):
    said = notices(js.models.henon_map, {"a": axis})
    assert meant in said if meant else said == ""


circle = one(lambda u, p: u + p.a - jnp.sin(TAU * u) / 7)


def pendulum(t, u, p):
    return u[1], p.a - jnp.sin(u[0]) - u[1]


def pulsed(t, u, p):
    return jnp.where(jnp.abs(t % 365 - 200) < 0.5, -u, u)


def test_a_wrong_circumference_is_noticed():
    assert "repeats after 2 * np.pi" in notices(flow(pendulum, angles={"x": 360}))
    assert "repeats after 2 * np.pi" in notices(flow(pendulum, angles={"x": 6.28}))
    assert "repeats after 1:" in notices(one(circle.function, angles={"x": TAU}))
    assert "when y grows" in notices(flow(pendulum, angles={"x": TAU, "y": TAU}))
    harmonics = one(lambda u, p: u + jnp.sin(p.b * u), angles={"x": TAU})
    assert "at b = 2.5" in notices(harmonics, {"b": [1, 2, 2.5, 3, 4]})
    assert notices(harmonics, {"b": [1, 2, 3]}) == ""


def test_right_circumferences_pass():
    def standard(u, p):
        return u[0] + u[1] + p.a * jnp.sin(u[0]), u[1] + p.a * jnp.sin(u[0])

    assert notices(one(standard, state={"x": 1, "y": 0}, angles={"x": TAU, "y": TAU})) == ""
    assert notices(one(lambda u, p: (2 * u + p.a) % 1, angles={"x": 1})) == ""
    assert notices(flow(pendulum, angles={"x": 6.2832})) == ""


def test_a_wrong_forcing_period_is_named_with_the_right_one():
    def forced(t, u, p):
        return jnp.cos(p.b * t) + jnp.sin(3 * t) - u

    with pytest.raises(js.JaxscanError, match=r"forcing_period, 3\.14159, but after 2 \* np\.pi"):
        js.poincare_section(flow(forced, forcing_period=np.pi))
    assert notices(flow(forced, forcing_period=TAU), {"b": [1, 2, 5]}) == ""
    assert "at b = 2.5" in notices(flow(forced, forcing_period=TAU), {"b": [1, 2, 2.5, 3, 4, 5]})
    for period in 360, 1:
        with pytest.raises(js.JaxscanWarning, match="but after 365"):
            js.scan(flow(pulsed, forcing_period=period))


def hints(model, regime, low, high, axes=None):
    """What is said of a scan whose points all end in this way."""
    posed = problem(model, axes)
    outcomes, shape = Outcomes(posed.sample, posed.system, posed.findings), posed.sample.shape
    values = {"minimum": low, "maximum": high, "final_state": high, "lyapunov": [0], "lyapunov_error": [0]}
    values = {name: np.broadcast_to(np.array(x, float), (*shape, len(x))) for name, x in values.items()}
    outcomes.note(tuple(slice(0, n) for n in shape), values | {"regime": np.full(shape, regime)})
    return " ".join(outcomes.hints())


def test_an_undeclared_angle_is_hinted_at_only_if_it_goes_round():
    with pytest.warns(js.JaxscanWarning, match=r"angles=\{'x': 1\}"):
        assert labels(js.scan(circle, {"a": [0.1, 0.5]}, max_duration=16384)) == ["fixed_point", "undecided"]
    assert "angles={'x': 2 * np.pi}" in hints(flow(pendulum), Regime.CHAOTIC, [-40, -2], [90, 2])
    assert hints(flow(pendulum), Regime.UNDECIDED, [-2, -2], [2, 2]) == ""
    assert hints(flow(pendulum, angles={"x": TAU}), Regime.UNDECIDED, [0, -2], [TAU, 2]) == ""
    assert hints(one(lambda u, p: (u + p.a) % 1), Regime.UNDECIDED, [0], [1]) == ""
    assert hints(one(lambda u, p: u + 1 + jnp.sin(u) / u), Regime.UNDECIDED, [100], [200]) == ""


def test_an_undeclared_phase_is_hinted_at():
    clock = flow(lambda t, u, p: (p.a * jnp.cos(TAU * u[1] / 24) - u[0], 1))
    assert "angles={'y': 24}" in hints(clock, Regime.UNDECIDED, [-1, 500], [1, 900], {"a": [0, 1]})
    alone = flow(lambda t, u, p: 1, state={"y": 0.5})
    assert "depends on y, which runs away" in hints(alone, Regime.UNDECIDED, [500], [900])
    assert "depends on y, which runs away" in hints(alone, Regime.FAILED, [np.nan], [np.nan])
    counted = flow(lambda t, u, p: (u[0] - u[0] ** 3, 1))  # Here y is unread, and so keeps no point from its label.
    assert hints(counted, Regime.UNDECIDED, [1, 500], [1, 900]) == ""


def test_an_undeclared_forcing_is_hinted_at_only_if_points_are_undecided():
    forced, axes = flow(lambda t, u, p: p.a * jnp.cos(t) + jnp.cos(jnp.sqrt(p.b) * t) - u), {"a": [0, 1]}
    assert "repeats after 4.442882938 at a = 0" in hints(forced, Regime.UNDECIDED, [-1, -1], [1, 1], axes)
    assert hints(forced, Regime.CHAOTIC, [-1, -1], [1, 1], axes) == ""
    twice = flow(lambda t, u, p: jnp.cos(t) + jnp.cos(2**0.5 * t) - u)
    assert "If its forcing is periodic" in hints(twice, Regime.UNDECIDED, [-1, -1], [1, 1])


gate = flow(lambda t, u, p: 0.01 * (u + 55) / (1 - jnp.exp(-(u + 55) / 10)) - u - 60, state={"V": -55.0})


def test_a_rate_that_is_undefined_at_the_start_is_not_blamed_on_stiffness():
    with pytest.warns(js.JaxscanWarning, match=r"rate of V is NaN at V = -55, as 0/0 is.*jnp\.where") as caught:
        assert labels(js.scan(gate, {"V": [-56, -55]})) == ["fixed_point", "failed"]
    assert "stiff" not in str(caught[0].message)
    with pytest.warns(js.JaxscanWarning, match="NaN at V = -55"):
        js.trajectory(gate)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda t, u, p: jnp.sin(t) / t - u, "rate of x is NaN at t = 0"),
        (lambda t, u, p: (u[0], u[1] / (p.b - 2)), "rate of y is infinite at b = 2"),
        (lambda t, u, p: jnp.sqrt(u - 0.5), "rate of y has no finite derivative at y = 0.5"),
        (lambda t, u, p: jnp.log(-u), "(x = 1, y = 0.5, a = 1, b = 2), the rate of x is NaN"),
    ],
)
def test_an_undefined_start_is_traced_to_its_cause(function, cause):
    lost, advice = outcomes.undefined(flow(function), np.array([[1, 0.5]]), np.array([[1.0, 2]]))
    assert lost.all()
    assert cause in advice


def test_variables_that_can_change_sign_are_recorded():
    def signed(model):
        posed = problem(model)
        return signs.signed(posed.sample, posed.system, posed.findings)

    assert signed(flow(lambda t, u, p: (u[1], -u[0] - 3 * u[1]))) == ["x", "y"]
    assert signed(flow(lambda t, u, p: (1 - u[0] - u[0] * u[1], u[0] * u[1] - 2 * u[1]))) == []
    assert signed(flow(lambda t, u, p: (u[1], 4 * u[0] - u[0] ** 3 - u[1]))) == ["x", "y"]
    assert signed(flow(lambda t, u, p: (u[1] - u[0], u[0] * (3 - u[0]) - u[1]))) == []  # Adults and their young.
    assert signed(js.models.lotka_volterra_map) == []
    result = js.scan(circle, {"a": [-0.1, 0]})
    assert result.extinct.values.ravel().tolist() == [False, True]
    assert json.loads(result.attrs["traits"])["signed"] == ["x"]


@pytest.mark.parametrize("name", js.models.__all__)
def test_a_built_in_model_raises_no_alarm(name, monkeypatch):
    monkeypatch.setattr(inspection._surveys, "get", lambda *args: None)  # Finding switches is slow, and is no check.
    model = dataclasses.replace(getattr(js.models, name))  # A copy has not been examined yet.
    assert notices(model, {key: [x, 1.1 * x] for key, x in model.params.items()}) == ""
