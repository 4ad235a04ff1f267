"""Orbits whose label would rest on numerical error, on one phase of a cycle, or on the wrong view of their forcing."""

import math

import jax.numpy as jnp
import known
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import labels, problem, reasons

import jaxscan as js
from jaxscan.point import Structure

GOLDEN = (5**0.5 - 1) / 2
pytestmark = pytest.mark.slow


@js.flow(state={"x": 0.6, "y": 0.1}, params={"depth": 1.0, "spin": 2**0.5, "centre": 0.0}, forcing_period=2 * np.pi)
def breathing(t, u, p):
    """The angle turns at the rate `spin`. The mean of r² is 0.3, and r falls to about exp(-2 depth) in each period."""
    x, y = u[0] - p.centre, u[1] - p.centre
    growth = 0.3 + p.depth * jnp.sin(t) - x * x - y * y
    return growth * x - p.spin * y, growth * y + p.spin * x


def test_a_cycle_must_return_at_every_phase():
    result = js.scan(breathing, {"spin": [2 / 3, 1 + 2e-3 * GOLDEN, GOLDEN], "depth": [0.5, 7, 7.5]})
    assert result.period[0, 0] == 3
    assert ((result.period[0] == 3) | (result.regime[0] == js.Regime.UNDECIDED)).all()
    assert set(np.ravel(labels(result.isel(spin=[1, 2])))) <= {"quasiperiodic", "undecided"}
    assert labels(result.isel(depth=0)) == ["periodic", "quasiperiodic", "quasiperiodic"]


def test_the_wobble_of_a_burst_is_no_chaos():
    """The angle is free by symmetry, and the other two variables are a flow in the plane."""
    burster = known.FLOWS["burster"].function
    model = js.flow(state={"x": 0.5, "y": 0.0, "slow": -0.5}, params={"k": 0.1})(lambda t, u, p: burster(t, *u, p.k))
    found = labels(js.scan(model, {"k": np.linspace(0.04, 0.3, 23)}))
    assert set(found) <= {"quasiperiodic", "undecided"}
    assert found.count("quasiperiodic") > 18


def test_a_passage_below_rounding_gets_no_label():
    centres = np.array([-3.0, 0.7, 40.0])
    points = {"centre": centres, "x": centres + 0.6, "y": centres}
    result = js.scan(breathing, points=points, params={"depth": 30, "spin": 0})
    assert (labels(result), reasons(result)) == (["undecided"] * 3, ["unresolved"] * 3)
    shallow = js.scan(breathing, points=points, params={"depth": 3, "spin": 0})
    assert labels(shallow) == ["periodic"] * 3


def test_a_forcing_of_no_strength_leaves_a_plain_cycle():
    result = js.scan(breathing, {"spin": [GOLDEN, 2.5], "depth": [0, 0.1]})
    assert labels(result) == [["periodic", "quasiperiodic"], ["periodic", "periodic"]]
    np.testing.assert_allclose(result.cycle_time[:, 0], 2 * np.pi / result.spin, rtol=1e-6)
    np.testing.assert_allclose(result.lyapunov[:, 0], [[0, -0.6]] * 2, atol=1e-5)
    assert result.period.values.tolist() == [[1, 0], [1, 2]]


def test_a_brief_pulse_is_not_taken_for_no_forcing():
    @js.flow(state={"x": 1.0, "y": 0.0}, params={"dose": 0.0}, forcing_period=1.0)
    def dosed(t, u, p):
        growth, pulse = 1 - u @ u, jnp.where(abs(t % 1 - 0.3) < 1e-6, p.dose / 2e-6, 0)
        return growth * u[0] - GOLDEN * u[1] + pulse, growth * u[1] + GOLDEN * u[0]

    result = js.scan(dosed, {"dose": [0, 0.02]})
    assert labels(result) == ["periodic", "quasiperiodic"]
    assert float(result.cycle_time[0]) == pytest.approx(2 * np.pi / GOLDEN, rel=1e-6)


@js.flow(state={"food": 1.0, "larvae": 0.2, "adults": 0.2}, params={"K": 1.0})
def stages(t, u, p):
    food, larvae, adults = u
    eaten = 2 * food * adults / (1 + food)
    return food * (1 - food / p.K) - eaten, eaten - 3 * larvae, 3 * larvae - 0.25 * adults


def test_a_deep_trough_gets_relative_accuracy_by_itself():
    def in_logarithms(t, logs, capacity):
        food, adults = np.exp(logs[[0, 2]])
        born = 2 * np.exp(logs[0] + logs[2] - logs[1]) / (1 + food)
        return 1 - food / capacity - 2 * adults / (1 + food), born - 3, 3 * np.exp(logs[1] - logs[2]) - 0.25

    def peak(t, logs, capacity):
        return in_logarithms(t, logs, capacity)[0]

    peak.direction = -1
    result = js.scan(stages, {"K": [2.0, 12.0, 40.0]})
    assert labels(result) == ["periodic"] * 3
    assert result.minimum[2, 0] < 1e-50
    for capacity, found in zip(result.K.values, result.cycle_time.values, strict=True):
        accuracy = {"method": "DOP853", "rtol": 1e-9, "atol": 1e-9, "max_step": 0.5}
        run = solve_ivp(in_logarithms, (0, 6 * found), np.log([1, 0.2, 0.2]), events=peak, args=(capacity,), **accuracy)
        assert found == pytest.approx(np.diff(run.t_events[0])[-1], rel=1e-4)


