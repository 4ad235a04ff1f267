"""A lane computes the points of a chain in order, and each hands something to the next."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import Countdown

from jaxscan import engines
from jaxscan.engines import kernel, simd, xla
from jaxscan.engines.kernel import queue


class Summing(Countdown):
    """It reports the sum of its rounds and its last input, which is the next point's last input."""

    link = 0, 2, 1

    def finish(self, state):
        return jnp.stack([state[1] + state[0][2], state[0][1]])


@functools.cache
def compiled(name):
    if name == "opencl":
        return kernel.Kernel(Summing(), name, kernel.find(name), threads=3)
    return simd.Simd(Summing()) if name == "simd" else xla.Xla(Summing()).fit()


@pytest.mark.parametrize("name", ["simd", "xla", pytest.param("opencl", marks=pytest.mark.opencl)])
@settings(max_examples=15)
@given(st.lists(st.tuples(st.integers(1, 20), st.sampled_from([1, 2, 7, 30])), max_size=5))
def test_every_chain_is_summed_in_order(name, shapes):
    random, batches = np.random.default_rng(0), []
    for chains, length in shapes:
        rows = random.integers(1, 9, (chains * length, 3)).astype(float)
        batches.append(engines.Rows.of(rows)._replace(chain=length))
    with pytest.MonkeyPatch.context() as patch:  # A card's ring is made so short that it wraps around.
        patch.setattr(queue, "_LEAST_ROWS", 32)
        patch.setattr(queue, "QUEUE_DEPTH", 1)
        results = dict(engines.run(compiled(name), enumerate(batches)))
    assert len(results) == len(batches)
    for i, batch in enumerate(batches):
        rounds, tag, first = batch.whole().T.reshape(3, -1, batch.chain)
        np.testing.assert_array_equal(results[i].T, [(first[:, :1] + rounds.cumsum(axis=1)).ravel(), tag.ravel()])
