import numpy as np
import pytest

import jaxscan as js


@pytest.mark.slow
def test_the_logistic_map_along_a_line():
    """Where the two bands merge, the second iterate is a full map."""
    with pytest.warns(js.JaxscanWarning, match="1 of 5 point.*diverged"):
        found = js.topological_entropy(js.models.logistic_map, {"a": [2.5, 3.5, 3.678573510428, 4, 4.5]}, orbits=256)
    np.testing.assert_allclose(found.entropy, np.log(2) * np.array([0, 0, 0.5, 1, np.nan]), rtol=5e-3)
    assert found.converged.values.tolist() == [True, True, True, True, False]


def test_henon_lies_well_above_its_exponent():
    found = js.topological_entropy(js.models.henon_map)
    assert found.converged
    assert found.entropy == pytest.approx(0.465, abs=0.004)


def test_two_expanding_directions_add_up():
    pair = js.discrete_map(state={"x": 0.3, "y": 0.4})(lambda u, p: 4 * u * (1 - u))
    assert js.topological_entropy(pair, orbits=128).entropy == pytest.approx(2 * np.log(2), rel=0.02)


@pytest.mark.filterwarnings("ignore:The entropy of lorenz has not converged")
@pytest.mark.slow
def test_lorenz_lies_between_its_exponent_and_a_full_shift():
    """It chooses between two wings about once in each 0.75 units of time.

    In about one run in eight, a rare orbit outweighs the rest. Such a run must say that it has not converged.
    """
    found = js.topological_entropy(js.models.lorenz, {"x": [1, 2, 3, 4, 5]}, orbits=256)
    found = found.isel(x=found.converged.values)
    assert found.sizes["x"] >= 3
    assert np.all((0.9056 - found.entropy_error < found.entropy) & (found.entropy < np.log(2) / 0.73))


def test_too_few_orbits_are_not_called_converged():
    with pytest.warns(js.JaxscanWarning, match="not converged.*More orbits"):
        assert not js.topological_entropy(js.models.logistic_map, params={"a": 3.82842}, orbits=32).converged
