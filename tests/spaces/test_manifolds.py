"""Manifolds, against closed forms and the identities of their geometry."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Bounds, Status
from jaxcg.linalg.packing import Packing
from jaxcg.manifolds import Custom, Grassmann, PositiveDefinite, Sphere, Stiefel
from jaxcg.spaces.product import Product
from jaxcg.spaces.space import Point, Space

slow = pytest.mark.slow
RADII = np.array([1.0, 2.0, 0.5])


def normal(seed, *shape, kind=float):
    parts = np.random.default_rng(seed).normal(size=(2, *shape))
    return parts[0] + 1j * parts[1] if kind is complex else parts[0]


def adjoint(a):
    return a.conj().swapaxes(-1, -2)


def hermitian(seed, n, kind=float):
    a = normal(seed, n, n, kind=kind)
    return a + adjoint(a)


def polar(a):
    u, _, vh = np.linalg.svd(a, full_matrices=False)
    return u @ vh


def rayleigh(x, a):
    return jnp.vdot(x, a @ x).real


def distance(x, target):
    return jnp.sum(jnp.abs(x - target) ** 2) / 2


def likelihood(x, sample):
    return (jnp.linalg.slogdet(x)[1] + jnp.trace(jnp.linalg.solve(x, sample)).real) / 2


def ellipsoid(x):
    """Along the ray, so its derivative is an oblique projection."""
    return x / jnp.linalg.norm(x / RADII)


def off_frame(x):
    return np.abs(adjoint(x) @ x - np.eye(x.shape[-1])).max()


GEOMETRIES = {
    "sphere": (Sphere((0, 2)), (3, 2, 4), lambda x: abs(np.linalg.norm(x, axis=(0, 2)) - 1).max()),
    "stiefel": (Stiefel(), (2, 5, 3), off_frame),
    "grassmann": (Grassmann(), (5, 2), off_frame),
    "definite": (
        PositiveDefinite(),
        (2, 3, 3),
        lambda x: abs(x - adjoint(x)).max() + (np.linalg.eigvalsh(x).min() <= 0),
    ),
    "custom": (
        Custom(jax.tree_util.Partial(ellipsoid)),
        (3,),
        lambda x: abs(np.linalg.norm(x / RADII) - 1),
    ),
}


@pytest.mark.parametrize("kind", [float, pytest.param(complex, marks=slow)])
@pytest.mark.parametrize("name", GEOMETRIES)
def test_the_geometry_agrees_with_differences_along_the_retraction(name, kind):
    manifold, shape, off = GEOMETRIES[name]
    packing, c = Packing.of([normal(0, *shape, kind=kind)]), normal(1, *shape, kind=kind)
    space, dot = Product((manifold,), Space(), packing), lambda a, b: jnp.vdot(a[0], b[0])

    def f(x):
        [x] = packing.arrays(x)
        span = name == "grassmann"
        return jnp.sum(jnp.cos((x @ adjoint(x) @ c if span else x * c).real))

    @jax.jit
    def measure(start, v, t):
        at = lambda x: Point(x, *jax.value_and_grad(f)(x))
        here = at(space.nearest(packing.vector([start])))
        d = space.tangent(here)(packing.vector([v]))
        there = at(space.retract(here, (t * d[0],)))
        moved, velocity = space.transport(here, there, t, d), space.lift(here, d)
        hv = space.hessian(here, velocity, jax.jvp(jax.grad(f), (here.x,), (velocity,))[1])
        return dict(
            x=packing.arrays(there.x)[0],
            f=there.f,
            velocity=packing.arrays(velocity)[0],
            slope=space.along(here, d, t, there).slope,
            first=dot(space.gradient(here), d),
            carried=dot(space.gradient(there), space.tangent(there)(moved.d)),
            secant=moved.g0_d + dot(moved.d, moved.y),
            curvature=dot(d, hv),
            lost=dot(d, packing.vector([v])) - dot(d, d),
        )

    for seed in range(5):
        start, v, h = normal(seed + 2, *shape, kind=kind), normal(seed + 9, *shape, kind=kind), 1e-4
        start = start @ adjoint(start) / 6 + np.eye(3) / 2 if name == "definite" else start
        at = lambda t, start=start, v=v: jax.device_get(measure(start, v, t))
        rate = lambda key, t, at=at, h=h: (at(t + h)[key] - at(t - h)[key]) / (2 * h)
        zero, far = at(0.0), at(0.2)
        assert max(off(at(t)["x"]) for t in (0.0, 0.2, 30.0, 1e9)) < 1e-14
        assert abs(zero["lost"]) < 1e-12
        np.testing.assert_allclose(zero["velocity"], rate("x", 0.0), atol=1e-5)
        np.testing.assert_allclose(zero["first"], rate("f", 0.0), rtol=1e-4, atol=1e-5)
        np.testing.assert_allclose(far["slope"], rate("f", 0.2), rtol=1e-4, atol=1e-5)
        np.testing.assert_allclose(far["carried"], far["secant"], atol=1e-10)
        if name != "custom":  # the others are of second order
            second = (at(h)["f"] - 2 * zero["f"] + at(-h)["f"]) / h**2
            np.testing.assert_allclose(zero["curvature"], second, rtol=1e-3, atol=1e-4)


def test_the_default_call_finds_the_lowest_eigenvector_from_any_other():
    for a in np.float32(hermitian(0, 6)), np.diag(np.float32([1, 2, 3, 4, 5, 6])):
        values, vectors = np.linalg.eigh(a)
        noises = [size * normal(1, 6) for size in (0, 1e-20, 1e-7, 1)]
        for x0 in (length * (v + e) for v in vectors.T for e in noises for length in (1, 1e-30)):
            result = jaxcg.minimize(rayleigh, np.float32(x0), (a,), manifold=Sphere())
            assert result.success and result.x.dtype == np.float32
            np.testing.assert_allclose(np.abs(result.x), np.abs(vectors[:, 0]), atol=1e-5)
            assert np.abs(result.jac).max() < 1e-4 < abs(values[0])

    with pytest.raises(ValueError, match=r"x0 has no nearest point.*zero"):
        jaxcg.minimize(rayleigh, np.zeros(6, np.float32), (a,), manifold=Sphere())


@pytest.mark.slow
def test_a_start_on_a_weak_saddle_among_many_variables_goes_on_down():
    a = np.float32(hermitian(0, 100))
    values, vectors = np.linalg.eigh(a)
    result = jaxcg.minimize(rayleigh, vectors[:, 1], (a,), manifold=Sphere())
    assert result.success and np.isclose(result.fun, values[0], rtol=1e-5)


@pytest.mark.slow
def test_a_tree_mixes_manifolds_with_free_bounded_and_sparse_arrays():
    target = dict(
        frame=normal(0, 4, 2, kind=complex),
        spins=normal(1, 2, 3),
        rest=dict(free=normal(2, 2), bounded=np.array([-1.0, 2]), sparse=np.array([0.2, -3])),
    )
    f = lambda x: sum(jax.tree.leaves(jax.tree.map(distance, x, target)))
    result = jaxcg.minimize(
        f,
        jax.tree.map(lambda t: normal(5, *t.shape).astype(t.dtype), target),
        manifold={"frame": Stiefel(), "spins": Sphere()},
        bounds=Bounds({"rest": {"bounded": 0}}),
        l1={"rest": {"sparse": 0.5}},
        max_change={"rest": {"free": 0.5}},
    )
    expected = dict(
        frame=polar(target["frame"]),
        spins=target["spins"] / np.linalg.norm(target["spins"], axis=1, keepdims=True),
        rest=dict(free=target["rest"]["free"], bounded=np.array([0, 2]), sparse=np.r_[0, -2.5]),
    )
    assert result.success and result.x["rest"]["sparse"][0] == 0
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), result.x, expected)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (dict(manifold=Sphere), r"write Sphere\("),
        (dict(manifold="sphere"), "one of jaxcg.manifolds"),
        (dict(manifold=[Sphere()]), "one manifold or shaped like x0"),
        (dict(manifold={"c": Sphere()}), "the key 'c', which x0 lacks"),
        (dict(bounds=Bounds({"c": 0})), "the key 'c', which x0 lacks"),
        (dict(manifold={"a": Sphere(1)}), r"x0\['a'\], of shape \(3,\)"),
        (dict(manifold={"a": Stiefel()}), "use Sphere"),
        (dict(manifold={"b": Grassmann()}), "Transpose"),
        (dict(manifold={"b": PositiveDefinite()}), "square"),
        (dict(manifold={"a": Custom(3)}), "needs a function"),
        (dict(manifold={"a": Custom(jnp.sum)}), r"the shape \(3,\)"),
        (dict(manifold={"a": Sphere()}, bounds=Bounds(0)), r"x0\['a'\].*cannot have bounds"),
        (dict(manifold={"b": Sphere()}, l1=0.1), r"x0\['b'\].*cannot have l1"),
        (dict(manifold=Sphere(), max_change=0.1), "cannot have max_change"),
    ],
)
def test_a_wrong_setting_names_its_fix(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxcg.minimize(lambda x: 0.0, {"a": np.ones(3), "b": np.ones((2, 3))}, **options)


@slow
@pytest.mark.parametrize(
    ("manifold", "x", "words"),
    [
        (Stiefel(), np.ones((3, 3)), "linearly independent"),
        (PositiveDefinite(), np.ones((3, 3)), "positive definite"),
        (Custom(lambda x: 2 * x), np.ones((3, 3)), "leaves in place"),
    ],
)
def test_a_point_with_no_nearest_one_is_refused(manifold, x, words):
    with pytest.raises(ValueError, match=words):
        jaxcg.covariance(jnp.sum, x, manifold=manifold)


@slow
def test_a_complex_subspace_of_many_variables_from_its_maximum():
    a = np.complex64(hermitian(0, 30, complex))
    values, vectors = np.linalg.eigh(a)
    for x0 in vectors[:, -3:], np.complex64(normal(1, 30, 3)):
        result = jaxcg.minimize(rayleigh, x0, (a,), manifold=Grassmann())
        assert result.success and off_frame(np.complex128(result.x)) < 1e-6
        lowest = vectors[:, :3] @ adjoint(vectors[:, :3])
        np.testing.assert_allclose(result.x @ adjoint(result.x), lowest, atol=1e-4)
        np.testing.assert_allclose(result.fun, values[:3].sum(), rtol=1e-6)


@slow
def test_a_batch_of_rotations_keeps_each_determinant_and_flags_a_singular_start():
    targets, x0 = np.float32(normal(0, 40, 3, 3)), np.float32(normal(1, 40, 3, 3))
    x0[0] = 1
    options = dict(manifold=Stiefel(), gtol=1e-5, strategy="vmap")
    runs = jaxcg.minimize_batch(distance, x0, targets, args_axes=0, **options)
    assert runs.status[0] == Status.INVALID_SETTING and runs.success[1:].all()
    assert off_frame(np.float64(runs.x)) < 1e-6
    u, _, vh = np.linalg.svd(targets)
    u[:, :, 2] *= np.sign(np.linalg.det(x0 @ targets))[:, None]  # Kabsch (1978)
    np.testing.assert_allclose(runs.x[1:], (u @ vh)[1:], atol=1e-3)


@slow
def test_a_gaussians_covariance_is_the_samples_in_any_units_and_has_wisharts_errors():
    root = normal(0, 3, 8)
    for unit, start in (1, 1), (1e6, 1e6), (1e-6, 1), (1e6, 1):
        sample, x0 = np.float32(unit * root @ root.T / 8), np.float32(start * np.eye(3))
        result = jaxcg.minimize(likelihood, x0, (sample,), manifold=PositiveDefinite())
        assert result.success
        np.testing.assert_allclose(result.x, sample, atol=1e-4 * unit)
    errors = jaxcg.covariance(likelihood, result.x, (sample,), manifold=PositiveDefinite())
    pairs = np.einsum("ik,jl->ijkl", sample, sample) + np.einsum("il,jk->ijkl", sample, sample)
    np.testing.assert_allclose(errors.matrix, pairs.reshape(9, 9), atol=1e-3 * unit**2)


@slow
def test_the_covariance_of_a_direction_is_tangent():
    f = lambda x, pull: -x @ pull
    for pull in np.array([3.0, 0, 4]), np.array([0, 0, 5.0]), np.array([1e-9, 1e-4, 5]):
        x = pull / np.linalg.norm(pull)
        errors = jaxcg.covariance(f, x, (pull,), manifold=Sphere())
        np.testing.assert_allclose(errors.matrix, (np.eye(3) - np.outer(x, x)) / 5, atol=1e-9)
    assert np.isnan(jaxcg.covariance(f, -x, (pull,), manifold=Sphere()).stderr).all()
    assert np.isinf(jaxcg.covariance(f, np.ones(3), (0 * pull,), manifold=Sphere()).stderr).all()


@slow
def test_the_solutions_derivative_is_that_of_the_closed_form():
    """The last manifold moves with its radius."""

    def solved(a, sample, radius):
        ball = Custom(lambda x: radius * x / jnp.linalg.norm(x))
        f = lambda x: distance(x[0], a) + likelihood(x[1], sample) + distance(x[2], a[0])
        x0 = [jnp.eye(3, 2), jnp.eye(2), jnp.ones(2)]
        return jaxcg.minimize(f, x0, manifold=[Stiefel(), PositiveDefinite(), ball], gtol=1e-11).x

    def closed(a, sample, radius):
        u, _, vh = jnp.linalg.svd(a, full_matrices=False)
        return [u @ vh, (sample + sample.T) / 2, radius * a[0] / jnp.linalg.norm(a[0])]

    given = normal(0, 3, 2), np.array([[2, 0.5], [0.5, 1]]), 1.5
    mixed = lambda x: sum(jnp.sum(jnp.sin(v + normal(1, *v.shape))) for v in x)
    ours, exact = (
        jax.jit(jax.grad(lambda given, g=g: mixed(g(*given))))(given) for g in (solved, closed)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-8), ours, exact)


@slow
def test_custom_ends_at_a_pole_too_and_sees_a_change_in_what_its_function_reads():
    radii, pole = RADII.copy(), np.float32([1, 0, 0])
    surface, f = Custom(lambda x: x / jnp.linalg.norm(x / radii)), lambda x, pull: -x @ pull
    for radii in RADII, 3 * RADII[::-1]:
        for pull in np.float32(normal(0, 3)), pole, -pole:
            result = jaxcg.minimize(f, pole, (pull,), manifold=surface)
            assert result.success
            exact = radii**2 * pull / np.linalg.norm(radii * pull)
            np.testing.assert_allclose(result.x, exact, atol=1e-4)


@slow
def test_a_constraint_beside_a_manifold_gives_the_second_eigenvector():
    a = np.float32(hermitian(0, 12))
    values, vectors = np.linalg.eigh(a)
    deflated = jaxcg.Constraint(lambda x, a: x @ vectors[:, 0], 0, 0)
    x0 = np.ones(12, np.float32)
    result = jaxcg.minimize(rayleigh, x0, (a,), manifold=Sphere(), constraints=deflated)
    assert result.success
    np.testing.assert_allclose(result.fun, values[1], rtol=1e-5)


@slow
@pytest.mark.parametrize("method", ["bfgs", "ndcg", "clcs", "mprp"])
def test_other_methods_meet_a_gtol_on_the_riemannian_gradient(method):
    a = hermitian(0, 10)
    result = jaxcg.minimize(
        rayleigh, np.ones(10), (a,), manifold=Sphere(), method=method, gtol=1e-6
    )
    x = np.asarray(result.x)
    assert result.success and np.abs(result.jac).max() <= 1e-6
    np.testing.assert_allclose(result.jac, 2 * (a @ x - (x @ a @ x) * x), atol=1e-12)
    np.testing.assert_allclose(result.fun, np.linalg.eigvalsh(a)[0])


@slow
def test_numpy_code_sees_only_the_manifold_and_resumes_from_a_save():
    a, seen = hermitian(0, 5), []

    def both(x):
        seen.append(np.linalg.norm(x))
        return np.asarray(x) @ a @ np.asarray(x), 2 * a @ np.asarray(x)

    solver = jaxcg.Solver(both, jac=True, jit=False, manifold=Sphere(), gtol=1e-7)
    state = solver.run(solver.init(np.full(5, 3.0)), steps=3)
    result, resumed = (
        solver.result(solver.run(s)) for s in (state, solver.load(solver.save(state)))
    )
    assert result.success and np.array_equal(result.x, resumed.x)
    np.testing.assert_allclose(result.fun, np.linalg.eigvalsh(a)[0])
    np.testing.assert_allclose(seen, 1, rtol=1e-14)


@slow
def test_ten_thousand_steps_in_float32_do_not_drift():
    a, x0 = np.float32(hermitian(0, 8)), np.float32(normal(1, 8, 3))
    method = jaxcg.Method("fr", jaxcg.steps.SunZhang(1e-5))
    options = dict(manifold=Stiefel(), method=method, gtol=0, maxiter=10**4)
    result = jaxcg.minimize(rayleigh, x0, (a,), **options)
    assert result.nit == 10**4 and off_frame(np.float64(result.x)) < 1e-6


SHARDED = """
import jax, jax.numpy as jnp, numpy as np, jaxcg
from jaxcg.manifolds import PositiveDefinite, Sphere, Stiefel

