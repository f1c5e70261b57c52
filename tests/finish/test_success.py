"""With no tolerance, success means a minimum: in any units, and not at noise or kinks."""

import fits
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from jaxcg import Bounds, Status

pytestmark = pytest.mark.usefixtures("single_precision")

TIMES, YEARS = np.linspace(0, 4, 50), np.arange(2000.0, 2025)
LIVES = 1e-6 * (-np.log(1 - (np.arange(1, 51) - 0.5) / 50)) ** 0.4


def weibull(x, _):
    ratios = LIVES / x[0]
    return -jnp.sum(jnp.log(x[1] / x[0]) + (x[1] - 1) * jnp.log(ratios) - ratios ** x[1])


# Objectives of two variables and a constant, behind one switch so that they share a compilation.
PAIRS = {
    "decay": lambda x, a: jnp.sum((x[0] * jnp.exp(-x[1] * TIMES) - 2 * a * np.exp(-TIMES)) ** 2),
    "line": lambda x, _: jnp.mean((x[0] + x[1] * YEARS - 370 - 2 * (YEARS - 2000)) ** 2),
    "steep": lambda x, a: 1 + jnp.sum((x / a - 1) ** 2),
    "weibull": weibull,
    "saddle": lambda x, _: x[0] ** 2 + (x[1] ** 2 - 1) ** 2,
    "twisted": lambda x, _: x[0] * x[1] + jnp.sum(x**4) / 4,
    "inflection": lambda x, a: a + (x[0] - 1) ** 3 + (x[0] - 1) ** 4 + (x[1] - x[0]) ** 2,
    "fifth power": lambda x, a: a + x[0] ** 5 + x[0] ** 6 + x[1] ** 2,
    "cube": lambda x, _: (8 - x[0] ** 3) ** 2 + x[1] ** 2,
    "frozen": lambda x, _: (x[0] - 1) ** 2 + jnp.cosh(jax.lax.stop_gradient(x[1])),
    "faint": lambda x, a: (x[0] - 1 / 3) ** 2 + a * jnp.cosh(x[1] - 2),
    "huge": lambda x, a: jnp.cosh(x[0] / a - 1) + jnp.cosh(x[1] * a - x[0] / a),
}


def pair(x, index, constant):
    return jax.lax.switch(index, list(PAIRS.values()), x, constant)


def solve(name, x0, constant=1.0, **options):
    index = np.array(list(PAIRS).index(name), np.int32)
    return jaxcg.minimize(pair, x0, (index, constant), **options)


@pytest.mark.parametrize(
    ("name", "x0", "constant", "solution", "tolerance"),
    [
        ("decay", [1e-6, 2], 1e-6, [2e-6, 1], 1e-5),
        ("decay", [1e-12, 2], 1e-12, [2e-12, 1], 1e-5),
        ("line", [0, 0], 1.0, [-3630, 2], 1e-3),
        ("steep", [1, 1], 1e-9, [1e-9, 1e-9], 1e-4),
        ("steep", [1, 1], 1e-15, [1e-15, 1e-15], 1e-4),
        ("weibull", [5e-7, 1], 1.0, [0.9995e-6, 2.535], 3e-4),
        ("saddle", [1, 0], 1.0, [0, 1], 1e-6),
        ("saddle", [0, 0], 1.0, [0, 1], 1e-6),
        ("inflection", [1, 1], 0.0, [0.25, 0.25], 1e-5),
        ("inflection", [3, 2], 3.0, [0.25, 0.25], 1e-5),
        ("fifth power", [3, 2], 0.0, [-5 / 6, 0], 1e-5),
        ("fifth power", [3, 2], 1.0, [-5 / 6, 0], 1e-5),
        ("cube", [0, 0], 1.0, [2, 0], 1e-6),
        ("frozen", [3, 2], 1.0, [1, 2], 1e-6),
        ("twisted", [0, 0], 1.0, [1, -1], 1e-5),
        ("faint", [5, -1], 1e-20, [1 / 3, 2], 1e-5),
        ("huge", [0, 0], 1e-25, [1e-25, 1e25], 1e-5),
    ],
)
def test_units_valleys_and_saddles(name, x0, constant, solution, tolerance):
    result = solve(name, x0, constant)
    assert result.success
    scale = np.where(solution, np.abs(solution), 1)
    # Only these two have a pair of minima, at x and at −x.
    signs = (1, -1) if name in ("saddle", "twisted") else (1,)
    assert (
        min(np.max(abs(sign * result.x - np.array(solution)) / scale) for sign in signs)
        <= tolerance
    )


