import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxscan as js


@settings(max_examples=5)
@given(a=st.floats(0.2, 1.4))
def test_henons_larger_eigenvalue(a):
    orbit = js.dynamic_lyapunov_indicator(js.models.henon_map, params={"a": a}, duration=50)
    x = orbit.state.sel(component="x")
    assert orbit.sizes["time"] == 51
    np.testing.assert_allclose(orbit.indicator, abs(a * x) + np.sqrt((a * x) ** 2 + 0.3))


def test_a_lost_orbit_has_no_indicator():
    with pytest.warns(js.JaxscanWarning, match="diverges"):
        assert js.dynamic_lyapunov_indicator(js.models.henon_map, params={"a": 3}).indicator.size == 0


def test_a_flow_is_refused():
    with pytest.raises(js.JaxscanError, match="is a flow"):
        js.dynamic_lyapunov_indicator(js.models.lorenz)
