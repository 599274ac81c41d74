import collections

import jax
import numpy as np
import pytest
from jax import lax

from jaxsdp.streaming import Covariance, FrequentIndices, Oja

# Most tests share these sizes, and so their compiled code.
N, RANK, COUNT = 200, 3, 4000


def gaussian(rng, shape, dtype):
    imaginary = 1j * rng.normal(size=shape) if np.issubdtype(dtype, np.complexfloating) else 0
    return rng.normal(size=shape) + imaginary


def stream(leading, rest, dtype):
    """Samples whose covariance has these leading eigenvalues, and all others equal to `rest`."""
    rng = np.random.default_rng(0)
    axes, _ = np.linalg.qr(gaussian(rng, (N, N), dtype))
    spreads = np.sqrt(np.concatenate([leading, np.full(N - len(leading), rest)]))
    return ((gaussian(rng, (COUNT, N), dtype) * spreads) @ axes.T).astype(dtype), axes[:, : len(leading)]


def covariance_of(samples):
    samples = samples.astype(np.result_type(samples, np.float64))
    return samples.T @ samples.conj() / len(samples)


def missed(basis, axes):
    """The sum of the squared sines of the angles between the axes and the span of the basis."""
    basis = np.asarray(basis)
    return np.linalg.norm(axes - basis @ (basis.conj().T @ axes)) ** 2


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_covariance_reports_its_true_nuclear_errors(dtype):
    samples, _ = stream([9, 4, 1], 0.002, dtype)
    summary = Covariance.empty(N, RANK, dtype=dtype).update(samples[0]).update(samples[1:])
    factor, errors = np.asarray(summary.factor()), np.asarray(summary.errors())
    assert (summary.count, factor.shape, factor.dtype) == (COUNT, (N, RANK), dtype)
    exact, accuracy = covariance_of(samples), 1e4 * np.finfo(dtype).eps
    gram = factor.conj().T @ factor
    np.testing.assert_allclose(gram, np.diag(np.sort(gram.diagonal().real)[::-1]), atol=accuracy)
    left_out = [exact - factor[:, :r] @ factor[:, :r].conj().T for r in range(1, RANK + 1)]
    np.testing.assert_allclose(errors, [np.linalg.norm(part, "nuc") for part in left_out], atol=accuracy)
    assert errors[-1] < 0.3 * np.trace(exact).real


def test_covariance_of_low_rank_is_recovered_and_that_of_nothing_is_zero():
    samples, _ = stream([9, 4], 0, np.complex128)
    summary = Covariance.empty(N, RANK, dtype=complex).update(samples[:0])
    assert not np.any(np.asarray(summary.factor())) and not np.any(np.asarray(summary.errors()))
    factor = np.asarray(summary.update(samples[0]).update(samples[1:]).factor())
    np.testing.assert_allclose(factor @ factor.conj().T, covariance_of(samples), atol=1e-10)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize(
    ("leading", "rest"),
    [([9, 6, 4], 0.01), ([6, 5, 4], 1), ([1e6, 1e3, 1], 0.01)],
    ids=["dominant", "a small share of the trace", "far apart"],
)
def test_oja_is_nearly_as_good_as_keeping_every_sample(leading, rest, dtype):
    samples, axes = stream(leading, rest, dtype)
    summary = Oja.empty(N, RANK, dtype=dtype).update(samples)
    basis = np.asarray(summary.basis)
    assert (summary.count, basis.dtype) == (COUNT, dtype)
    np.testing.assert_allclose(basis.conj().T @ basis, np.eye(RANK), atol=50 * np.finfo(dtype).eps)
    assert missed(basis, axes) < 2.5 * missed(np.linalg.eigh(covariance_of(samples))[1][:, -RANK:], axes)


@pytest.mark.parametrize("scale", [1e-25, 1e-8, 1e8, 1e25])
def test_oja_ignores_the_scale_of_the_samples(scale):
    samples, _ = stream([9, 6, 4], 0.1, np.float32)
    empty = Oja.empty(N, RANK, dtype=np.float32)
    assert missed(empty.update(scale * samples).basis, np.asarray(empty.update(samples).basis)) < 1e-7


def test_oja_copes_with_zero_samples_and_with_more_columns_than_directions():
    samples, axes = stream([1], 0, np.float32)
    samples[:5] = 0
    basis = np.asarray(Oja.empty(N, RANK, dtype=np.float32).update(samples).basis)
    np.testing.assert_allclose(basis.T @ basis, np.eye(RANK), atol=1e-5)
    assert missed(basis[:, :1], axes) < 1e-6


