"""Work that a scan leaves out, and the answers that must survive that."""

import dataclasses

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_near, labels, problem, reasons

import jaxscan as js
from jaxscan.engines import Rows
from jaxscan.point import rows, solver, tangents
from jaxscan.run import Relay, settle
from jaxscan.run.passes import sifting

LORENZ, SLOW = js.models.lorenz, pytest.mark.slow


def outputs(model, axes=None, **arguments):
    """A scan's rows by name, which include its steps."""
    posed = problem(model, axes, **arguments)
    ((_, found),) = Relay(posed).run([(0, Rows.of(posed.sample.all_rows()))])
    return rows.outputs(posed.system).split(found)


def test_one_exponent_is_the_first_of_all_for_the_same_work():
    one, every = (outputs(LORENZ, {"rho": [10, 28, 350]}, exponents=count) for count in (1, 3))
    for name in rows.STEPS, "regime", "period":
        np.testing.assert_array_equal(one[name], every[name])
    np.testing.assert_array_equal(one["lyapunov"], every["lyapunov"][:, :1])


def lorenz96(size, damping):
    """Without damping and forcing, it conserves volume and energy."""

    @js.flow(state={f"x{i}": 3 + 4 * np.sin(i * i) for i in range(size)}, defaults={"transient": 20, "duration": 300})
    def flow(t, u, p):
        return (jnp.roll(u, -1) - jnp.roll(u, 2)) * jnp.roll(u, 1) + damping * (12 - u)

    return flow


@SLOW
@pytest.mark.filterwarnings("ignore::jaxscan.JaxscanWarning")
@pytest.mark.parametrize(("damping", "coarse"), [(1, True), (0, False)])
def test_a_part_of_the_spectrum_is_enough_for_coarse_steps_if_volume_shrinks(damping, coarse):
    usual, fine = (outputs(lorenz96(7, damping), exponents=1, rtol=rtol) for rtol in (None, 1e-8))
    assert (usual[rows.STEPS] < 0.6 * fine[rows.STEPS]) == coarse
    assert abs(usual["lyapunov"] - fine["lyapunov"]) <= 4 * np.hypot(usual["lyapunov_error"], fine["lyapunov_error"])


def jerk(sign):
    """Sprott's flow x''' = -0.6 x'' - x' - 1.2 x + 2 sgn x (American Journal of Physics 68, 2000)."""
    field = js.flow(state={"x": 0.1, "v": 0.0, "a": 0.0}, defaults={"transient": 200, "duration": 3000})
    return field(lambda t, u, p: (u[1], u[2], 2 * sign(u[0]) - 1.2 * u[0] - u[1] - 0.6 * u[2]))


def test_the_velocity_stands_in_for_a_tangent_only_where_no_jump_can_hide():
    def uses(model):
        return tangents.uses_velocity(sifting(problem(model).passes[0]).system)

    assert [*map(uses, (LORENZ, js.models.leslie_gower_chain, jerk(jnp.sin)))] == [True] * 3
    assert not any(map(uses, (jerk(jnp.tanh), jerk(lambda x: x / jnp.sqrt(x * x)), js.models.duffing, lorenz96(4, 1))))


@SLOW
@pytest.mark.filterwarnings("ignore::jaxscan.JaxscanWarning")
def test_mixed_precision_still_catches_a_hidden_jump():
    result = js.scan(jerk(lambda x: jnp.tanh(1e30 * x)), dtype="mixed", max_duration=3000)
    assert (labels(result), reasons(result)) == ("undecided", "no_zero")


def test_an_escape_that_swings_ever_faster_ends_early():
    """Rössler's attractor is gone at this point, and z grows exponentially, with a frequency of about √z."""
    found = outputs(js.models.rossler, params={"a": 0.38, "c": 14}, max_steps=10**7)
    assert (found["regime"], found[rows.STEPS] < 10**6) == (js.Regime.FAILED, True)


@SLOW
def test_a_slow_rise_to_a_cycle_is_no_escape():
    """The radius grows at the rate 0.001 to 1. The steps would never last for the window, but the cycle ends it."""

    @js.flow(state={"x": 1e-9, "y": 0.0})
    def hopf(t, u, p):
        (x, y), growth = u, 1e-3 * (1 - u @ u)
        return growth * x - 3 * y, growth * y + 3 * x

    result = js.scan(hopf, transient=0, duration=1e8, max_steps=2 * 10**6)
    assert (labels(result), result.cycle_time.item()) == ("periodic", pytest.approx(2 * np.pi / 3))


@pytest.mark.parametrize("name", [name for name in solver.NAMES if name != "Rodas5P"])
def test_a_solver_by_name_is_what_diffrax_says(name):
    named, given = solver.Solver.of(name), solver.Solver.of(getattr(diffrax, name))
    assert dataclasses.astuple(named)[:3] == (given.name, given.order, given.implicit)


def chain(size):
    """Each variable relaxes to the next at the rate k, and the last to 1 at the rate 1. Those are the exponents."""

    @js.flow(state={f"x{i}": 2.0 for i in range(size)}, params={"k": 1e5})
    def flow(t, u, p):
        return jnp.append(p.k * np.arange(1, size) * jnp.diff(u), 1 - u[-1])

    return flow


@SLOW
def test_a_large_model_that_is_stiff_everywhere_gets_no_explicit_pass():
    def solvers(values):
        return [each.system.solver.name for each in settle(problem(chain(10), {"k": values})).passes]

    assert (solvers([1e5, 1e6]), solvers([1, 1e6])) == (["Rodas5P"], ["Dopri8", "Rodas5P"])
    result = js.scan(chain(10))
    assert (labels(result), result.attrs["solver"], result.attrs["stiff_solver"]) == (
        "fixed_point",
        "Dopri8",
        "Rodas5P",
    )
    assert_near(result, [-1, *(-1e5 * np.arange(1, 10))], slack=1e-3 * np.array([1, *(1e5 * np.arange(1, 10))]))


@SLOW
def test_many_delays_give_the_root_of_their_characteristic_equation():
    """For x' = -x + mean x(t - τ) / 2, the largest exponent solves λ = -1 + mean exp(-λ τ) / 2."""
    delays, root = [0.5, 1.0, 1.5, 2.0, 2.5], 0.0
    model = js.flow(state={"x": 0.5}, delays=delays)(lambda t, u, p, past: 1 - u + jnp.mean(past, axis=0) / 2)
    for _ in range(200):
        root += (np.mean(np.exp(-root * np.array(delays))) / 2 - 1 - root) / 3
    assert js.scan(model, exponents=1).lyapunov.item() == pytest.approx(root, rel=1e-4)
