"""`minimize`, `Solver`, optax and SciPy share one iteration, so whole solves agree."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxcg
from jaxcg import methods

GTOL, X0 = 1e-7, np.array([-1.2, 1, 0.3, 2])


def valley(x):
    return jnp.sum(3 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize(
    "method", [methods.auto(3), "cg", "mprp", "bfgs", "ssbroyden"], ids=lambda m: str(m)[:9]
)
def test_whole_solves_agree(method):
    result = jaxcg.minimize(valley, X0, method=method, gtol=GTOL, history=200)
    assert result.success and 10 < result.nit < 200
    values, counts = result.history.fun[: result.nit], (result.nit, result.nfev)

    def check(path, *own_counts):
        assert own_counts == counts
        np.testing.assert_allclose(jax.vmap(valley)(np.array(path)), values, rtol=1e-4, atol=1e-16)
        np.testing.assert_allclose(path[-1], result.x, atol=1e-9)

    solver = jaxcg.Solver(valley, method=method, gtol=GTOL, history=200)
    state, path = solver.init(X0), []
    while solver.result(state).status == jaxcg.Status.RUNNING:
        state = solver.step(state)
        path.append(solver.result(state).x)
    check(path, len(path), solver.result(state).nfev)

    opt = jaxcg.nonlinear_cg(method)

    @jax.jit
    def step(x, state):
        value, grad = optax.value_and_grad_from_state(valley)(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=valley)
        return x + updates, state

    x, state, path, nfev = jnp.asarray(X0), opt.init(X0), [], 1
    while len(path) < 200 and (not path or np.abs(state.grad).max() > GTOL):
        x, state = step(x, state)
        path, nfev = [*path, x], nfev + state.nfev
    check(path, len(path), nfev)

    options = dict(method=method) if isinstance(method, str) else dict(maxcor=3)
    known = dict(jac=jax.jit(jax.grad(valley)), tol=GTOL, options=dict(return_all=True, **options))
    ours = optimize.minimize(jax.jit(valley), X0, method=jaxcg.scipy_method, **known)
    check(ours.allvecs[1:], ours.nit, ours.nfev)