@pytest.mark.slow
def test_amplitudes_of_1e_15_in_float64():
    with jax.enable_x64(True):
        t = jnp.linspace(0, 4, 50)
        fun = lambda x: jnp.sum((x[0] * jnp.exp(-x[1] * t) - 2e-15 * jnp.exp(-t)) ** 2)
        result = jaxcg.minimize(fun, [1e-15, 2])
    assert result.success
    np.testing.assert_allclose(result.x, [2e-15, 1], rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("n", [30, 100])
def test_a_rotated_valley_of_condition_a_million(n):
    rng, weights = np.random.default_rng(0), np.r_[1, np.full(n - 1, 1e6)]
    fun = lambda x, q, c: jnp.sum(weights * (q @ (x - c)) ** 2) - 1200
    for _ in range(10):
        q, c = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.uniform(-50, 50, n)
        result = jaxcg.minimize(fun, rng.uniform(-100, 100, n), (q, c))
        assert result.success and np.abs(result.x - c).max() < 0.5


@pytest.mark.slow
def test_nists_mgh10_from_its_far_start():
    """Meyer's thermistor, with the certified values of NIST's Statistical Reference Datasets."""
    seen = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744]
    seen = np.array([*seen, 8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872])
    fun = lambda b: jnp.sum((b[0] * jnp.exp(b[1] / (np.arange(50, 130, 5) + b[2])) - seen) ** 2)
    with jax.enable_x64(True):
        result = jaxcg.minimize(fun, [2, 400_000, 25_000])
    assert result.success
    np.testing.assert_allclose(result.x, [5.6096364710e-3, 6181.3463463, 345.22363462], rtol=1e-6)


@pytest.mark.slow
def test_a_long_chain_with_half_its_units_tiny():
    rng = np.random.default_rng(0)
    units, ones = rng.permutation(np.repeat([1e-6, 1], 1000)), np.ones(2000)
    args = units, 1.0, ones, 2.0
    result = jaxcg.minimize(fits.in_units("chains 2000"), units * rng.uniform(0.5, 2, 2000), args)
    assert result.success and result.nfev + result.nhev <= 400
    np.testing.assert_allclose(result.x, units, rtol=1e-5)


@pytest.mark.parametrize(
    ("family", "lanes", "dtype"),
    [("regressions 20", 8, np.float32)]
    + [
        pytest.param(*case, marks=pytest.mark.slow)
        for case in [
            ("curves", 64, np.float32),
            ("curves", 64, np.float64),
            ("regressions 20", 16, np.float32),
            ("regressions 100", 8, np.float64),
            ("chains 2000", 6, np.float32),
        ]
    ],
)
def test_random_units_change_neither_the_answer_nor_much_the_cost(family, lanes, dtype):
    with jax.enable_x64(True):
        starts, answers, args = fits.cases(family, lanes)
    rng, costs, fun = np.random.default_rng(1), [], fits.in_units(family)
    # On the device the kind of curve is traced, so all the kinds share one program.
    lane = lambda x0, *a: jax.device_get(jaxcg.minimize(fun, x0, jax.device_put(a)))
    for decades in (0, 7):
        units, sizes = (10 ** rng.uniform(-decades, decades, s) for s in (starts.shape, lanes))
        with jax.enable_x64(dtype == np.float64):
            runs = [*map(lane, starts * units, units, sizes, *args)]
        runs = jax.tree.map(lambda *leaves: np.array(leaves), *runs)
        errors = (np.abs(runs.x / units - answers) / (1 + np.abs(answers))).max(1)
        right = errors < (1e-3 if dtype == np.float32 else 1e-6)
        assert not np.any(runs.success & ~right) and np.mean(runs.success) >= 0.98
        costs.append(runs.nfev + runs.nhev)
    assert costs[1].sum() <= 3 * costs[0].sum()


