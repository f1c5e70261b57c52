"""An edit to f gives the new answer, and compiles only if the formula has changed."""

import gc
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcg
from jaxcg.api.minimize import compiled, prepare
from jaxcg.tracing import cache
from jaxcg.tracing.variables import Variables

CHEAP = dict(method="cg", gtol=1e-8)
X0 = np.array([0.5, 0.25])
CENTRE = 0.0


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def centre():
    return CENTRE


def solved(fun, **options):
    return jaxcg.minimize(fun, X0, **CHEAP | options).x


def traced(fun, args=(), **options):
    """The program and its constants, with no compilation."""
    return compiled(prepare(fun, Variables.of(X0), args, **CHEAP | options))


def value_and_gradient(program, constants):
    data = prepare(bowl, Variables.of(X0), (), **CHEAP).inputs.data  # the method's settings
    f, (g,), _ = program.traces.programs["both"](constants["both"], data, (X0,))
    return f, g


def test_a_rebound_global_or_closure_variable_gives_the_new_answer(monkeypatch):
    shift = 0.0
    fun = lambda x: bowl(x, centre() + shift)
    for own, shift in [(1.0, 0.0), (2.0, 0.0), (2.0, 3.0)]:
        monkeypatch.setitem(globals(), "CENTRE", own)
        np.testing.assert_allclose(solved(fun), own + shift)


def test_a_cell_that_is_run_again_compiles_nothing(compilations):
    notebook = dict(jnp=jnp, solved=solved)
    cell = "def f(x): return jnp.sum((x - {}) ** 2)\nx = solved(f)"
    exec(cell.format(7), notebook)
    compilations.clear()
    for number in (0, 1, -2.5):
        exec(cell.format(number), notebook)
        np.testing.assert_allclose(notebook["x"], number, atol=1e-8)
    assert not compilations


class Module(eqx.Module):
    def __call__(self, x):
        return bowl(x, CENTRE)


@jax.custom_vjp
def pulled(x):
    return jnp.sum(x)


pulled.defvjp(lambda x: (pulled(x), x), lambda x, g: (2 * g * (x - CENTRE),))
READERS = {
    "a helper": lambda x: bowl(x, centre()),
    "a pytree": Module(),
    "a custom rule": lambda x: pulled(x),
}


@pytest.mark.parametrize("fun", READERS.values(), ids=READERS)
def test_a_global_is_seen_through(fun, monkeypatch):
    for value in (1.0, 2.0):
        monkeypatch.setitem(globals(), "CENTRE", value)
        program, constants = traced(fun)
        np.testing.assert_allclose(value_and_gradient(program, constants)[1], 2 * (X0 - value))


def test_changes_in_place_and_a_new_helper_are_seen():
    table, space, array, helper = {"a": 0.0}, types.SimpleNamespace(b=0.0), np.zeros(2), abs
    fun = lambda x: bowl(x, helper(table["a"] + space.b + array))
    slope = lambda: value_and_gradient(*traced(fun))[1] / 2 - X0
    assert not slope().any()
    table["a"] = 1.0
    assert slope().tolist() == [-1, -1]
    space.b = 2.0
    assert slope().tolist() == [-3, -3]
    array[1] = 1
    assert slope().tolist() == [-3, -4]
    helper = np.negative
    assert slope().tolist() == [3, 4]


def test_a_warm_call_traces_f_once_and_a_jitted_f_not_at_all(monkeypatch):
    traces = []

    def fun(x):
        traces.append(None)
        return bowl(jax.nn.softplus(x), 1.0)

    jitted = jax.jit(fun)
    programs = [traced(f)[0] for f in (fun, jitted)]
    traces.clear()
    monkeypatch.setattr(jax, "jvp", None)  # Any trace of a derivative would now fail.
    monkeypatch.setattr(jax, "grad", None)
    assert [traced(f)[0] for f in (fun, jitted)] == programs and len(traces) == 1


def test_jaxs_settings_and_clear_caches_give_a_new_program():
    program = lambda: traced(lambda x: bowl(x, 1.0))[0]
    usual = program()
    with jax.threefry_partitionable(False):
        assert program() is program() is not usual
    assert program() is usual
    jax.clear_caches()
    assert program() is not usual


