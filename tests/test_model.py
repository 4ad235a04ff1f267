"""How a model takes arrays and labels. Nothing here compiles."""

import dataclasses
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import jaxscan as js
from jaxscan.model import evaluate, named

STATE = {"x": np.ones((2, 2)), "y": [1, 2, 3], "z": 1.0}
PARAMS = {"A": np.eye(3), "w": [1, 2, 3], "k": 1.0}


def decay(t, u, p):
    """Everything decays."""
    return -u


def make(function=decay, **changes):
    return js.flow(**{"state": STATE, "params": PARAMS} | changes)(function)


values = arrays(float, array_shapes(min_dims=0, max_dims=3, max_side=3), elements=st.floats(-9, 9))


@given(st.dictionaries(st.sampled_from(["a", "B", "μ", "a1"]), values, max_size=4))
def test_arrays_come_back_from_their_entries(params):
    model = make(params=params)
    assert list(model.params.values()) == [x for array in params.values() for x in array.ravel()]
    p, again = named(model, np.array([*model.params.values()])), make(params=dict(model.params))
    for name, array in params.items():
        for found in model.params[name], p[name], again.params[name]:
            assert np.array_equal(found, array)
        for index in np.ndindex(array.shape) if array.ndim else ():
            assert model.params[f"{name}{list(index)}"] == array[index]


def test_entries_are_named_row_by_row():
    assert list(make().state) == ["x[0,0]", "x[0,1]", "x[1,0]", "x[1,1]", "y[0]", "y[1]", "y[2]", "z"]
    assert make(observe="x[1, 0]").observe == make(observe="x[1][0]").observe == "x[1,0]"


@pytest.mark.parametrize("kind", [list, tuple, np.array, jnp.array, lambda x: np.array(x, bool)])
def test_any_kind_of_array_is_taken(kind):
    assert dict(make(params={"w": kind([0, 1])}).params) == {"w[0]": 0.0, "w[1]": 1.0}


def test_a_model_keeps_its_own_copy():
    w = np.zeros(2)
    model = make(params={"w": w})
    w[0] = 1
    assert model.params["w[0]"] == 0
    with pytest.raises(ValueError, match="read-only"):
        model.params["w"][0] = 1


def test_a_changed_copy():
    model = dataclasses.replace(make(), params=make().params | {"w": np.zeros(5), "A[0, 1]": 7})
    assert model.params["w"].tolist() == [0] * 5
    assert model.params["A"][0].tolist() == [1, 7, 0]
    lorenz = dataclasses.replace(js.models.lorenz, params=js.models.lorenz.params | {"rho": 99})
    assert lorenz.params == {"sigma": 10, "rho": 99, "beta": 8 / 3}
    assert lorenz.__doc__ == js.models.lorenz.function.__doc__
    assert pickle.loads(pickle.dumps(model.params))["w"].shape == (5,)


def test_a_large_model_prints_briefly():
    model = make(state={"x": 1}, params={"A": np.eye(50)})
    assert repr(model) == "<flow decay: state {'x': 1.0}, params {'A': array of shape (50, 50)}>"


def test_angles_take_arrays_and_entries():
    model = make(angles={"y[1]": 2, "y": 1, "x": [[3, 4], [5, 6]]})
    assert [model.angles.get(name) for name in model.state] == [3, 4, 5, 6, 1, 2, 1, None]


def test_labels():
    assert make(labels={"A[0, 1]": "$a$", "y": "prey", "decay": "Decay"}).labels == {
        "A[0,1]": "$a$",
        "y": "prey",
        "decay": "Decay",
    }
    assert all(name in getattr(js.models, name).labels for name in js.models.__all__)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"params": {"w": []}}, "is empty"),
        ({"params": {"w": [[1, 2], [3]]}}, "rows of different lengths"),
        ({"params": {"w": [1, np.nan]}}, r"w\[1\].* finite number, not nan"),
        ({"params": {"w": np.ma.masked_equal([1, 2], 2)}}, r"w\[1\].* not nan"),
        ({"params": {"w": [1, 1j]}}, r"w\[1\].* not 1j"),
        ({"params": {"w": [1, "2"]}}, r"w\[1\].* not '2'"),
        ({"params": {"w[1]": 1}}, "only some entries of w"),
        ({"params": {"w[0]": 1, "w[0,0]": 1}}, "only some entries of w"),
        ({"params": {"w": np.ones((1000, 1000))}}, "limit is 16,384.*constant"),
        ({"params": {"y": 1}}, "both a variable and a parameter"),
        ({"observe": "y"}, r"whole array.*y\[0\] to y\[2\]"),
        ({"angles": {"y[3]": 1}}, r"no entry y\[3\]"),
        ({"angles": {"y": [1, 2]}}, r"shape \(3,\)"),
        ({"angles": {"y": 0}}, "greater than 0"),
        ({"labels": {"W": "$w$"}}, "'W' in labels. Did you mean 'w'"),
        ({"labels": {"w": 1}}, "must be some text"),
        ({"labels": ["w"]}, "must be a dict"),
    ],
)
def test_a_bad_declaration_is_refused(changes, cause):
    with pytest.raises(js.JaxscanError, match=cause):
        make(**changes)


@pytest.mark.parametrize(
    ("state", "pieces"),
    [
        (STATE, tuple),
        (STATE, lambda u: (u[:4].reshape(2, 2), u[4:7], u[7])),
        (STATE, lambda u: [u[:4], [*u[4:7]], u[7]]),
        ({"x": np.ones((2, 4))}, lambda u: u.reshape(2, 4)),
        ({"x": np.ones(4), "y": np.ones(4)}, lambda u: u.reshape(2, 4)),
    ],
)
def test_a_model_may_return_a_value_for_each_name(state, pieces):
    model = make(lambda t, u, p: pieces(u), state=state, params=None)
    assert evaluate(model, 0.0, jnp.arange(8.0), jnp.zeros(0)).tolist() == list(range(8))


@pytest.mark.parametrize("pieces", [lambda u: (u[4:7], u[:4], u[7]), lambda u: u.reshape(4, 2)])
def test_other_shapes_are_refused(pieces):
    with pytest.raises(js.JaxscanError, match=r"\(2, 2\) for x, \(3,\) for y"):
        js.scan(make(lambda t, u, p: pieces(u)))
