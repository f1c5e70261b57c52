"""Everyday fits, each as (fun, x0, args): a pytree in its own units, from a rough start."""

import jax
import jax.numpy as jnp
import numpy as np


def peaks(points=400):
    """Two spectral lines on a sloping background, in nanometres and counts."""

    def counts(p, nm):
        lines = p["height"] * jnp.exp(-(((nm[:, None] - p["centre"]) / p["width"]) ** 2) / 2)
        return lines.sum(axis=1) + p["level"] + p["slope"] * (nm - 550)

    def parameters(*values):
        names = "height", "centre", "width", "level", "slope"
        return {name: np.array(v, float) for name, v in zip(names, values, strict=True)}

    nm = np.linspace(500, 600, points)
    clean = np.asarray(counts(parameters([900, 400], [535, 562], [4, 7], 120, 0.4), nm), float)
    seen = np.random.default_rng(0).poisson(clean).astype(float)
    loss = lambda p, nm, seen: jnp.mean((counts(p, nm) - seen) ** 2 / seen)
    return loss, parameters([500, 500], [530, 565], [5, 5], 100, 0), (nm, seen)


def poisson_regression(rows=2000, columns=20):
    """Counts against correlated features."""

    def loss(p, features, counts):
        log_rate = features @ p["weights"] + p["intercept"]
        return jnp.mean(jnp.exp(log_rate) - counts * log_rate)

    rng = np.random.default_rng(0)
    features = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))
    counts = rng.poisson(np.exp(1 + features @ rng.normal(0, 0.15, columns))).astype(float)
    return loss, {"weights": np.zeros(columns), "intercept": np.zeros(())}, (features, counts)


def mixture(points=1000):
    """The likelihood of three Gaussians in a plane."""

    def loss(p, seen):
        z = (seen[:, None] - p["means"]) / jnp.exp(p["log_widths"])
        each = jax.nn.log_softmax(p["logits"]) - jnp.sum(z**2 / 2 + p["log_widths"], axis=2)
        return -jnp.mean(jax.nn.logsumexp(each, axis=1))

    rng = np.random.default_rng(0)
    means, widths = np.array([[0, 0], [4, 1], [1, 5]]), np.array([[1, 1], [1.5, 0.5], [0.7, 1.2]])
    kinds = rng.choice(3, points, p=[0.5, 0.3, 0.2])
    seen = rng.normal(means[kinds], widths[kinds])
    start = {"means": rng.normal(means), "log_widths": np.zeros((3, 2)), "logits": np.zeros(3)}
    return loss, start, (seen,)


def completion(rows=100, columns=80, rank=4):
    """Two factors of a matrix, from a third of its entries."""

    def loss(p, seen, known):
        misfit = jnp.sum(known * (p["left"] @ p["right"] - seen) ** 2)
        return (misfit + 0.1 * (jnp.sum(p["left"] ** 2) + jnp.sum(p["right"] ** 2))) / seen.size

    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(2, rows, rank)), rng.normal(size=(2, rank, columns))
    seen = rng.normal(left[0] @ right[0], 0.1)
    known = 1.0 * (rng.uniform(size=seen.shape) < 1 / 3)
    return loss, {"left": left[1] / 10, "right": right[1] / 10}, (seen, known)


def scaling(towns=60):
    """Multidimensional scaling: a map from noisy distances, in kilometres."""

    def distances(x):
        return jnp.sqrt(jnp.sum((x[:, None] - x) ** 2, axis=2) + jnp.eye(towns))

    rng = np.random.default_rng(0)
    places = rng.uniform(0, 500, (towns, 2))
    seen = np.asarray(distances(places), float) * rng.normal(1, 0.03, (towns, towns))
    return lambda x, seen: jnp.mean((distances(x) - seen) ** 2), rng.normal(places, 100), (seen,)


FITS = {
    "peaks": peaks,
    "Poisson regression": poisson_regression,
    "mixture": mixture,
    "completion": completion,
    "scaling": scaling,
}