def with_arrays(a, b):
    return lambda x: bowl(b @ (a * x), 1.0)


FAMILIES = {
    "a number": lambda c: lambda x: bowl(x, c),
    "an integer": lambda c: lambda x: jnp.sum(jnp.where(x > 0.3, x, int(c)) * x),
    "arrays": lambda c: with_arrays(np.full(2, c), jnp.full((3, 2), c)),
    "a fractional power": lambda c: lambda x: jnp.sum(x ** (c + 0.1)),
    "JAX's own rules": lambda c: lambda x: jnp.sum(jax.nn.softplus(c * x) + jax.nn.relu(x - c)),
    "a scan": lambda c: (
        lambda x: jnp.sum(lax.scan(lambda s, v: (s * c + v, s * v), 1.0, x, reverse=True)[1])
    ),
    "branches": lambda c: lambda x: lax.cond(x[0] > c, lambda: c, lambda: bowl(x, c)),
    "a while loop": lambda c: (
        lambda x: bowl(x, lax.while_loop(lambda s: s < 9 + c, lambda s: s + c + 1, 0.0))
    ),
    "a checkpoint": lambda c: jax.checkpoint(lambda x: bowl(jnp.sin(c * x), c)),
    "random numbers": lambda c: lambda x: bowl(x, jax.random.normal(jax.random.key(int(c)))),
}


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_new_numbers_get_the_same_program_and_their_own_values(family):
    first, _ = traced(family(3.0))
    for c in (0.0, 1.0):
        program, constants = traced(fun := family(c))
        assert program is first
        expected = jax.jit(jax.value_and_grad(fun))(X0)
        jax.tree.map(np.testing.assert_allclose, value_and_gradient(program, constants), expected)


def with_jvp(slope):
    double = jax.custom_jvp(lambda x: 2 * x)
    double.defjvp(lambda xs, ts: (double(*xs), slope * ts[0]))
    return double


def with_vjp(slope):
    double = jax.custom_vjp(lambda x: 2 * x)
    double.defvjp(lambda x: (2 * x, None), lambda _, g: (slope * g,))
    return double


def with_second_rule(slope):
    square, double = jax.custom_jvp(lambda x: x**2), with_jvp(slope)
    square.defjvp(lambda xs, ts: (xs[0] ** 2, double(*xs) * ts[0]))
    return square


def with_callback(function):
    return lambda x: x * jax.pure_callback(function, x, lax.stop_gradient(x))


DIFFERENT = {
    "powers": (lambda x: x**2, lambda x: x**4),
    "float powers": (lambda x: x**2.0, lambda x: x**4.0),
    "operands": (lambda x: x - jnp.sin(x), lambda x: jnp.sin(x) - x),
    "slices": (lambda x: x[0], lambda x: x[1]),
    "jitted numbers": (jax.jit(lambda x: 2 * x), jax.jit(lambda x: 3 * x)),
    "jitted arrays": (jax.jit(lambda x: X0 * x), jax.jit(lambda x, a=-X0: a * x)),
    "jvp rules": (with_jvp(2.0), with_jvp(3.0)),
    "jvp rules' arrays": (with_jvp(X0), with_jvp(-X0)),
    "vjp rules": (with_vjp(2.0), with_vjp(3.0)),
    "callbacks": (with_callback(np.sin), with_callback(np.cos)),
    "callbacks' numbers": tuple(with_callback(lambda x, c=c: c * x) for c in (1.0, 2.0)),
}


@pytest.mark.parametrize("pair", DIFFERENT.values(), ids=DIFFERENT)
def test_functions_that_look_alike_keep_their_own_gradients(pair):
    for term in pair:
        fun = lambda x, term=term: jnp.sum(term(x))
        np.testing.assert_allclose(value_and_gradient(*traced(fun))[1], jax.grad(fun)(X0))


def with_symbolic_zeros(slope):
    double = jax.custom_jvp(lambda x: 2 * x)
    double.defjvp(lambda xs, ts: (2 * xs[0], slope * ts[0]), symbolic_zeros=True)
    return double


def with_vmap_rule(slope):
    double = jax.custom_batching.custom_vmap(lambda x: 2 * x)
    double.def_vmap(lambda size, batched, x: (slope * x, True))
    return lambda x: x * double(lax.stop_gradient(x))


