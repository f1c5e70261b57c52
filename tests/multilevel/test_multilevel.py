"""The multilevel preconditioner, against sparse solves and the plain default."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import jaxcg
from jaxcg.multilevel import grid, scales

SIDE = 40
FORCE = np.random.default_rng(0).uniform(0, 2, (SIDE, SIDE)) / SIDE**2
MULTILEVEL = dict(preconditioner="multilevel")


def dirichlet(u, axes=(0, 1)):
    u = jnp.pad(u, [(int(axis in axes),) * 2 for axis in range(u.ndim)])
    return sum(jnp.sum(abs(jnp.diff(u, axis=axis)) ** 2) for axis in axes) / 2


def membrane(u, force):
    return dirichlet(u) - jnp.sum(force * u)


def poisson(force):
    a, b = (scipy.sparse.diags([-1.0, 2, -1], [-1, 0, 1], (n, n)) for n in force.shape)
    laplacian = scipy.sparse.kronsum(b, a, "csc")
    return scipy.sparse.linalg.spsolve(laplacian, force.ravel()).reshape(force.shape)


def work(result):
    return result.nfev + result.nhev


@pytest.mark.parametrize("shape", [(9,), (23, 10, 2), (3, 8, 9, 11), (2, 301)])
@pytest.mark.varied
def test_it_is_symmetric_and_positive_definite_whatever_the_products(shape, monkeypatch):
    # With this limit, even small grids have both kinds of level.
    monkeypatch.setattr(grid, "_MAX_STACKED_WORK", 2**10)
    field, rng = grid.Grid(shape), np.random.default_rng(0)

    @jax.jit
    def matrix(hv):
        guess = scales.initial_guess(field, hv)
        own = guess._replace(levels=scales.equilibrate(field, guess, hv, 1.0, False)[0])
        apply = lambda v: scales.precondition(field, own, scales.coarse_weights(field, own), v)
        return jax.vmap(apply)(jnp.eye(hv.size).reshape(-1, *shape)).reshape(hv.size, -1)

    p = np.asarray(matrix(rng.normal(size=shape) * rng.integers(0, 2, shape)))
    np.testing.assert_allclose(p, p.T, atol=1e-12 * p.max())
    assert np.linalg.eigvalsh(p)[0] > 0


def test_the_default_call_in_float32_with_a_scalar_beside_a_grid_of_odd_sides():
    force = np.float32(1e-9 * np.random.default_rng(0).uniform(size=(101, 67)))
    fun = lambda p: 1e12 * membrane(p["u"], force) + (p["gain"] / 1e4 - 2) ** 2
    result = jaxcg.minimize(fun, dict(u=0 * force, gain=np.float32(0)), **MULTILEVEL)
    assert result.success and np.isclose(result.x["gain"], 2e4, rtol=1e-4) and result.nfev < 80
    np.testing.assert_allclose(result.x["u"], exact := poisson(force), atol=1e-3 * exact.max())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "cg", "ndcg"])
def test_the_count_hardly_grows_with_the_grid(method):
    counts = []
    for side in 32, 256:
        force = np.full((side, side), side**-2.0)
        least = membrane(poisson(force), force)
        options = dict(method=method, gtol=0, ftarget=least * (1 - 1e-8), **MULTILEVEL)
        result = jaxcg.minimize(membrane, 0 * force, (force,), **options)
        assert result.success and result.nhev > 0
        counts.append(work(result))
    assert counts[1] < 2 * counts[0]


@pytest.mark.slow
def test_a_complex_line_a_cube_and_channels():
    rng = np.random.default_rng(0)
    truth = dict(line=rng.normal(size=(500, 2)) @ [1, 1j], cube=rng.normal(size=(12, 9, 17, 3)))
    fun = lambda p: (
        dirichlet(p["line"] - truth["line"], (0,)) + dirichlet(p["cube"] - truth["cube"], (0, 1, 2))
    )
    result = jaxcg.minimize(fun, jax.tree.map(np.zeros_like, truth), gtol=1e-10, **MULTILEVEL)
    assert result.success and work(result) < 200
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), result.x, truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        dict(bounds=jaxcg.Bounds(upper=0.04)),
        dict(constraints=jaxcg.Constraint(lambda u, _: jnp.mean(u), 0.01, 0.01)),
        dict(l1=0.5 / SIDE**2),
        dict(jit=False),
    ],
    ids=lambda options: next(iter(options)),
)
def test_it_finds_the_plain_defaults_minimum_in_fewer_evaluations(options):
    ours, plain = (
        jaxcg.minimize(membrane, 0 * FORCE, (FORCE,), **options, **more)
        for more in (MULTILEVEL, {})
    )
    assert ours.success and work(ours) < work(plain)
    np.testing.assert_allclose(ours.x, plain.x, atol=1e-6)


@pytest.mark.slow
def test_a_lattice_of_spins_follows_the_great_circle_between_its_edges():
    def energy(spins):
        edges = np.broadcast_to(np.eye(3)[:2, None, None], (2, 1, 48, 3))
        whole = jnp.concatenate([edges[0], spins, edges[1]])
        return sum(jnp.sum(jnp.diff(whole, axis=axis) ** 2) for axis in (0, 1))

    x0 = np.array([1, 1, 0.5]) + 0.2 * np.random.default_rng(0).normal(size=(63, 48, 3))
    result = jaxcg.minimize(energy, x0, manifold=jaxcg.manifolds.Sphere(), **MULTILEVEL)
    angles = np.arange(1, 64) * np.pi / 128
    assert result.success and result.nfev < 100
    np.testing.assert_allclose(result.x[:, 7, :2], np.c_[np.cos(angles), np.sin(angles)], atol=1e-7)


@pytest.mark.slow
def test_a_saved_solver_goes_on_bit_for_bit():
    solver = jaxcg.Solver(lambda u: membrane(u, FORCE) + jnp.sum(u**4), gtol=1e-12, **MULTILEVEL)
    paused = solver.run(solver.init(0 * FORCE), steps=5)
    ends = [solver.result(solver.run(s)) for s in (paused, solver.load(solver.save(paused)))]
    assert ends[0].success
    jax.tree.map(np.testing.assert_array_equal, *ends)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["map", "vmap"])
def test_a_batch(strategy):
    forces = np.stack([FORCE, 1e5 * FORCE.T, 0 * FORCE])
    options = dict(x0_axis=None, args_axes=0, strategy=strategy, **MULTILEVEL)
    runs = jaxcg.minimize_batch(membrane, 0 * FORCE, (forces,), **options)
    assert runs.success.all()
    np.testing.assert_allclose(runs.x, [*map(poisson, forces)], rtol=1e-6)


@pytest.mark.slow
def test_the_derivative_of_the_solution_is_another_poisson_solve():
    total = lambda force: jaxcg.minimize(membrane, 0 * FORCE, (force,), **MULTILEVEL).x.sum()
    np.testing.assert_allclose(jax.grad(total)(FORCE), poisson(np.ones_like(FORCE)), rtol=1e-6)


def test_no_grid_and_another_name_are_errors():
    with pytest.raises(ValueError, match="needs a grid"):
        jaxcg.minimize(jnp.sum, np.zeros((3, 3)), **MULTILEVEL)
    with pytest.raises(ValueError, match='or "multilevel"'):
        jaxcg.minimize(jnp.sum, np.zeros(99), preconditioner="multigrid")


def test_spins_are_solved_whatever_the_unit_of_their_energy():
    """In joules, the squares of the gradient underflow. The ground state points along z."""

    def energy(m, unit):
        exchange = sum(jnp.sum(jnp.diff(m, axis=axis) ** 2) for axis in (0, 1))
        return unit * (exchange + 0.05 * jnp.sum(m[..., :2] ** 2))

    x0 = np.float32(0.3 * np.random.default_rng(0).normal(size=(48, 48, 3)) + [0, 0, 1])
    for unit in np.float32([1, 1e-22, 1e-26, 1e25]):
        result = jaxcg.minimize(energy, x0, unit, manifold=jaxcg.manifolds.Sphere(), **MULTILEVEL)
        assert result.success and result.nfev < 100 and np.abs(result.x[..., :2]).max() < 1e-3
