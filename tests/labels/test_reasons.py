"""Each point without a label says why, and the summary names the change that helps."""

import jax.numpy as jnp
import pytest
from support import labels, reasons

import jaxscan as js
from jaxscan.regime import ADVICE, Reason
from jaxscan.results import summary

LOGISTIC = js.models.logistic_map
pytestmark = pytest.mark.filterwarnings("ignore::jaxscan.JaxscanWarning")


def turn(u, p):
    return u + 0.6180339887 - 0.05 * jnp.sin(2 * jnp.pi * u)


def driven(t, u, p):
    return jnp.cos(jnp.abs(t)) - u  # This hides the period.


def case(model, **arguments):
    return {"model": model, **arguments}


@pytest.mark.parametrize(
    ("reason", "advice", "call", "change"),
    [
        (
            "unsettled",
            "max_duration",
            case(LOGISTIC, params={"a": 2.9999}, max_duration=17000),
            {"max_duration": 10**6},
        ),
        ("weak_chaos", "max_duration", case(LOGISTIC, params={"a": 3.57}, max_duration=1000), {"max_duration": 10**5}),
        ("long_cycle", "max_period", case(LOGISTIC, params={"a": 3.566}, max_period=8), {"max_period": 16}),
        ("repelling", "initial", case(LOGISTIC, initial={"x": 0}), {"initial": {"x": 0.1}}),
        (
            "growing",
            "angles",
            case(js.discrete_map(state={"x": 0.1})(turn)),
            case(js.discrete_map(state={"x": 0.1}, angles={"x": 1})(turn)),
        ),
        (
            "unknown_forcing",
            "forcing_period",
            case(js.flow(state={"x": 0.1})(driven), duration=100),
            case(js.flow(state={"x": 0.1}, forcing_period=2 * jnp.pi)(driven)),
        ),
        ("max_steps", "max_steps", case(js.models.lorenz, max_steps=1000), {"max_steps": 10**6}),
    ],
)
@pytest.mark.slow
def test_the_advice_helps(reason, advice, call, change):
    result = js.scan(**call)
    assert reasons(result) == reason
    assert summary.shares(result)[-1].startswith(f"1 {reason}:")
    assert advice in summary.shares(result)[-1]
    mended = js.scan(**call | change)
    assert reasons(mended) == "none"
    assert labels(mended) not in ("undecided", "failed")


def test_every_reason_has_advice():
    assert set(ADVICE) == set(Reason) - {Reason.NONE}