@pytest.mark.slow
def test_a_minimum_of_zero_at_zero_among_many_variables():
    fun = lambda x: jnp.sum(np.geomspace(1, 100, 200) * x**2) + jnp.sum(jnp.diff(x) ** 2)
    result = jaxcg.minimize(fun, np.random.default_rng(1).normal(size=200))
    assert result.success and abs(result.x).max() < 1e-12 and result.nfev < 100


def test_a_saddle_among_many_variables_and_one_on_a_bound():
    fun = lambda x: jnp.sum((x[1:] - 1) ** 2) + jnp.sum(jnp.diff(x[1:]) ** 2) + (x[0] ** 2 - 1) ** 2
    for side in (
        Bounds(np.zeros(500), np.full(500, 9.0)),
        Bounds(np.r_[-9, np.zeros(499)], np.r_[0, np.ones(499)]),
    ):
        result = jaxcg.minimize(fun, np.zeros(500), bounds=side)
        assert result.success and result.fun < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(("n", "method"), [(2, "cg"), (100, "auto")])
def test_no_start_ends_at_an_inflection(n, method):
    def fun(x):  # its only minimum is at x₀ = −3/4
        rest = jnp.sum(jnp.linspace(1, 5, n - 2) * (x[2:] - 1) ** 2)
        return 3 + x[0] ** 3 + x[0] ** 4 + (x[1] - 2 * x[0] - 1) ** 2 + rest

    starts = np.random.default_rng(0).uniform(2, 6, (32, n)).astype(np.float32)
    result = jax.vmap(lambda x0: jaxcg.minimize(fun, x0, method=method))(starts)
    assert result.success.all()
    np.testing.assert_allclose(result.x[:, 0], -0.75, rtol=1e-4)


@pytest.mark.slow
def test_an_inflection_meets_no_ftol_and_none_hides_on_a_bound():
    result = solve("inflection", jnp.array([3.0, 2]), 3.0, ftol=1e-3)
    assert result.success and result.fun < (3 - 27 / 256) * (1 + 1e-3)
    for side in (1.0, -1.0):
        walls = Bounds(min(0.0, -side), max(0.0, -side))
        result = jaxcg.minimize(lambda x, side: side * x**3, 0.0, (side,), bounds=walls)
        assert result.success and result.x == -side


@pytest.mark.slow
def test_a_budget_that_ends_beside_an_inflection_is_no_success():
    for maxfev in range(1, 12):
        result = solve("inflection", jnp.ones(2), 0.0, maxfev=maxfev)
        assert result.nfev + result.nhev <= maxfev
        assert not result.success or abs(result.x[0] - 0.25) < 1e-4


@pytest.mark.slow
def test_a_product_of_many_variables_leaves_zero_and_an_unused_one_stays():
    fun = lambda x, used, target: (jnp.prod(jnp.where(used, x, 1)) - target) ** 2
    run = jax.jit(lambda *args: jaxcg.minimize(fun, jnp.zeros(9), args))
    for factors in range(3, 9):
        for target in (1.0, -1.0):
            result = run(np.arange(9) < factors, target)
            assert result.success and result.fun < 1e-10 and not result.x[factors:].any()


