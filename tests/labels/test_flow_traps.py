"""Flows on which a tool can be confidently wrong, crash or hang."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_near, labels, plain

import jaxscan as js


@js.flow(state={"x": 1.0, "y": 1.0, "z": 1.0}, params={"rho": 28, "speed": 1, "unit": 1, "unit_z": 1})
def lorenz(t, u, p):
    units = jnp.array([p.unit, p.unit, p.unit * p.unit_z])
    x, y, z = u / units
    return p.speed * units * jnp.array([10 * (y - x), x * (p.rho - z) - y, x * y - 8 / 3 * z])


@js.flow(state={"x": 1.0}, params={"r": 0, "linear": 0, "square": 0, "cube": 0})
def cubic(t, u, p):
    return p.r + u * (p.linear + u * (p.square + u * p.cube))


@js.flow(state={"x": 2.0, "v": 0.0}, params={"mu": 1000})
def van_der_pol(t, u, p):
    x, v = u
    return v, p.mu * (1 - x**2) * v - x


def test_a_state_that_never_moves_has_its_exponent(engine):
    result = js.scan(cubic, params={"linear": -50}, initial={"x": 0}, engine=engine)
    assert labels(result) == "fixed_point"
    assert result.lyapunov.item() == pytest.approx(-50, rel=1e-6)


def test_the_first_tangent_starts_in_no_invariant_subspace(engine):
    model = js.flow(state={"x": 1.0, "y": 1.0, "z": 1.0})(lambda t, u, p: -jnp.array([2, 3, 1]) * u)
    result = js.scan(model, {"z": [1, 0]}, exponents=1, engine=engine)
    assert labels(result) == ["fixed_point"] * 2
    np.testing.assert_allclose(result.lyapunov, [[-1], [-1]], rtol=1e-3)
    assert result.extinct.all()


def test_sections(engine):
    section = js.Section(lambda u, p: u[2] - 27, direction=-1)
    rest = js.scan(js.models.lorenz, params={"rho": 10}, section=section, max_steps=5000, engine=engine)
    assert labels(rest) == "fixed_point"
    np.testing.assert_allclose(rest.lyapunov, [-0.5955, -0.5955, -12.4757], rtol=1e-3)


@pytest.mark.slow
def test_a_section_s_direction():
    def periods(direction):
        section = js.Section(lambda u, p: u[0], direction)
        return js.scan(js.models.rossler, {"c": [2.5, 3.5, 4]}, section=section).period.values.tolist()

    assert periods(1) == [1, 2, 4]
    assert periods(0) == [2, 4, 8]


@pytest.mark.parametrize(
    "change", [{"speed": 1e3}, {"speed": 1e-3}, {"unit": 1e-6}, {"unit": 1e6}, {"unit_z": 1e-6}], ids=str
)
def test_labels_depend_on_neither_time_scale_nor_units(change, engine):
    unit, speed = change.get("unit", 1), change.get("speed", 1)
    start = {"x": unit, "y": unit, "z": unit * change.get("unit_z", 1)}
    result = js.scan(lorenz, {"rho": [0.5, 10, 28, 160]}, params=change, initial=start, engine=engine)
    assert labels(result) == ["fixed_point", "fixed_point", "chaotic", "periodic"]
    assert result.extinct.all("component").values.tolist() == [True, False, False, False]
    np.testing.assert_allclose(result.lyapunov[1] / speed, [-0.5955, -0.5955, -12.4757], rtol=1e-3)
    assert_near(result.sel(rho=28), np.array([0.9056, 0, -14.5723]) * speed)
    assert float(result.cycle_time[3]) * speed == pytest.approx(1.1530, rel=1e-3)


def test_a_start_on_an_unstable_point(engine):
    short = {"transient": 20, "duration": 200, "max_duration": 600}
    assert labels(js.scan(lorenz, initial=dict.fromkeys("xyz", 0), **short, engine=engine)) == "undecided"
    eye = js.scan(lorenz, initial={"x": 72**0.5, "y": 72**0.5, "z": 27}, engine=engine)
    assert labels(eye) == "chaotic"
    assert_near(eye, [0.9056])


def test_transient_chaos_ends_on_the_fixed_point():
    result = js.scan(
        js.models.lorenz, {"x": np.linspace(0.5, 3, 40)}, params={"rho": 21}, initial={"z": 17}, transient=0
    )
    assert set(labels(result)) == {"fixed_point"}
    eigenvalues = np.roots([1, 10 + 8 / 3 + 1, 8 / 3 * (10 + 21), 2 * 10 * 8 / 3 * 20])
    np.testing.assert_allclose(result.lyapunov, np.tile(np.sort(eigenvalues.real)[::-1], (40, 1)), rtol=1e-3)


def test_forced_response(engine):
    model = js.flow(state={"x": 1.0}, params={"gain": 1}, forcing_period=2 * np.pi)(
        lambda t, u, p: -u + p.gain * jnp.cos(t)
    )
    result = js.scan(model, {"gain": [1, 0]}, engine=engine)
    assert (labels(result), result.period.values.tolist()) == (["periodic", "fixed_point"], [1, 0])
    np.testing.assert_allclose(result.lyapunov, -1, rtol=1e-6)
    np.testing.assert_allclose([result.cycle_time[0], result.maximum[0, 0]], [2 * np.pi, 0.5**0.5], rtol=1e-3)


def test_forcing_that_has_no_period_is_never_a_fixed_point():
    model = js.flow(state={"x": 1.0})(lambda t, u, p: -u + jnp.cos(t) + jnp.cos(2**0.5 * t))
    with pytest.warns(js.JaxscanWarning, match="forcing_period"):
        assert labels(js.scan(model)) == "undecided"


def test_a_forced_oscillator_locks_or_makes_a_torus():
    @js.flow(state={"x": 1.0, "v": 0.0}, params={"omega": 1}, forcing_period=lambda p: 2 * jnp.pi / p.omega)
    def forced(t, u, p):
        return u[1], 0.2 * (1 - u[0] ** 2) * u[1] - u[0] + 0.2 * jnp.cos(p.omega * t)

    assert labels(js.scan(forced, {"omega": [1, -1, 2**0.5]})) == ["periodic", "periodic", "quasiperiodic"]


def test_rotation(engine):
    model = js.flow(state={"theta": 0.0}, params={"r": 2}, angles={"theta": 2 * np.pi})(
        lambda t, u, p: p.r - jnp.sin(u)
    )
    result = js.scan(model, {"r": [2, -2, 0.5]}, engine=engine)
    assert (labels(result), result.period.values.tolist()) == (["periodic", "periodic", "fixed_point"], [1, 1, 0])
    np.testing.assert_allclose(result.cycle_time[:2], 2 * np.pi / 3**0.5, rtol=1e-6)
    assert result.final_state[2].item() == pytest.approx(np.pi / 6, rel=1e-5)


@pytest.mark.slow
def test_two_phases_lock_or_make_a_torus():
    @js.flow(state={"a": 0.0, "b": 1.0}, params={"k": 0}, angles={"a": 2 * np.pi, "b": 2 * np.pi})
    def phases(t, u, p):
        return 1 + p.k * jnp.sin(u[1] - u[0]), 2**0.5 + p.k * jnp.sin(u[0] - u[1])

    assert labels(js.scan(phases, {"k": [0, 0.1, 0.3]})) == ["quasiperiodic", "quasiperiodic", "periodic"]


def test_blow_up_is_prompt_and_harms_no_neighbour(engine):
    r = np.round(np.linspace(-1, 1, 21), 1)
    result = js.scan(cubic, {"square": r}, transient=20, duration=100, max_steps=2000, engine=engine)
    assert np.array_equal(np.array(labels(result)) == "diverged", r >= 0.1)
    alone = js.scan(cubic, params={"square": -0.5}, transient=20, duration=100, max_steps=2000, engine=engine)
    assert alone.lyapunov == result.lyapunov.sel(square=-0.5)
    assert not {"chaotic", "periodic", "quasiperiodic", "failed"} & set(labels(result))


@pytest.mark.filterwarnings("ignore::jaxscan.JaxscanWarning")
@pytest.mark.parametrize("positive", [False, True])
def test_a_field_that_stops_being_smooth_ends_promptly(positive, engine):
    model = js.flow(state={"x": 1.0}, positive=positive)(lambda t, u, p: -jnp.sqrt(u))
    # The budget is out of reach, so the scan returns only if the point ends by itself.
    assert labels(js.scan(model, max_steps=10**12, engine=engine)) in ("fixed_point", "failed")


def test_bistability(engine):
    r, shape = np.linspace(-1, 1, 41), {"linear": 1, "cube": -1}
    result = js.scan(cubic, {"r": r}, params=shape, initial=[{"x": 2}, {"x": -2}], engine=engine)
    assert result.regime.dims == ("r", "start")
    assert np.array_equal(result.attractors, np.where(np.abs(r) < 0.385, 2, 1))


def test_basins():
    x = np.linspace(-2, 2, 600)
    result = js.scan(cubic, {"x": x, "r": [0, 1]}, params={"linear": 1, "cube": -1})
    assert np.array_equal(result.attractor.sel(r=0), x > 0)
    assert (result.attractor.sel(r=1) == 0).all()


@pytest.mark.parametrize("times", [{}, {"transient": 2000, "duration": 10000}], ids=["automatic", "given"])
@pytest.mark.slow
def test_stiff_flow_with_an_explicit_solver(times):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = js.scan(van_der_pol, solver="Dopri8", **times)
    if labels(result) == "failed":
        assert "Kvaerno5" in str(caught[-1].message)
    else:
        assert float(result.cycle_time) == pytest.approx(1614.4, rel=1e-3)


def test_near_a_hopf_point_a_spiral_is_neither_cycle_nor_torus():
    @js.flow(state={"x": 0.5, "y": 0.0}, params={"mu": 0})
    def hopf(t, u, p):
        growth = p.mu - u[0] ** 2 - u[1] ** 2
        return growth * u[0] - u[1], growth * u[1] + u[0]

    mu = np.concatenate([-np.logspace(-1, -7, 13), [0], np.logspace(-7, -1, 13)])
    found = np.array(labels(js.scan(hopf, {"mu": mu})))
    assert set(found[mu <= 0]) <= {"fixed_point", "undecided"}
    assert set(found[mu > 0]) <= {"periodic", "undecided"}
    assert "undecided" not in found[np.abs(mu) > 9e-4]


@pytest.mark.slow
def test_conserved_quantities():
    centre = js.flow(state={"x": 2.0, "y": 1.0}, positive=True)(lambda t, u, p: u * jnp.array([1 - u[1], u[0] - 1]))
    result = js.scan(centre, {"x": [1.01, 2, 5]})
    assert labels(result) == ["periodic"] * 3
    np.testing.assert_allclose(result.average, 1, rtol=1e-3)
    assert float(result.cycle_time[0]) == pytest.approx(2 * np.pi, rel=1e-3)

    @js.flow(state={"S": 0.99, "I": 0.01, "R": 0.0})
    def epidemic(t, u, p):
        return -2 * u[0] * u[1], 2 * u[0] * u[1] - u[1], u[1]

    result = js.scan(epidemic)
    assert (labels(result), result.extinct.values.tolist()) == ("fixed_point", [False, True, False])


@pytest.mark.slow
def test_hyperchaos_in_a_flow():
    @js.flow(state={"x": -10.0, "y": -6.0, "z": 0.0, "w": 10.0})
    def rossler_1979(t, u, p):
        x, y, z, w = u
        return -y - z, x + 0.25 * y + w, 3 + x * z, -0.5 * z + 0.05 * w

    assert labels(js.scan(rossler_1979, transient=200, duration=4000)) == "hyperchaotic"
    assert labels(js.scan(rossler_1979, transient=200, duration=4000, exponents=1)) == "chaotic"


@pytest.mark.parametrize("decades", [60, 600])
def test_a_population_comes_back_from_any_trough(decades, engine):
    rate = decades * np.log(10) / 2
    model = js.flow(state={"x": 1.0}, params={"rate": 1}, positive=True, forcing_period=2 * np.pi)(
        lambda t, u, p: -p.rate * jnp.sin(t) * u
    )
    result = js.scan(
        model, params={"rate": rate}, transient=0, duration=4 * np.pi, max_duration=4 * np.pi, atol=1e-3, engine=engine
    )
    assert result.final_state.item() == pytest.approx(1, rel=1e-4)
    assert result.minimum.item() == pytest.approx(10.0**-decades, rel=1e-2)
    assert not result.extinct.item()


def test_a_tiny_equilibrium_is_not_extinction():
    model = js.flow(state={"x": 1.0}, params={"inflow": 0}, positive=True)(lambda t, u, p: p.inflow - u)
    result = js.scan(model, {"inflow": [0, 1e-40]}, transient=0)
    assert (labels(result), result.extinct[:, 0].values.tolist()) == (["fixed_point"] * 2, [True, False])
    np.testing.assert_allclose(result.lyapunov, -1, rtol=1e-6)


def test_a_decline_that_levels_off_far_below_the_start_is_not_extinction():
    model = js.flow(state={"x": 1.0}, params={"K": 1.0}, positive=True)(lambda t, u, p: u * (p.K - u) / (p.K + u))
    result = js.scan(model, {"K": [1e-10, 1e-14, 1e-20]})
    assert not result.extinct.any()
    np.testing.assert_allclose(result.final_state[:, 0], result.K, rtol=1e-5)


def test_an_extinct_observed_variable_hands_over_to_one_that_oscillates():
    model = plain(js.models.hastings_powell, positive=True, observe="z")
    result = js.scan(model, params={"d2": 0.2})
    assert (labels(result), result.period, result.extinct.values.tolist()) == ("periodic", 1, [False, False, True])
    absent = js.scan(model, initial={"z": 0})
    assert (labels(absent), absent.period, absent.maximum[2]) == ("periodic", 1, 0)
    assert float(absent.cycle_time) == pytest.approx(float(result.cycle_time), rel=1e-5)


def test_a_kinked_field():
    @js.flow(state={"x": 0.7, "y": 0.0, "z": 0.0}, params={"alpha": 15.6})
    def chua(t, u, p):
        x, y, z = u
        diode = -5 / 7 * x - 3 / 14 * (jnp.abs(x + 1) - jnp.abs(x - 1))
        return p.alpha * (y - x - diode), x - y + z, -28 * y

    assert labels(js.scan(chua, {"alpha": [10, 12.5, 15.6]})) == ["fixed_point", "periodic", "chaotic"]


def test_ranges_and_averages_of_a_fixed_run(engine):
    fixed = {"transient": 0, "duration": 5, "max_duration": 5, "early_exit": False}
    result = js.scan(cubic, params={"linear": -1}, **fixed, averages={"power": lambda u, p: u[0] ** 2}, engine=engine)
    found = [result[name].item() for name in ("maximum", "minimum", "final_state", "average", "power")]
    np.testing.assert_allclose(found, [1, np.exp(-5), np.exp(-5), (1 - np.exp(-5)) / 5, (1 - np.exp(-10)) / 10], 1e-3)


def test_a_barely_stable_cycle_keeps_its_zero_exponent():
    @js.flow(state={"x": 1.0, "y": 0.0}, params={"mu": 0})
    def sheared(t, u, p):
        excess = u[0] ** 2 + u[1] ** 2 - 1
        return -p.mu * excess * u[0] - (1 + excess) * u[1], -p.mu * excess * u[1] + (1 + excess) * u[0]

    mu = np.logspace(-4.5, -1, 30)
    result = js.scan(sheared, {"mu": mu}, transient=0)
    assert set(labels(result)) == {"periodic"}
    assert_near(result.isel(mu=-1), [0, -0.2])
    assert (abs(result.lyapunov - np.column_stack([0 * mu, -2 * mu])) < 5 * result.lyapunov_error + 1e-6).all()


def test_a_cycle_whose_two_populations_both_underflow():
    @js.flow(state={"x": 1.0, "y": 1.0}, params={"K": 3}, positive=True)
    def enriched(t, u, p):
        x, y = u
        return x * (1 - x / p.K - y / (1 + x)), y * (x / (1 + x) - 0.3)

    result = js.scan(enriched, {"K": [30, 300]})
    assert labels(result) == ["periodic"] * 2
    assert result.minimum[1, 0] == 0
    assert not result.extinct.any()
    np.testing.assert_allclose(result.lyapunov[:, 0], 0, atol=1e-5)


def test_extinction_like_a_power_of_time():
    """The top predator obeys z' = z² (c0 - 1 / (y + 20)), and y stays far below the 47 that c0 = 0.015 would need."""
    assert js.scan(js.models.leslie_gower_chain, params={"c0": 0.015}).extinct.values.tolist() == [False, False, True]
    crowded = js.scan(cubic, {"linear": [0, 1e-7]}, params={"square": -1}, transient=100, duration=1000)
    assert crowded.extinct[:, 0].values.tolist() == [True, False]


@pytest.mark.slow
def test_phases_that_go_round_do_not_hide_chaos():
    """Four Kuramoto oscillators are chaotic just below locking (Popovych, Maistrenko and Tass, 2005)."""

    @js.flow(state={"theta": np.linspace(0.3, 2, 4)}, params={"K": 1.0}, angles={"theta": 2 * np.pi})
    def kuramoto(t, u, p):
        return np.linspace(-1, 1, 4) + p.K / 4 * jnp.sum(jnp.sin(u[None] - u[:, None]), axis=1)

    assert (js.scan(kuramoto, {"K": np.linspace(1.0, 1.2, 5)}).regime == js.Regime.CHAOTIC).all()
