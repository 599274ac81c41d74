"""Learn edge weights from observed partitions, through an SDP layer.

Each instance has twelve items in two groups. Every pair of items comes with a few features, of which an
unknown function says, noisily, whether the two lie apart. A network turns features into edge weights, and the
MaxCut relaxation turns weights into a partition. One pair's features say little, so the layer does the work:
it finds the partition on which all 66 pairs agree best. Only that result is trained and scored.
"""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsdp
from jaxsdp import problems

ITEMS, FEATURES, HIDDEN = 12, 4, 16
PAIRS = np.triu_indices(ITEMS, 1)


def instances(count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Features (count, pairs, FEATURES), and for each pair +1 if it is together or −1 if apart."""
    sides = rng.choice([-1.0, 1.0], (count, ITEMS))
    together = sides[:, PAIRS[0]] * sides[:, PAIRS[1]]
    features = rng.normal(size=(*together.shape, FEATURES))
    # The evidence is in the first feature, with a sign that the second one decides.
    features[..., 0] += 0.75 * together * np.sign(features[..., 1])
    return features, together


def edge_weights(network: Any, features: jax.Array) -> jax.Array:
    return jnp.tanh(features @ network["first"] + network["bias"]) @ network["second"]


def layer(network: Any, features: jax.Array) -> tuple[jax.Array, jax.Array]:
    """X at each pair, and whether the solve succeeded."""
    weights = jnp.zeros((ITEMS, ITEMS)).at[PAIRS].set(edge_weights(network, features))
    solution = jaxsdp.solve(problems.maxcut(weights + weights.T))
    return solution.matrix()[PAIRS], solution.solved


def loss(network: Any, features: jax.Array, together: jax.Array) -> jax.Array:
    predicted, solved = jax.vmap(layer, (None, 0))(network, features)
    return jnp.mean(jnp.where(solved[:, None], predicted - together, 0) ** 2)


def train(steps: int, seed: int = 0) -> dict[str, float]:
    """The shares of held-out pairs that are right: before training, after it, and without the layer."""
    rng = np.random.default_rng(seed)
    shapes = {"first": (FEATURES, HIDDEN), "bias": (HIDDEN,), "second": (HIDDEN,)}
    network = {name: jnp.asarray(0.5 * rng.normal(size=shape)) for name, shape in shapes.items()}
    (features, together), held_out = instances(512, rng), instances(256, rng)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(0.03))

    @jax.jit
    def step(network: Any, state: Any, *batch: jax.Array) -> tuple[Any, Any]:
        updates, state = optimiser.update(jax.grad(loss)(network, *batch), state)
        return optax.apply_updates(network, updates), state

    @jax.jit
    def score(network: Any, features: jax.Array, together: jax.Array) -> jax.Array:
        return jnp.mean(jax.vmap(layer, (None, 0))(network, features)[0] * together > 0)

    before, state = float(score(network, *held_out)), optimiser.init(network)
    for _ in range(steps):
        chosen = rng.choice(len(features), 16, replace=False)
        network, state = step(network, state, features[chosen], together[chosen])
    # No rule that sees one pair at a time can beat the one that made the data.
    evidence = held_out[0][..., 0] * np.sign(held_out[0][..., 1])
    alone = float(np.mean(evidence * held_out[1] > 0))
    return {"untrained": before, "trained": float(score(network, *held_out)), "best rule for one pair": alone}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--steps", type=int, default=400, help="default: 400")
    for name, share in train(parser.parse_args().steps).items():
        print(f"{name}: {share:.1%} of held-out pairs are right")