@pytest.mark.slow
def test_many_variables_with_a_plain_curvature_do_not_roam():
    n = 2**18
    centre = jnp.linspace(-2, 2, n, dtype=jnp.float32)
    result = jaxcg.minimize(lambda x: jnp.sum((x - centre) ** 2 + 1), jnp.zeros_like(centre))
    assert result.success and abs(result.x - centre).max() < 1e-5
    assert result.nhev < 48  # roaming alone takes 48


@pytest.mark.slow
def test_a_product_leaves_zero_within_its_bounds_and_its_max_change():
    trials = []

    def fun(x):
        jax.debug.callback(trials.append, x, ordered=True)
        return (1 - jnp.prod(x)) ** 2

    result = jaxcg.minimize(fun, jnp.zeros(4), bounds=Bounds(0, 9), max_change=0.25)
    assert result.success and result.fun < 1e-10
    assert np.min(trials) >= 0 and abs(np.diff(trials, axis=0)).max() <= 0.25 * (1 + 1e-6)


def network_loss(layers, h, y):
    for weights, bias in layers[:-1]:
        h = jnp.tanh(h @ weights + bias)
    return jnp.mean((h @ layers[-1][0] + layers[-1][1] - y) ** 2)


@pytest.mark.slow
def test_small_weights_beside_biases_of_zero_do_not_saturate():
    run = jax.jit(lambda layers, *data: jaxcg.minimize(network_loss, layers, data, maxiter=100))
    rng = np.random.default_rng(0)
    draw = lambda size, *shape: jnp.float32(size * rng.normal(size=shape))
    for size in (1e-2, 2e-2) * 3:
        shapes = [(3, 32), (32, 32), (32, 32), (32, 1)]
        layers = [(draw(size, a, b), jnp.zeros(b, jnp.float32)) for a, b in shapes]
        x = draw(1, 32, 3)
        y = jnp.sin(x[:, :1]) + 1
        assert run(layers, x, y).fun < 0.1 * y.var()


@pytest.mark.slow
def test_a_deep_network_from_zero_or_small_weights_does_better_than_its_mean():
    run = jax.jit(lambda layers, *data: jaxcg.minimize(network_loss, layers, data, maxiter=300))
    rng = np.random.default_rng(0)
    for size in (0, 1e-3, 1e-2):
        draw = lambda *shape, size=size: jnp.float32(size * rng.normal(size=shape))
        for offset in (0, 3, 0, 3):
            layers = [(draw(a, b), draw(b)) for a, b in [(2, 3), (3, 3), (3, 3), (3, 1)]]
            x = draw(40, 2, size=1)
            y = jnp.tanh(x @ draw(2, 1, size=1)) + offset + draw(40, 1, size=0.1)
            assert run(layers, x, y).fun < 0.9 * y.var(), (size, offset)


def test_a_gradient_with_no_derivative_takes_differences():
    def fun(x):
        def on_host(x):
            residuals = x[0] * np.exp(-x[1] * TIMES) - 2e-6 * np.exp(-TIMES)
            slopes = np.exp(-x[1] * TIMES) * [np.ones(50), -x[0] * TIMES]
            return np.float32(residuals @ residuals), np.float32(2 * slopes @ residuals)

        return jax.pure_callback(on_host, (jax.ShapeDtypeStruct((), x.dtype), x), x)

    result = jaxcg.minimize(fun, [1e-6, 2], jac=True)
    assert result.success and result.nhev > 0
    np.testing.assert_allclose(result.x, [2e-6, 1], rtol=1e-5)


def evaluations_to_the_floor(fun, x0, noise):
    """The result, and the evaluations that first came within `noise` of its value."""
    seen = []
    note = lambda result: seen.append((float(result.fun), int(result.nfev + result.nhev)))
    result = jaxcg.minimize(fun, x0, callback=note)
    return result, next(count for f, count in seen if f <= result.fun + noise)


