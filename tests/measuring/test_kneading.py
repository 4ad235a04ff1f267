"""Kneading sequences against published bifurcations, and against orbits that are followed without jaxscan."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import labels

import jaxscan as js
from jaxscan.measure import kneading

SLOW = pytest.mark.slow
SEPARATRIX = {"x": 1e-8, "y": 1e-8, "z": 0.0}
BRIEF = {"transient": 0, "duration": 1, "max_duration": 1}


def words(values, symbols, base=2):
    return [np.base_repr(value, base).zfill(symbols) for value in np.ravel(values).astype(np.int64)]


@pytest.mark.parametrize("times", [{}, BRIEF])
def test_the_separatrix_of_the_lorenz_system_has_its_published_symbols(engine, times):
    """The first homoclinic orbit is at rho = 13.9265574. A label that comes early doesn't cut the sequence short."""
    axes, measure = {"rho": [0.5, 1.2, 13.92655, 13.92656, 28]}, {"k": kneading("x", symbols=28)}
    found = js.scan(js.models.lorenz, axes, initial=SEPARATRIX, measure=measure, engine=engine, **times)
    assert words(found.k, 28) == ["1" * 28] * 3 + ["1" + "0" * 27, "1" + "0" * 25 + "11"]
    assert found.k.dtype == np.int64


def test_symbols_are_never_taken_with_coarse_steps():
    """Naming the default tolerance is what turns those off."""
    scan = {
        "axes": {"rho": np.linspace(40, 90, 24)},
        "initial": SEPARATRIX,
        "measure": {"k": kneading("x", symbols=28)},
    }
    default, named = (
        js.scan(js.models.lorenz, **scan, rtol=rtol, duration=50, max_duration=50) for rtol in (None, 1e-8)
    )
    np.testing.assert_array_equal(default.k, named.k)


def test_the_spirals_of_the_lorenz_system_meet_at_its_t_point():
    """There the separatrix falls into the other focus, so only near it does the orbit still circle that one so late."""
    axes = {"rho": np.linspace(30.7, 31, 31), "sigma": np.linspace(10, 10.3, 31)}
    late = js.scan(js.models.lorenz, axes, initial=SEPARATRIX, measure={"k": kneading("x", skip=50)}, **BRIEF).k
    places = late.where(late == 0).to_dataframe().dropna().index.tolist()
    assert places
    np.testing.assert_allclose(places, [(30.868, 10.167)] * len(places), atol=0.01)


@SLOW
def test_other_partitions_agree_with_scipy():
    def field(t, u, rho):
        return 10 * (u[1] - u[0]), u[0] * (rho - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]

    def top(t, u, rho):
        return field(t, u, rho)[2]

    def level(t, u, rho):
        return u[2] - rho

    top.direction, level.direction = -1, 0
    measure = {
        "tops": kneading("z", 8, at="maxima", borders=[lambda p: 1.3 * p.rho, lambda p: 1.45 * p.rho], skip=1),
        "cuts": kneading(lambda u, p: u[0] - u[1], 16, at=js.Section(lambda u, p: u[2] - p.rho, 0)),
    }
    rhos = np.linspace(35, 90, 6)
    found = js.scan(js.models.lorenz, {"rho": rhos}, measure=measure, **BRIEF)
    for rho, tops, cuts in zip(rhos, words(found.tops, 8, 3), words(found.cuts, 16), strict=True):
        ran = solve_ivp(field, (0, 12), [1, 1, 1], "DOP853", events=[top, level], args=[rho], rtol=1e-11, atol=1e-11)
        assert list(map(int, tops)) == np.digitize(ran.y_events[0][1:9, 2], [1.3 * rho, 1.45 * rho]).tolist()
        assert list(map(int, cuts)) == (ran.y_events[1][:16, 0] > ran.y_events[1][:16, 1]).tolist()


def test_a_map_gives_the_itinerary_of_its_critical_point_and_the_words_of_its_cycles():
    """The windows of the periods 3, 4 and 5 have the words of Metropolis, Stein and Stein (1973)."""
    a = np.append([3.83, 3.9602, 3.7385, 3.9056], np.random.default_rng(0).uniform(2, 4.01, 200))
    measure = {"k": kneading("x", 20, borders=0.5), "word": kneading("x", 5, borders=0.5, skip=5000, search=50)}
    found = js.scan(js.models.logistic_map, {"a": [*a, 4.5]}, initial={"x": 0.5}, measure=measure)
    x, expected = 0.5, np.zeros(len(a), int)
    with np.errstate(over="ignore"):
        for _ in range(20):
            x = a * x * (1 - x)
            expected = 2 * expected + (x > 0.5)
    bounded = a <= 4
    np.testing.assert_array_equal(found.k[:-1][bounded], expected[bounded])
    assert [word[:n] for word, n in zip(words(found.word[:4], 5), (2, 3, 4, 4), strict=True)] == [
        "10",
        "100",
        "1011",
        "1001",
    ]
    assert (labels(found)[-1], found.word.values[-1]) == ("diverged", -1)


@SLOW
def test_a_forced_flow_has_a_symbol_in_each_period_and_a_cycle_without_any_gets_none():
    """The state follows sin(t / 3 + 0.5), so its sign at the times 2 pi n repeats as 1, 0, 1."""

    @js.flow(state={"x": np.sin(0.5), "y": np.cos(0.5)}, forcing_period=2 * np.pi)
    def turning(t, u, p):
        return (1 - u @ u) * u + jnp.stack([u[1], -u[0]]) / 3

    never = js.Section(lambda u, p: u[0] - 2)
    found = js.scan(turning, measure={"k": kneading("x", 9, at="iterates"), "none": kneading("x", at=never)})
    assert (words(found.k, 9), found.none.item()) == (["101" * 3], -1)