def test_a_followed_line_goes_on_through_deep_troughs():
    axes = {"K": [2.0, 12.0, 40.0, 3.0]}
    followed, plain = js.scan(stages, axes, follow="K"), js.scan(stages, axes)
    np.testing.assert_allclose(followed.cycle_time, np.broadcast_to(plain.cycle_time, (2, 4)), rtol=1e-4)


def test_a_heteroclinic_cycle_gets_no_label():
    """It attracts if the contraction at each saddle exceeds the expansion (Guckenheimer and Holmes, 1988)."""

    @js.flow(state={"x": 0.3, "y": 0.5, "z": 0.6}, params={"loss": 2.0, "gain": 0.5})
    def rolls(t, u, p):
        return u * (1 - u**2 - p.loss * jnp.roll(u, 1) ** 2 - p.gain * jnp.roll(u, -1) ** 2)

    result = js.scan(rolls, {"loss": np.linspace(1.7, 4, 8), "gain": [0.5, 0.8]})
    assert set(np.ravel(labels(result))) == {"undecided"}
    assert np.mean(np.ravel(reasons(result)) == "saddles") > 0.7


def moran_ricker(escape):
    @js.discrete_map(state={"N": 0.8, "P": 0.1}, params={"r": 3.3, "a": 1.0})
    def parasitism(u, p):
        hosts, parasitoids = u
        grown = hosts * jnp.exp(p.r * (1 - hosts))
        return grown * jnp.exp(-p.a * parasitoids), hosts * escape(p.a * parasitoids)

    return parasitism


def rate_of_invasion(a):
    """The mean of ln(a N) along the orbit of the host alone."""
    hosts = [0.8]
    for _ in range(50_000):
        hosts.append(hosts[-1] * np.exp(3.3 * (1 - hosts[-1])))
    return np.log(a) + np.mean(np.log(hosts))


def test_a_parasitoid_that_cannot_invade_is_extinct():
    result = js.scan(moran_ricker(lambda x: -jnp.expm1(-x)), {"a": [0.5, 1.0, 1.5]})
    assert labels(result) == ["chaotic"] * 3
    assert result.extinct.values.tolist() == [[False, True]] * 3
    np.testing.assert_allclose(result.lyapunov[:, 1], rate_of_invasion(result.a.values), atol=0.04)


@pytest.mark.parametrize("exponents", [1, 2])
def test_a_parasitoid_that_is_rounded_to_zero_is_not_extinct(exponents):
    a = np.array([4.5, 6, 9])
    assert (rate_of_invasion(a) > 0.1).all()
    result = js.scan(moran_ricker(lambda x: 1 - jnp.exp(-x)), {"a": a}, initial={"P": 1e-20}, exponents=exponents)
    assert (labels(result), reasons(result)) == (["undecided"] * 3, ["vanished"] * 3)
    assert not result.extinct.any()