def test_a_higher_rate_separates_closer_eigenvalues():
    samples, axes = stream([1, 1, 1, 0.8, 0.8, 0.8], 0, np.float32)
    slow, fast = (Oja.empty(N, RANK, dtype=np.float32, rate=rate).update(samples) for rate in (1, 12))
    assert missed(fast.basis, axes[:, :RANK]) < 0.25 * missed(slow.basis, axes[:, :RANK])


@pytest.mark.parametrize("order", ["random", "rare last", "rare first"])
def test_space_saving_keeps_its_guarantee(order):
    counters = 16
    samples = np.random.default_rng(0).zipf(1.4, COUNT) % 1000 - 3  # the two commonest are negative
    samples = {"random": samples, "rare last": np.sort(samples), "rare first": -np.sort(-samples)}[order]
    summary = FrequentIndices.empty(counters)
    for batch in samples.reshape(4, 10, -1):
        summary = summary.update(batch)
    indices, frequencies = map(np.asarray, summary.top(counters))
    exact = collections.Counter(samples[samples >= 0].tolist())
    assert summary.count == COUNT and len(exact) > counters == len(set(indices) & set(exact))
    assert np.all(np.diff(frequencies) <= 0)
    tallies = np.round(frequencies * COUNT)
    excess = tallies - [exact[index] for index in indices]
    assert tallies.sum() == exact.total() and 0 <= excess.min() <= excess.max() <= COUNT / counters
    assert {index for index, tally in exact.items() if tally > exact.total() / counters} <= set(indices)


def test_frequencies_are_exact_while_counters_last(x32):
    empty = FrequentIndices.empty(4)
    assert [part.tolist() for part in empty.top(4)] == [[-1] * 4, [0] * 4]
    indices, frequencies = empty.update([7, -1, 0, 7, -5, 7, 0]).update(np.uint8(7)).top(4)
    assert (indices.tolist(), frequencies.tolist()) == ([7, 0, -1, -1], [0.5, 0.25, 0, 0])
    with pytest.raises(ValueError, match="samples must fit in int32"):
        empty.update(np.array([2**32 + 7]))


@pytest.mark.parametrize("kind", [Covariance, Oja, FrequentIndices])
def test_one_sample_at_a_time_under_scan_and_vmap_matches_a_batch(kind):
    rng = np.random.default_rng(0)
    if kind is FrequentIndices:
        empty, streams = kind.empty(4), rng.integers(-1, 9, (2, 20), np.int16)
    else:
        empty, streams = kind.empty(N, RANK, dtype=np.float32), rng.normal(size=(2, 20, N))
    read = {Covariance: Covariance.errors, Oja: lambda s: s.basis, FrequentIndices: lambda s: s.top(4)[1]}

    def run(samples):
        return lax.scan(lambda summary, sample: (summary.update(sample), None), empty, samples)[0]

    second = jax.jit(lambda streams: jax.tree.map(lambda leaf: leaf[1], jax.vmap(run)(streams)))(streams)
    assert jax.tree.map(jax.typeof, jax.tree.leaves(second)) == list(map(jax.typeof, jax.tree.leaves(empty)))
    assert second.count == 20
    np.testing.assert_allclose(read[kind](second), read[kind](empty.update(streams[1])), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kind", [Covariance, Oja])
def test_bad_vectors_and_sizes_are_named(kind):
    empty = kind.empty(N, RANK, dtype=np.float32)
    for samples in (1.0, np.ones(N + 1), np.ones((N, 2)), np.ones((2, 2, N))):
        with pytest.raises(ValueError, match="samples must have shape"):
            empty.update(samples)
    with pytest.raises(ValueError, match="samples are complex"):
        empty.update(np.ones(N, complex))
    with pytest.raises(ValueError, match="samples must be numbers"):
        empty.update(["1"] * N)
    for name, value in [("n", 0), ("n", 4.0), ("rank", 0), ("rank", 5), ("dtype", int), ("dtype", "float16")]:
        with pytest.raises(ValueError, match=f"^{name} must be"):
            kind.empty(**{"n": 4, "rank": 2, name: value})


def test_bad_rates_and_indices_are_named():
    for rate in (0, np.nan, np.inf, 1j, [1, 2]):
        with pytest.raises(ValueError, match="rate must be"):
            Oja.empty(N, RANK, rate=rate)
    with pytest.raises(ValueError, match="counters must be"):
        FrequentIndices.empty(0)
    with pytest.raises(ValueError, match="samples must be integers"):
        FrequentIndices.empty(4).update([1.0])
    for k in (0, 5):
        with pytest.raises(ValueError, match="k must be"):
            FrequentIndices.empty(4).top(k)