def with_large_table(slope):
    return jax.jit(lambda x: x * jnp.mean(x[0] * np.full(1000, slope)))


def with_local_callback(slope):
    table = np.full(2, slope)
    return with_callback(lambda x: table * x)


@pytest.mark.parametrize(
    "rule",
    [
        with_jvp,
        with_vjp,
        with_second_rule,
        with_symbolic_zeros,
        with_vmap_rule,
        with_large_table,
        with_local_callback,
    ],
)
def test_a_rule_that_f_creates_is_known_by_what_it_computes(rule):
    fun = lambda x, slope: jnp.sum(rule(float(slope))(x))
    a, b, c = (traced(fun, slope)[0] for slope in (2, 2, 3))
    assert a is b and a is not c


@pytest.mark.parametrize("solver", ["Tsit5", "Kvaerno3"])
@pytest.mark.slow
def test_an_ode_fit_keeps_its_program(solver):
    diffrax = pytest.importorskip("diffrax")

    def fun(x):
        term = diffrax.ODETerm(lambda t, y, rates: -rates * y)
        steps = diffrax.PIDController(1e-4, 1e-4)
        ends = diffrax.diffeqsolve(
            term, getattr(diffrax, solver)(), 0, 1, 0.1, x, x, stepsize_controller=steps
        )
        return bowl(ends.ys, 0.1)

    first, _ = traced(fun)
    assert traced(fun)[0] is first


def test_callbacks_that_count_in_their_own_variables_are_not_shared():
    def counting():
        count = 0

        def add(_):
            nonlocal count
            count += 1

        return lambda x: (jax.debug.callback(add, x), bowl(x, 1.0))[1]

    a, b = counting(), counting()
    assert traced(a)[0] is traced(a)[0] is not traced(b)[0]


def test_a_callback_that_keeps_a_log_compiles_once_and_keeps_its_own_log():
    def logged(log):
        def fun(x):
            jax.debug.callback(lambda x: log.append(x), x)
            jax.debug.callback(log.append, x)
            return bowl(x, 1.0)

        return fun

    fun, other = logged(log := []), logged([])
    program, _ = traced(fun)
    assert traced(other)[0] is not program
    log.append(X0)
    assert traced(fun)[0] is program


def test_a_rule_of_the_users_own_class_is_never_stale(monkeypatch):
    @jax.tree_util.register_static
    class Beta:
        def __call__(self, p):
            return CENTRE * p.g_g / p.g0_g0

    fun, method = lambda x: bowl(x, 1.0), jaxcg.Method(Beta())
    before, _ = traced(fun, method=method)
    assert traced(fun, method=method)[0] is before
    monkeypatch.setitem(globals(), "CENTRE", 1.0)
    assert traced(fun, method=method)[0] is not before


def test_every_other_function_of_a_call_may_have_new_numbers():
    def program(c):
        return traced(
            lambda x: bowl(x, c),
            jac=lambda x: 2 * (x - c),
            preconditioner=lambda x, v: c * v,
            constraints=jaxcg.Constraint(lambda x: c * x[0], upper=c),
            method=jaxcg.Method(lambda p: c * p.g_y / p.g0_g0),
        )[0]

    assert program(1.0) is program(2.0)


def test_a_custom_manifold_is_traced_at_every_call():
    radius = np.ones(1)
    circle = jaxcg.manifolds.Custom(lambda x: radius * x / jnp.linalg.norm(x))
    read = lambda: prepare(bowl, Variables.of(X0), 0.0, manifold=circle).inputs.manifolds[0]
    first = read()
    radius[0] = 2
    assert np.linalg.norm(read().nearest(X0)) == pytest.approx(2)
    assert jax.tree.structure(read()) == jax.tree.structure(first)


def test_an_eager_optax_update_sees_new_data_and_compiles_once(compilations):
    data = np.zeros(8200)
    fun = lambda x: jnp.mean((x - data) ** 2)
    optimiser, x = jaxcg.nonlinear_cg(jaxcg.Method(lambda p: p.g_y / p.g0_g0)), jnp.zeros(())
    state = optimiser.init(x)
    for value in (1.0, 2.0):
        data[:] = value
        f, g = jax.value_and_grad(fun)(x)
        compilations.clear()
        step, _ = optimiser.update(g, state, x, value=f, grad=g, value_fn=fun)
        assert float(step) == pytest.approx(value)
    assert not compilations


