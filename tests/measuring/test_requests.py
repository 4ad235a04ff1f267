"""Asking for measurements: what is refused, what a store remembers, and where an orbit ends."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_identical

import jaxscan as js
from jaxscan.measure import extremes, kneading, rotation, spikes

LOGISTIC, LORENZ = js.models.logistic_map, js.models.lorenz
SECTION = js.Section(lambda u, p: u[0])


@pytest.mark.parametrize(
    ("model", "measure", "message"),
    [
        (LOGISTIC, lambda: spikes("x"), "measure takes a dict"),
        (LOGISTIC, lambda: {"s": spikes}, "measure takes a dict"),
        (LOGISTIC, lambda: {"s": spikes(0)}, "a variable's name"),
        (LOGISTIC, lambda: {"s": spikes("X")}, "Did you mean 'x'"),
        (LOGISTIC, lambda: {"s": spikes("x", np.nan)}, "threshold must be one finite number"),
        (LOGISTIC, lambda: {"s": spikes("x", lambda p: p.b)}, "threshold of the measurement s .* Unknown parameter"),
        (LOGISTIC, lambda: {"two words": spikes("x")}, "can't be called 'two words'"),
        (LOGISTIC, lambda: {"period": kneading("x")}, "can't be called 'period'"),
        (LOGISTIC, lambda: {"s": spikes("x"), "s_rate": kneading("x")}, "can't be called 's_rate'"),
        (LOGISTIC, lambda: {"k": kneading("x", 54)}, "53 symbols at most"),
        (LOGISTIC, lambda: {"k": kneading("x", 34, borders=[0, 1])}, "33 symbols at most"),
        (LOGISTIC, lambda: {"k": kneading("x", borders=[1, 0])}, "rising order"),
        (LOGISTIC, lambda: {"k": kneading("x", at=SECTION)}, "crosses no section"),
        (js.models.circle_map, lambda: {"s": spikes("theta")}, "rotation instead"),
        (js.models.circle_map, lambda: {"e": extremes("theta")}, "theta is an angle"),
        (LORENZ, lambda: {"k": kneading("x", at="iterates")}, "no forcing_period"),
        (LORENZ, lambda: {"e": extremes(lambda u, p: u)}, "returns 3 values"),
        (LORENZ, lambda: {"w": rotation("x")}, "x is no angle"),
        (LORENZ, lambda: {"w": rotation(lambda u, p: u[0])}, "Give circumference"),
        (LORENZ, lambda: {"w": rotation(lambda u, p: np.arctan2(u[1], u[0]))}, "calls NumPy"),
    ],
)
def test_a_measurement_that_cannot_work_is_refused(model, measure, message):
    with pytest.raises(js.JaxscanError, match=message):
        js.scan(model, measure=measure())


def test_a_store_holds_its_measurements_and_refuses_others(tmp_path):
    def scan(border=0.5, power=2, **more):
        measure = {"k": kneading("x", 53, borders=border), "e": extremes(lambda u, p: u[0] ** power)}
        measure = measure if more else dict(reversed(measure.items()))
        return js.scan(LOGISTIC, {"a": [2.5, 3.2, 3.9, 5]}, measure=measure, **more)

    stored = scan(store=tmp_path / "s.zarr")
    assert_identical(stored, in_memory := scan())
    assert stored.attrs == in_memory.attrs
    assert stored.k.values[0] == 2**53 - 1
    assert_identical(js.scan(LOGISTIC, {"a": stored.a.values}), stored.drop_vars(["k", "e_minimum", "e_maximum"]))
    for change, message in ({"border": 0.4}, r"borders=\[0.5\]"), ({"power": 3}, "edited"):
        with pytest.raises(js.JaxscanError, match=message):
            scan(**change, store=tmp_path / "s.zarr")


def test_a_forced_flow_ends_at_phase_zero_unless_its_length_is_fixed():
    """The orbit tends to x = (cos wt + w sin wt) / (1 + w^2)."""

    @js.flow(state={"x": 0.0}, params={"w": 1.0}, forcing_period=lambda p: 2 * np.pi / p.w)
    def filtered(t, u, p):
        return jnp.cos(p.w * t) - u

    w = np.linspace(0.5, 5, 20)
    np.testing.assert_allclose(js.scan(filtered, {"w": w}).final_state[:, 0], 1 / (1 + w * w), atol=1e-7)
    fixed = js.scan(filtered, {"w": w}, transient=30, duration=7, max_duration=7, early_exit=False)
    np.testing.assert_allclose(fixed.final_state[:, 0], (np.cos(37 * w) + w * np.sin(37 * w)) / (1 + w * w), atol=1e-7)


@pytest.mark.slow
def test_a_kicked_flow_ends_just_before_a_kick_at_phase_zero():
    kick = js.Kick(lambda t, u, p: u + 1)
    model = js.flow(state={"x": 0.0}, params={"T": 1.0}, forcing_period=lambda p: p.T, events=[kick])(
        lambda t, u, p: -u
    )
    periods = np.linspace(0.3, 4, 100)
    np.testing.assert_allclose(js.scan(model, {"T": periods}).final_state[:, 0], 1 / np.expm1(periods), rtol=1e-6)
