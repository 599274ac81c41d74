import jax
import numpy as np
import pytest
import scipy.stats

from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import accurate_sum

pytestmark = pytest.mark.inner


@pytest.mark.parametrize("scale", [1e-20, 0.1, 1e20, 0])
def test_float32_sums_of_millions_of_like_terms_lose_nothing(scale):
    values = np.full(3_000_000, scale, np.float32)
    total = jax.jit(accurate_sum)(values)
    assert total.dtype == np.float32
    assert float(total) == pytest.approx(values.sum(dtype=float), rel=2e-7, abs=0)


def test_hashed_numbers_are_uniform_and_unrelated_between_keys():
    key = jax.random.key(0)
    keys = [key, jax.random.key(1), random.fold_in(key, 0), random.fold_in(key, 1), random.fold_in(key, 0, 1)]
    draws = np.stack([random.unit_uniform(k, (20_000,)) for k in keys])
    assert 0 < draws.min() < draws.max() < 1
    assert min(scipy.stats.kstest(row, "uniform").pvalue for row in draws) > 1e-3
    streams = np.vstack([draws[:, 1:], draws[:, :-1]])
    assert np.abs(np.corrcoef(streams) - np.eye(len(streams))).max() < 0.03
