"""Families of fits in natural units, each with an answer that SciPy finds in float64."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

T = np.linspace(0, 1, 40)


def _squares(residuals):
    return jnp.sum(residuals**2)


def _t(z):
    return T.astype(z.dtype)


def _rest(z):
    """It holds the variables that a family leaves unused at 1."""
    return jnp.sum((z - 1) ** 2)


# name: (model, the truth, how far a start may be from it)
CURVES = {
    "decay": (lambda z, t: z[0] * jnp.exp(-4 * z[1] * t), [2, 1, 1, 1], [0.6, 0.6, 0.5, 0.5]),
    "line": (lambda z, t: z[0] + z[1] * (2000 + 24 * t), [-3630, 2, 1, 1], [3000, 2, 1, 1]),
    "peak": (
        lambda z, t: z[0] * jnp.exp(-(((496 + 8 * t - z[1]) / z[2]) ** 2) / 2) + z[3],
        [3, 500, 1, 0.5],
        [1.5, 0.7, 0.4, 0.4],
    ),
    "saturation": (lambda z, t: z[0] * t / (z[1] + t), [5, 0.3, 1, 1], [4, 0.25, 1, 1]),
    "sigmoid": (
        lambda z, t: z[0] * jax.nn.sigmoid(z[1] * (t - z[2])) + z[3],
        [2, 12, 0.5, 1],
        [1, 6, 0.15, 1],
    ),
    "cubic": (lambda z, t: jnp.polyval(z, t + 0.5), [1, -2, 0, 3], [3, 3, 3, 3]),
    "wave": (
        lambda z, t: z[0] * jnp.exp(-z[1] * t) * jnp.sin(z[2] * t + z[3]),
        [2, 1.5, 12, 0.7],
        [1, 1, 1, 0.4],
    ),
    "power": (lambda z, t: z[0] * (1 + 9 * t) ** z[1], [2, 1.5, 1, 1], [1.5, 0.7, 1, 1]),
}
_USED = np.array([2, 2, 4, 2, 4, 4, 4, 2])


def curve(z, kind, seen):
    model = jax.lax.switch(kind, [c[0] for c in CURVES.values()], z, _t(z))
    return _squares(model - seen) + _rest(jnp.where(np.arange(4) < jnp.asarray(_USED)[kind], 1, z))


def curves(rng, lane):
    kind = lane % len(CURVES)
    model, truth, reach = map(np.array, [*CURVES.values()][kind])
    seen = np.asarray(model.item()(truth * 1.0, T))
    seen = seen + rng.choice([0, 0.01, 0.1]) * rng.normal(size=T.size)
    return truth + reach * rng.uniform(-1, 1, 4), truth, (np.int32(kind), seen)


def regression(z, features, labels, counts):
    """Logistic or Poisson, with a weak ridge."""
    eta = features @ z
    link = jnp.where(counts > 0, jnp.exp(jnp.where(counts > 0, eta, 0)), jnp.logaddexp(0, eta))
    return jnp.sum(link - labels * eta) + _squares(z) / 10


def regressions(n, rng, lane):
    features = rng.normal(size=(3 * n, n)) + rng.choice([0, 2]) * rng.normal(size=(3 * n, 1))
    features, truth = features / np.sqrt(4 * n), rng.normal(size=n)
    eta = features @ truth
    labels = rng.poisson(np.exp(eta)) if lane % 2 else rng.random(3 * n) < 1 / (1 + np.exp(-eta))
    start = rng.normal(size=n) * rng.choice([0, 1])
    return start, truth, (features, labels * 1.0, np.float64(lane % 2))


def chain(z, seen, stiffness):
    return jnp.sum(jnp.cosh(z - seen)) + stiffness * _squares(jnp.diff(z))


def chains(n, rng, lane):
    seen = 1 + rng.choice([0, 1]) * rng.normal(size=n)
    start = rng.uniform(0.5, 2, n) * (lane % 3 > 0)
    return start, seen, (seen, np.float64(rng.choice([2, 30])))


FAMILIES = {
    "curves": (curve, curves),
    "regressions 20": (regression, functools.partial(regressions, 20)),
    "regressions 100": (regression, functools.partial(regressions, 100)),
    "chains 2000": (chain, functools.partial(chains, 2000)),
}


@functools.cache
def cases(name, lanes, seed=0):
    """The starts, the minimisers and the arguments."""
    fun, draw = FAMILIES[name]
    rng, both = np.random.default_rng(seed), jax.jit(jax.value_and_grad(fun))
    product = jax.jit(lambda z, v, *a: jax.jvp(lambda z: jax.grad(fun)(z, *a), (z,), (v,))[1])
    starts, answers, arguments = [], [], []
    for lane in range(lanes):
        start, near, args = draw(rng, lane)
        found = scipy.optimize.minimize(
            lambda z, *a: jax.device_get(both(z, *a)),
            near * 1.0,
            jax.device_put(args),
            "trust-ncg",
            jac=True,
            hessp=lambda *a: np.asarray(product(*a)),
            options=dict(gtol=1e-9),
        )
        starts.append(start), answers.append(found.x), arguments.append(args)
    return np.array(starts), np.array(answers), tuple(map(np.array, zip(*arguments, strict=True)))


@functools.cache
def in_units(name):
    return lambda x, units, size, *args: size * FAMILIES[name][0](x / units, *args)
