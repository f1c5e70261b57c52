"""Errors and derivatives with constraints, manifolds and symmetries, against NumPy in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Bounds, Constraint, manifolds

both_dtypes = pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.slow)])


def misfit(x, centre, sigmas, *_):
    return jnp.sum(((x - centre) / sigmas) ** 2) / 2


def constrained_errors(sigmas, rows):
    """The roots of the diagonal of S − SAᵀ(ASAᵀ)⁻¹AS, by a projection in units of σ."""
    scaled = rows * sigmas
    basis = np.linalg.svd(scaled / np.linalg.norm(scaled, axis=1, keepdims=True))[2][len(rows) :]
    return sigmas * np.linalg.norm(basis, axis=0)


def test_two_equalities_on_three_variables():
    x, rows = np.array([5.0, 9, 2]), np.array([[-1, 1, -1], [2, 2, -1]])
    equal = Constraint(lambda x, centre, _: rows @ (x - centre), 0, 0)
    errors = jaxcg.covariance(misfit, x, (x, np.array([1.0, 2, 1])), constraints=equal)
    np.testing.assert_allclose(errors.stderr, [0.228, 0.684, 0.912], atol=5e-4)


@both_dtypes
def test_random_equalities_inequalities_and_bounds_in_mixed_units(x64):
    """Of six constraints, some are equalities, some are active inequalities, and some are slack."""

    def errors(x, centre, sigmas, rows, lower, upper, floor):
        limits = Constraint(lambda y, *_: rows @ (y - x), lower, upper)
        return jaxcg.covariance(
            misfit, x, (centre, sigmas), Bounds(floor), constraints=limits
        ).stderr

    rng, cases, expected = np.random.default_rng(0), [], []
    for _ in range(300):
        units, count = 10 ** rng.uniform(-4, 4, 8), rng.integers(1, 7)
        x, sigmas = units * rng.uniform(-9, 9, 8), units * 10 ** rng.uniform(-1, 1, 8)
        sizes = 10 ** rng.uniform(-3, 3, 6)
        rows, active = sizes[:, None] * rng.normal(size=(6, 8)) / units, np.arange(6) < count
        held = (np.arange(8) == 0) & (rng.random() < 0.3)
        # The forces of the active constraints and of the bound balance the gradient at x.
        force = (active * rng.uniform(0.5, 2, 6) / sizes) @ rows - held / units
        lower = np.where(active & (rng.random(6) < 0.5), 0, -np.inf)
        upper, floor = np.where(active, 0, 9 * sizes), np.where(held, x, -np.inf)
        cases.append((x, x + sigmas**2 * force, sigmas, rows, lower, upper, floor))
        expected.append(constrained_errors(sigmas, np.r_[rows[active], np.eye(8)[held]]) * ~held)
    with jax.enable_x64(x64):
        found = jax.jit(jax.vmap(errors))(*map(np.array, zip(*cases, strict=True)))
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def gaussian(x, scatter):
    return jnp.linalg.slogdet(x)[1] + jnp.trace(jnp.linalg.solve(x, scatter))


@both_dtypes
def test_an_ill_conditioned_covariance_matrix_on_its_manifold(x64):
    """The minimum is at X = A, and var Xᵢⱼ = (AᵢᵢAⱼⱼ + Aᵢⱼ²) / 2, as for a Wishart matrix."""
    space = manifolds.PositiveDefinite()

    @jax.jit
    def fit(scatter, direction):
        solve = lambda a: jaxcg.minimize(gaussian, np.eye(4), (a,), manifold=space).x
        x, slope = jax.jvp(solve, (scatter,), (direction,))
        return slope, jaxcg.covariance(gaussian, x, (scatter,), manifold=space).stderr

    for seed in range(30):
        rng = np.random.default_rng(seed)
        axes, direction = np.linalg.qr(rng.normal(size=(4, 4)))[0], rng.normal(size=(4, 4))
        scatter = axes * np.geomspace(1e-2, 1e2, 4) @ axes.T
        with jax.enable_x64(x64):
            slope, stderr = fit(scatter, direction + direction.T)
        np.testing.assert_allclose(slope, direction + direction.T, rtol=1e-3, atol=1e-5)
        variances = (np.outer(np.diag(scatter), np.diag(scatter)) + scatter**2) / 2
        np.testing.assert_allclose(stderr, variances**0.5, rtol=1e-3)


def frame_case(rng):
    """−κ tr(FᵀX) has the curvature κ along every tangent at F."""
    frame = np.linalg.qr(rng.normal(size=(5, 2)))[0]
    rows = np.sum(frame**2, 1, keepdims=True)
    return frame, frame, 1 - (rows + frame**2) / 2


def sphere_case(rng):
    x = rng.normal(size=(5, 2)) * 10 ** rng.uniform(-1.5, 0, (5, 2))
    x /= np.linalg.norm(x)
    return x, x, 1 - x**2


def span_case(rng):
    """−κ‖FᵀX‖² / 2 has the curvature κ along every change of the span."""
    frame = np.linalg.qr(rng.normal(size=(5, 2)))[0]
    return frame, frame, np.tile(1 - np.sum(frame**2, 1, keepdims=True), 2)


alignment = lambda x, target, kappa: -kappa * jnp.sum(target * x)
GEOMETRIES = {
    "Stiefel": (manifolds.Stiefel(), alignment, frame_case),
    "Sphere": (manifolds.Sphere(None), alignment, sphere_case),
    "Custom": (manifolds.Custom(lambda x: x / jnp.linalg.norm(x)), alignment, sphere_case),
    "Grassmann": (
        manifolds.Grassmann(),
        lambda x, f, k: -k * jnp.sum((f.T @ x) ** 2) / 2,
        span_case,
    ),
}


@pytest.mark.varied
@pytest.mark.parametrize("name", GEOMETRIES)
@pytest.mark.parametrize("x64", [False, True])
def test_errors_on_each_manifold(name, x64):
    (space, fun, draw), rng = GEOMETRIES[name], np.random.default_rng(0)
    x, targets, variances = map(np.array, zip(*(draw(rng) for _ in range(50)), strict=True))
    kappas = 10 ** rng.uniform(-6, 6, 50)
    errors = lambda x, *args: jaxcg.covariance(fun, x, args, manifold=space).stderr
    with jax.enable_x64(x64):
        found = jax.jit(jax.vmap(errors))(x, targets, kappas)
    np.testing.assert_allclose(found, np.sqrt(variances / kappas[:, None, None]), rtol=1e-3)


@both_dtypes
def test_a_decay_whose_amplitude_and_epoch_trade_off(x64):
    days = 59_300 + np.arange(40.0)
    fun = lambda p, seen: jnp.sum((p[0] * jnp.exp(-p[1] * (days - p[2])) - seen) ** 2) / 0.02
    for seed in range(10):
        rng = np.random.default_rng(seed)
        seen = 5 * np.exp(-0.1 * np.arange(40)) + 0.1 * rng.normal(size=40)
        with jax.enable_x64(x64):
            fit = jaxcg.minimize(fun, [4.0, 0.2, 59_300 + 3 * rng.normal()], (seen,))
            stderr = jaxcg.covariance(fun, fit.x, (seen,)).stderr
        reduced = jax.hessian(lambda p, seen=seen, fit=fit: fun([*p, float(fit.x[2])], seen))
        error = np.linalg.inv(reduced(np.float64(fit.x[:2])))[1, 1] ** 0.5
        assert fit.success
        np.testing.assert_allclose(stderr, [np.inf, error, np.inf], rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("jac", [None, "forward"])
def test_a_fit_through_an_adaptive_solver(jac):
    """The default adjoint has no second derivative. The reference has fixed Runge-Kutta steps."""
    import diffrax

    field = lambda t, y, r: jnp.array([r[0] - r[1] * y[1], r[2] * y[0] - r[3]]) * y

    def adaptive(rates):
        return diffrax.diffeqsolve(
            *(diffrax.ODETerm(field), diffrax.Tsit5(), 0, 10, 0.1, jnp.ones(2), rates),
            saveat=diffrax.SaveAt(ts=np.linspace(0.5, 10, 20)),
            stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-5),
            adjoint=diffrax.ForwardMode() if jac else diffrax.RecursiveCheckpointAdjoint(),
        ).ys

    def fixed(rates, h=0.01):
        def step(y, _):
            a = field(0, y, rates)
            b = field(0, y + h / 2 * a, rates)
            c = field(0, y + h / 2 * b, rates)
            return (y + h / 6 * (a + 2 * b + 2 * c + field(0, y + h * c, rates)),) * 2

        return jax.lax.scan(step, jnp.ones(2), length=1000)[1][49::50]

    truth = np.array([1.5, 1, 1, 3])
    seen, slopes = np.array(fixed(truth)), np.reshape(jax.jacfwd(fixed)(truth), (40, 4)) / 0.05
    with jax.enable_x64(False):
        errors = jaxcg.covariance(lambda r: misfit(adaptive(r), seen, 0.05), truth, jac=jac)
    np.testing.assert_allclose(
        errors.stderr, np.diag(np.linalg.inv(slopes.T @ slopes)) ** 0.5, 1e-2
    )


def test_a_gradient_of_the_users_own_is_used():
    fun = lambda x: jax.pure_callback(lambda x: np.sum(np.square(x) / [2, 18]), jax.typeof(x[0]), x)
    errors = jaxcg.covariance(fun, np.zeros(2), jac=lambda x: x / np.array([1, 9]))
    np.testing.assert_allclose(errors.stderr, [1, 3])
