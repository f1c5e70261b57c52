"""Models from other JAX libraries, whose long programs make the first call slow."""

import jax.numpy as jnp
import numpy as np

from benchmarks.problems.workloads import Workload


def numpyro_regression(groups=20, features=5, rows=1000):
    """The MAP estimate of a robust regression with an intercept for each group."""
    import numpyro
    from numpyro import distributions
    from numpyro.infer.util import potential_energy

    def model(group, inputs, seen):
        spread = numpyro.sample("spread", distributions.LogNormal())
        noise = numpyro.sample("noise", distributions.HalfNormal())
        levels = numpyro.sample("levels", distributions.Normal(0, spread).expand([groups]))
        slopes = numpyro.sample("slopes", distributions.Normal().expand([features]))
        mean = levels[group] + inputs @ slopes
        numpyro.sample("seen", distributions.StudentT(4, mean, noise), obs=seen)

    rng = np.random.default_rng(0)
    group, inputs = rng.integers(groups, size=rows), rng.normal(size=(rows, features))
    seen = rng.normal(size=groups)[group] + inputs.sum(1) + 0.3 * rng.normal(size=rows)
    shapes = dict(spread=(), noise=(), levels=groups, slopes=features)
    start = {name: np.zeros(shape) for name, shape in shapes.items()}
    energy = lambda params, *data: potential_energy(model, data, {}, params)
    return Workload(energy, [start], (group, inputs, seen))


def diffrax_fit():
    """Four rates of the Lotka-Volterra equations, by an adaptive solver and its default adjoint."""
    import diffrax

    def rates(t, y, p):
        return y * jnp.stack([p[0] - p[1] * y[1], p[2] * y[0] - p[3]])

    def populations(p):
        options = dict(
            saveat=diffrax.SaveAt(ts=jnp.linspace(0.2, 4, 20)),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
            throw=False,
        )
        term, solver = diffrax.ODETerm(rates), diffrax.Tsit5()
        return diffrax.diffeqsolve(term, solver, 0, 4, 0.1, jnp.ones(2), p, **options).ys

    truth = np.array([1.5, 1.0, 1.0, 3.0])
    noise = 0.05 * np.random.default_rng(0).normal(size=(20, 2))
    misfit = lambda p, seen: jnp.sum((populations(p) - seen) ** 2)
    return Workload(misfit, [0.9 * truth], (populations(jnp.asarray(truth)) + noise,))


def many_leaves(count=300):
    """A separate small array for each of many data sets, coupled through their mean."""
    rng = np.random.default_rng(0)

    def misfit(leaves, seen):
        x = jnp.stack(leaves)
        return jnp.sum(jnp.log(jnp.cosh(x - seen))) + jnp.sum((x - x.mean(0)) ** 2) / 10

    return Workload(misfit, [[np.zeros(3)] * count], (rng.normal(size=(count, 3)),))


MODELS = {"NumPyro": numpyro_regression, "diffrax": diffrax_fit, "300 leaves": many_leaves}