def stepped(fun):
    solver = jaxcg.Solver(fun, **CHEAP)
    return solver.result(solver.run(solver.init(X0))).x


FRONTS = {
    "minimize": solved,
    "Solver": stepped,
    "batch": lambda fun: jaxcg.minimize_batch(fun, np.zeros((2, 2)), **CHEAP).x,
    "sweep": lambda fun: jaxcg.sweep(fun, X0, "ndcg", {"lam": [0.0, 0.5]}, gtol=1e-8).x,
    "covariance": lambda fun: jaxcg.covariance(lambda x: bowl(x, 0) / (2 * fun.c**2), X0).stderr,
}


@pytest.mark.parametrize("front", FRONTS.values(), ids=FRONTS)
def test_a_loop_of_lambdas_compiles_once(front, compilations):
    for c in (1.0, 2.0, 3.0):
        compilations.clear()
        fun = lambda x, c=c: bowl(x, c)
        fun.c = c
        np.testing.assert_allclose(front(fun), c, rtol=1e-6)
    assert not compilations


@pytest.mark.parametrize("make", [np.ones, jnp.ones])
def test_rebound_data_is_let_go_while_f_lives(make):
    data = make(1000)
    fun = lambda x: bowl(jax.nn.softplus(x[0]), data)
    traced(fun)
    reference, data = weakref.ref(data), None
    assert reference() is None


@pytest.mark.parametrize("make", [np.ones, jnp.ones])
@pytest.mark.parametrize(
    "holding",
    [
        lambda data: jax.jit(lambda x: bowl(x[0], data)),
        lambda data: lambda x: with_jvp(data)(x[0] * data).sum(),
        lambda data: lambda x: with_callback(lambda x: x * data[0])(x).sum(),
    ],
)
def test_data_that_a_program_holds_dies_with_f(make, holding):
    reference = weakref.ref(data := make(1000))
    traced(holding(data))
    del data
    for _ in range(3):  # f, its program and the data go one after another
        gc.collect()
    assert reference() is None


def test_the_programs_are_bounded(monkeypatch):
    monkeypatch.setattr(cache, "_CAPACITY", 2)
    programs = [weakref.ref(traced(lambda x, k=k: jnp.sum(x**k))[0]) for k in range(11, 15)]
    gc.collect()
    assert [program() is None for program in programs] == [True, True, False, False]


def test_mistakes_name_their_fix():
    with pytest.raises(TypeError, match=r"args=\(a, b\)"):
        jaxcg.minimize(lambda x, a, b: bowl(x, a * b), X0, args=[1.0, 2.0])
    traced(lambda x, pair: bowl(x, pair[0] * pair[1]), [1.0, 2.0])
    fun = lambda x: bowl(x, 1.0)
    with pytest.raises(TypeError, match=r"result\.x"):
        jaxcg.covariance(fun, jaxcg.minimize(fun, X0, **CHEAP))


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x[0] if x[0] > 0 else x[1],
        lambda x: np.asarray(x).sum(),
        lambda x: x[x > 0].sum(),
        lambda x: [1.0, 2.0][x.argmax()],
    ],
)
def test_what_cannot_be_traced_names_jit_false(fun):
    with pytest.raises(TypeError, match=r"jnp\.where.*jit=False.*scipy_method"):
        jaxcg.minimize(fun, X0)


@pytest.mark.slow
def test_an_objective_that_holds_a_solve_has_a_structure():
    inner = lambda a: jaxcg.minimize(lambda x: (x - a) ** 2 + x**2, 0.0, gtol=1e-10).x
    result = jaxcg.minimize(lambda a: (inner(a) - 1) ** 2, 0.0, gtol=1e-8)
    assert result.success and np.isclose(result.x, 2)


def test_a_changed_rule_on_a_function_of_jaxs_own_is_seen():
    for slope in 1.0, 3.0:
        negative = jax.custom_jvp(jnp.negative)
        negative.defjvps(lambda t, *_, slope=slope: -slope * t)
        result = jaxcg.minimize(lambda x, f=negative: f(x), 1.0, method="cg", gtol=0.0, maxiter=0)
        assert result.jac == -slope