def test_a_strange_nonchaotic_attractor_is_no_torus():
    """Independent of any exponent, the slope dx/dθ is bounded on a torus, and keeps growing on such an attractor."""

    def steepest(r, count):
        x, phase, slope, slopes = 0.4, 0.3, 0.0, []
        for _ in range(count):
            rate, change = r * (1 + 0.1 * math.cos(math.tau * phase)), -0.1 * r * math.tau * math.sin(math.tau * phase)
            x, slope = rate * x * (1 - x), rate * (1 - 2 * x) * slope + change * x * (1 - x)
            phase = (phase + GOLDEN) % 1
            slopes.append(abs(slope))
        return max(slopes[count // 2 :])

    assert steepest(3.271, 400_000) < 1.1 * steepest(3.271, 20_000)
    assert steepest(3.272, 400_000) > 10 * steepest(3.272, 4_000)

    @js.discrete_map(state={"x": 0.4, "phase": 0.3}, params={"r": 3.0})
    def forced(u, p):
        return p.r * (1 + 0.1 * jnp.cos(2 * np.pi * u[1])) * u[0] * (1 - u[0]), (u[1] + GOLDEN) % 1

    result = js.scan(forced, {"r": [3.0, 3.271, 3.272]})
    assert labels(result) == ["quasiperiodic", "quasiperiodic", "undecided"]
    assert reasons(result)[2] == "strange"


def test_maps_that_start_in_step_are_labelled_only_once_they_have_parted():
    """Each of two logistic maps in step has λ = ln 2 at most, and the exponent across is λ + ln(1 - 2k)."""

    @js.discrete_map(state={"x": 0.3, "y": 0.3}, params={"k": 0.0})
    def pair(u, p):
        image = 3.9 * u * (1 - u)
        return image + p.k * (image[::-1] - image)

    result = js.scan(pair, {"k": [0.19, 0.192, 0.193, 0.25]}, averages={"apart": lambda u, p: (u[0] - u[1]) ** 2})
    hyper = result.regime == js.Regime.HYPERCHAOTIC
    assert hyper[0]
    assert (result.apart[hyper] > 1e-5).all()
    assert (labels(result)[-1], result.apart[-1] < 1e-20) == ("chaotic", True)


def test_an_orbit_in_a_subspace_that_repels_is_not_hyperchaotic():
    """The differences d and e start at zero, and stay there. Without coupling, they have the exponents of the orbit."""

    @js.discrete_map(state={"x": 0.1, "y": 0.1, "d": 0.0, "e": 0.0}, params={"k": 1.0})
    def difference(u, p):
        x, y, d, e = u
        return 1 - 1.4 * x * x + y, 0.3 * x, p.k * (e - 1.4 * d * (2 * x + d)), p.k * 0.3 * d

    result = js.scan(difference, {"k": [0.3, 1]})
    assert (labels(result), reasons(result)) == (["chaotic", "undecided"], ["none", "repelling"])


def test_an_orbit_that_errors_carry_off_its_simplex_fails():
    """With a negative mean payoff the simplex repels. On it, the shares tend to (1/3, 1/3, 1/3)."""

    @js.flow(state={"shares": [0.5, 0.3, 0.2]}, params={"base": 0.0})
    def game(t, u, p):
        payoff = p.base + 2 * jnp.roll(u, 1) - jnp.roll(u, -1)
        return u * (payoff - u @ payoff)

    with pytest.warns(js.JaxscanWarning, match="2 point.*constraint"):
        result = js.scan(game, {"base": [1, -3, -8]})
    assert (labels(result), reasons(result)) == (["fixed_point", "failed", "failed"], ["none", *["constraint"] * 2])
    np.testing.assert_allclose(result.final_state[0], 1 / 3, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*constraint:jaxscan.JaxscanWarning")
@pytest.mark.parametrize(("width", "reason"), [(1, "constraint"), (1.7, "drift")])
def test_a_bead_that_drifts_off_its_wire_gets_no_wrong_label(width, reason):
    """On an ellipse it has one degree of freedom, and so is periodic."""

    @js.flow(state={"vx": 0.0, "x": 0.0, "vy": 0.0, "y": -2.0}, params={"width": 1.0})
    def bead(t, u, p):
        vx, x, vy, y = u
        normal = x / p.width**2
        pull = ((vx / p.width) ** 2 + vy * vy - y) / (normal**2 + y * y)
        return -pull * normal, vx, -pull * y - 1, vy

    result = js.scan(bead, {"vx": np.linspace(0.2, 2.7, 12)}, params={"width": width})
    assert set(labels(result)) <= {"periodic", "undecided", "failed"}
    assert reason in reasons(result)


@pytest.mark.parametrize("shape", ["pulse", "smooth"])
def test_a_rest_waits_for_its_input(shape):
    """A large input takes x from its rest at 0 past the threshold 0.3. Once that has gone, x rests at 1."""

    @js.flow(state={"x": 0.1}, params={"onset": 0.0})
    def memory(t, u, p):
        late = t - p.onset
        dose = jnp.where((late > 0) & (late < 20), 1.0, 0.0) if shape == "pulse" else jnp.exp(-((late / 5) ** 2))
        return u * (u - 0.3) * (1 - u) + dose

    result = js.scan(memory, {"onset": [50, 3e5, 1e12]})
    assert (labels(result), reasons(result)[2]) == (["fixed_point", "fixed_point", "undecided"], "late_input")
    np.testing.assert_allclose(result.final_state[:2], 1, rtol=1e-5)


def structure(function, state, **arguments):
    return problem(js.flow(state=state)(function), **arguments).passes[0].system.structure


def test_the_structure_of_some_equations():
    assert problem(js.models.lorenz).passes[0].system.structure == Structure(gentle=True)
    assert problem(stages).passes[0].system.structure == Structure(keep_sign=(0, 1, 2), gentle=True)

    def epidemic(t, u, p):
        return 0.1 - 0.1 * u[0] - 5 * u[0] * u[2], 5 * u[0] * u[2] - u[1], u[1] - u[2], u[2]

    assert structure(epidemic, {"S": 0.9, "E": 0, "I": 0.1, "cases": 0}) == Structure(
        (1, 2, 3), gentle=True, unread=(3,)
    )

    def top(t, u, p):
        return jnp.cross(u, u * jnp.array([1, 2, 3]))

    assert structure(top, {"spin": [0.3, -0.2, 0.9]}).undeclared == ((2, (0, 1, 2)),)
