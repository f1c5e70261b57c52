"""Each accepted step, checked against its rule's own inequalities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import Recorder, quadratic, random_quadratic, rosenbrock, start

import jaxcg
from jaxcg import Method, Status, steps
from jaxcg.rules.steps import line


def more_thuente(a):
    """The six functions of Moré and Thuente (1994), section 5."""

    def yanai(b1, b2):
        weight = lambda b: np.hypot(1, b) - b
        return weight(b1) * jnp.hypot(1 - a, b2) + weight(b2) * jnp.hypot(a, b1)

    corner = jnp.where(jnp.abs(a - 1) >= 0.01, jnp.abs(a - 1), (a - 1) ** 2 / 0.02 + 0.005)
    return [
        -a / (a**2 + 2),
        (a + 0.004) ** 5 - 2 * (a + 0.004) ** 4,
        corner + 2 * 0.99 / (39 * np.pi) * jnp.sin(39 * np.pi / 2 * a),
        yanai(0.001, 0.001),
        yanai(0.01, 0.001),
        yanai(0.001, 0.01),
    ]


def phi(a, kind, c):
    wavy = (a - 3 * c[0]) ** 2 + c[1] * jnp.sin(9 * c[2] * a) / 3 + c[3] * a**4
    return jnp.stack([*more_thuente(a), wavy])[kind]


RNG = np.random.default_rng(1)
KINDS = np.r_[np.repeat(np.arange(6), 4), np.full(200, 6)]
FIRSTS = np.r_[np.tile([1e-3, 1e-1, 1e1, 1e3], 6), 10 ** RNG.uniform(-6, 6, 200)]
SHAPES = RNG.uniform(0.05, 1, (len(KINDS), 4))


@pytest.mark.parametrize(
    ("rule", "lowest", "highest"),  # the range of φ′(α) / |φ′(0)|
    [
        (steps.StrongWolfe(1e-3, 0.1, first="unit"), -0.1, 0.1),
        (steps.StrongWolfe(1e-4, 1e-3, first="unit"), -1e-3, 1e-3),
        (steps.WeakWolfe(0.3, 0.4, first="unit"), -0.4, np.inf),
        (steps.GeneralizedWolfe(1e-3, 0.3, 0.01, first="parabola"), -0.3, 0.01),
        (steps.ApproximateWolfe(0.1, 0.9, epsilon=0.0, first="unit"), -0.9, np.inf),
        (steps.Armijo(0.3, first="unit"), -np.inf, np.inf),
        (steps.Goldstein(0.3, first="unit"), -np.inf, np.inf),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.varied
def test_the_accepted_step_meets_its_inequalities(rule, lowest, highest):
    at = jax.vmap(jax.value_and_grad(phi))
    f0, slope0 = at(np.zeros(len(KINDS)), KINDS, SHAPES)
    # This preconditioner makes a unit step as long as each case's first trial.
    result = jaxcg.minimize_batch(
        lambda a, kind, c, _: phi(a, kind, c),
        np.zeros(len(KINDS)),
        (KINDS, SHAPES, FIRSTS / np.abs(slope0)),
        args_axes=0,
        method=Method("prp", rule),
        preconditioner=lambda a, v, kind, c, factor: factor * v,
        gtol=0.0,
        maxiter=1,
    )
    assert set(result.status.tolist()) <= {Status.ITERATION_LIMIT, Status.CONVERGED}
    f, slope = at(result.x, KINDS, SHAPES)
    promised, ratio = result.x * slope0, slope * np.sign(result.x) / np.abs(slope0)
    decreased = f <= f0 + rule.delta * promised + 1e-15
    if isinstance(rule, steps.ApproximateWolfe):
        decreased |= (f <= f0) & (ratio <= 1 - 2 * rule.delta)
    assert np.all(promised < 0) and np.all(decreased)
    assert np.all((lowest - 1e-9 <= ratio) & (ratio <= highest + 1e-9))
    if isinstance(rule, steps.Goldstein):
        assert np.all(f >= f0 + (1 - rule.delta) * promised)
    assert np.median(result.nfev) <= 12 and result.nfev.max() <= 40


@pytest.mark.parametrize(
    "step", [steps.StrongWolfe(max_step=10, first="parabola"), steps.ShiShen(max_step=10)]
)
def test_no_trial_lies_beyond_max_step(step):
    fun, iterates = Recorder(lambda x: 0.001 * (x - 500) ** 2), [(0, 0.0)]
    note = lambda result: iterates.append((int(result.nfev), float(result.x)))
    result = jaxcg.minimize(fun, 0.0, method=Method("prp+", step), gtol=1e-9, callback=note)
    assert result.success and result.x == pytest.approx(500)
    for (begin, origin), (end, _) in zip(iterates, iterates[1:], strict=False):  # noqa: RUF007
        assert np.abs(np.array(fun.points[begin:end]) - origin).max() <= 10 + 1e-12


def test_only_the_approximate_test_reaches_a_tight_tolerance():
    fun = lambda x, a, b: quadratic(x, a, b) + 1e3
    problem = dict(x0=np.zeros(20), args=random_quadratic(20), gtol=1e-12)
    strict = jaxcg.minimize(fun, method=Method("prp+", steps.StrongWolfe()), **problem)
    assert strict.status == Status.PRECISION_LIMIT
    assert jaxcg.minimize(fun, method="prp+", **problem).success


def test_noise_far_above_the_rounding_of_f_does_not_stop_the_search():
    a, b = random_quadratic(20)
    fun = lambda x: (
        (quadratic(x, a, b) + 1e10 * jnp.sum(x**2))
        - 1e10 * jnp.sum(x * x[::-1][::-1] * 1.0000000000000002)
    )
    result = jaxcg.minimize(fun, np.zeros(20), jac=lambda x: a @ x - b, gtol=1e-10)
    assert result.success
    np.testing.assert_allclose(result.x, np.linalg.solve(a, b), atol=1e-9)


def test_a_steep_fall_is_not_noise_when_the_slope_comes_back():
    rule, array = steps.ApproximateWolfe(sigma=0.5), jnp.asarray
    limits = line.Limits(array(1e9), False, array(1e3), array(1e3), 0.0)

    def noise_after(*trials):
        search = rule.start(array(1.0), array(1e-6), limits)
        for count, (step, value, slope) in enumerate(array(trials), 1):
            trial = line.Trial(step, value, slope, step, array(False))
            search = rule.tell(search, trial, array(count), limits)
        return search.noise

    assert noise_after((1.0, -20.0, -40.0), (2.0, -50.0, -1.0)) == 1e-6
    assert noise_after((1.0, -1.0, -1.0), (2.0, -50.0, -1.0)) >= 50  # no slope explains this one


def path(method, count, fun=rosenbrock):
    points = [start(4)]
    note = lambda result: points.append(result.x)
    jaxcg.minimize(fun, points[0], method=method, gtol=0.0, maxiter=count, callback=note)
    return np.array(points)


def test_a_nonmonotone_search_keeps_below_zhang_and_hagers_average():
    spectral = lambda p: jaxcg.directions.Terms(0, theta=p.alpha * p.d_d / p.d_y)
    points = path(Method(spectral, steps.Armijo(first="unit", nonmonotone=0.85)), 40)
    values, gradients = jax.vmap(jax.value_and_grad(rosenbrock))(points)
    average, weight, moves = values[0], 1.0, np.diff(points, axis=0)
    for f, g, s in zip(values[1:], gradients, moves, strict=False):
        assert f <= average + 1e-4 * g @ s
        weight = 0.85 * weight + 1
        average += (f - average) / weight
    assert np.any(np.diff(values) > 0)
    # The second step is Barzilai and Borwein's, unless it was halved.
    theta = moves[0] @ moves[0] / (moves[0] @ (gradients[1] - gradients[0]))
    np.testing.assert_allclose(moves[1], -theta * gradients[1])


def test_acceleration_makes_a_loose_search_exact_on_a_quadratic():
    a, b = random_quadratic(4)
    method = Method("fr", steps.WeakWolfe(sigma=0.9, accelerate=True))
    points = path(method, 4, lambda x: quadratic(x, a, b))
    np.testing.assert_allclose(points[-1], np.linalg.solve(a, b), atol=1e-9)


def test_a_users_own_search_takes_the_steps_of_the_one_that_it_spells_out():
    halving = lambda trial, memory: (trial.value <= -1e-4 * trial.step, trial.step / 2, memory + 1)
    own, armijo = steps.Custom(halving, 1, first="unit"), steps.Armijo(first="unit")
    np.testing.assert_allclose(*(path(Method("prp+", step), 8) for step in (own, armijo)))
    with pytest.raises(TypeError, match="accept, next_step, memory"):
        path(Method("prp+", steps.Custom(lambda trial, memory: True)), 1)