@pytest.mark.slow
def test_a_fit_through_an_adaptive_solver_ends_soon_after_its_noise_floor():
    import diffrax

    def populations(rates):
        field = lambda t, y, r: jnp.array([r[0] - r[1] * y[1], r[2] * y[0] - r[3]]) * y
        control = diffrax.PIDController(rtol=1e-5, atol=1e-5)
        options = dict(
            saveat=diffrax.SaveAt(ts=np.linspace(0, 10, 30)), stepsize_controller=control
        )
        term = diffrax.ODETerm(field)
        return diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, 10, 0.1, jnp.ones(2), rates, **options
        ).ys

    with jax.enable_x64(True):
        truth = jnp.array([1.5, 1, 1, 3])
        seen = populations(truth) + 0.05 * np.random.default_rng(0).normal(size=(30, 2))
        fun = lambda rates: jnp.sum((populations(rates) - seen) ** 2)
        result, floor = evaluations_to_the_floor(fun, [1.4, 1.1, 0.9, 2.8], 1e-6)
    np.testing.assert_allclose(result.x, truth, rtol=0.05)
    assert result.nfev + result.nhev <= floor + 70 and result.success


def test_a_gaussian_process_that_is_noisy_in_float32_ends_at_its_float64_minimum():
    t = np.linspace(0, 1, 30)
    seen = np.sin(5 * t) + 0.01 * np.random.default_rng(0).normal(size=30)

    def fun(logs):
        height, width, noise = jnp.exp(logs)
        kernel = height**2 * jnp.exp(-(((t[:, None] - t) / width) ** 2) / 2)
        root = jnp.linalg.cholesky(kernel + noise**2 * jnp.eye(30))
        white = jax.scipy.linalg.solve_triangular(root, jnp.asarray(seen), lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diagonal(root)))

    result = jaxcg.minimize(fun, [0.0, -1, -2])
    with jax.enable_x64(True):
        theirs = scipy.optimize.minimize(jax.jit(jax.value_and_grad(fun)), [0.0, -1, -2], jac=True)
    assert result.success and np.allclose(result.x, theirs.x, atol=1e-4)


def test_a_lasso_written_with_abs_is_pointed_to_l1():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(100, 200))
    seen = features[:, :10] @ rng.normal(size=10) + 0.1 * rng.normal(size=100)
    fun = lambda w: jnp.mean((features @ w - seen) ** 2) / 2 + 0.02 * jnp.sum(jnp.abs(w))
    with jax.enable_x64(True):
        result = jaxcg.minimize(fun, np.zeros(200))
    assert result.status == Status.PRECISION_LIMIT and "l1=" in result.message
    assert result.nfev + result.nhev <= 10_000  # rounding moves it from 1,200 to 4,200


@pytest.mark.slow
def test_a_leap_in_mixed_units_does_not_end_on_a_plateau():
    """A first step of 1% of ‖x‖∞ would take the sigmoid's middle far past the data."""
    t, units = np.linspace(0, 1, 40), np.array([1e4, 1e3, 1e-5, 1e2])
    curve = lambda z: z[0] * jax.nn.sigmoid(z[1] * (t - z[2])) + z[3]
    fun = lambda x: jnp.sum((curve(x / units) - curve([2, 12, 0.5, 1])) ** 2)
    for start in [2.5, 9, 0.4, 1.9], [1.5, 14, 0.6, 0.2]:
        result = jaxcg.minimize(fun, start * units)
        assert result.success
        np.testing.assert_allclose(result.x / units, [2, 12, 0.5, 1], rtol=1e-4)


@pytest.mark.slow
def test_a_wide_network_leaves_zero():
    rng = np.random.default_rng(0)
    layers = [(np.zeros((a, b)), np.zeros(b)) for a, b in [(2, 8), (8, 8), (8, 8), (8, 1)]]
    x = rng.normal(size=(40, 2))
    y = np.tanh(x @ [[1], [-1]]) + 3
    assert jaxcg.minimize(network_loss, layers, (x, y), maxiter=100).fun < 0.1 * y.var()