target = np.float32(np.random.default_rng(0).normal(size=(8, 3)))
u, _, vh = np.linalg.svd(target, full_matrices=False)
square = target @ target.T / 8 + np.eye(8, dtype=np.float32)
targets, x0 = [target, target, square], [np.eye(8, 3), np.ones((8, 3)), np.eye(8)]
exact = [u @ vh, target / np.linalg.norm(target, axis=0), square]
f = lambda x, targets: sum(jnp.sum((a - b) ** 2) for a, b in zip(x, targets))
rows = jax.NamedSharding(jax.make_mesh((2,), ("rows",)), jax.P("rows"))
x0, targets = jax.device_put((x0, targets), rows)
manifold = [Stiefel(), Sphere(0), PositiveDefinite()]
result = jaxcg.minimize(f, x0, (targets,), manifold=manifold, gtol=1e-4)
assert result.success
for x, expected in zip(result.x, exact):
    assert x.sharding.is_equivalent_to(rows, 2)
    np.testing.assert_allclose(x, expected, atol=1e-3)
"""


@slow
def test_rows_that_are_split_over_devices_stay_split():
    flags = "--xla_force_host_platform_device_count=2 --xla_backend_optimization_level=0"
    root = str(Path(__file__).parents[2])
    environment = {**os.environ, "XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu", "PYTHONPATH": root}
    run = subprocess.run(
        [sys.executable, "-c", SHARDED], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr[-3000:]


def test_grassmann_fails_if_f_depends_on_more_than_the_span():
    """The columns are weighted, and only equal weights make f a function of their span."""
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(20, 8, 8))
    roots[10:, :, :3] = 0  # The whole gradient is then rounding error at the minimum.
    matrices, x0 = np.float32(roots @ roots.mT), np.float32(rng.normal(size=(20, 8, 3)))
    fun = lambda x, a, weights: jnp.sum(weights * x * (a @ x))
    one = lambda x, *args: jaxcg.minimize(fun, x, args, manifold=jaxcg.manifolds.Grassmann())
    solve = jax.jit(jax.vmap(one, (0, 0, None)))

    runs = solve(x0, matrices, np.float32([1, 1, 1]))
    least = np.linalg.eigvalsh(matrices)[:, :3].sum(1)
    np.testing.assert_allclose(runs.fun, least, atol=1e-4)
    again = solve(runs.x, matrices, np.float32([1, 1, 1]))
    assert runs.success.all() and "Stiefel" not in again.message

    runs = solve(x0, matrices, np.float32([1, 2, 3]))
    assert not runs.success[:10].any() and "Use Stiefel()" in runs.message
