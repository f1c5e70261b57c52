"""The shape of the program, and the precision of its matrix products."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import rosenbrock
from jax import lax

import jaxcg


def lowered(fun, x0, platform="cpu", lanes=lambda f: f, **options):
    solve = jax.jit(lanes(lambda x: jaxcg.minimize(fun, x, **options).x))
    return solve.trace(x0).lower(lowering_platforms=(platform,)).as_text()


def operations(text):
    return len(re.findall(r"\bstablehlo\.\w+", text))


@pytest.mark.parametrize(("gtol", "copies"), [(1e-6, 1), (None, 2)])
def test_the_objective_stands_once_and_once_more_for_the_hessian(gtol, copies):
    """Every derivative of tanh reuses its value, so each copy holds one."""
    solve = jax.jit(lambda x: jaxcg.minimize(lambda x: jnp.sum(jnp.tanh(x)), x, gtol=gtol).x)
    module = solve.lower(np.ones(9)).as_text()
    bodies = {re.search(r'@("[^"]+"|\w+)', body)[1]: body for body in module.split("func.func")[1:]}

    def count(name):
        calls = re.findall(r'\bcall @("[^"]+"|\w+)', bodies[name])
        return bodies[name].count("stablehlo.tanh") + sum(map(count, calls))

    assert count("main") == copies


def test_the_solvers_part_is_bounded_and_does_not_grow_with_the_leaves():
    fun = lambda leaves: rosenbrock(jnp.concatenate(leaves))
    one, hundred = (operations(lowered(fun, np.split(np.ones(500), k), gtol=0.1)) for k in (1, 100))
    # All that a leaf adds is its slices: for f, for its gradient and for the result.
    assert hundred <= one + 4 * 100
    assert one < 1500 + 300 * (jax.__version_info__ < (0, 11))  # there, sums go by rows


def test_the_platform_of_the_lowering_chooses_the_code():
    cpu, cuda = (lowered(rosenbrock, np.ones(500), name, gtol=0.1) for name in ("cpu", "cuda"))
    assert cpu.count("optimization_barrier") > 5 > cuda.count("optimization_barrier")


def test_the_only_library_call_on_a_gpu_is_one_eigh_for_all_lanes():
    module = lowered(rosenbrock, np.ones((3, 40)), "cuda", jax.vmap)
    [call] = re.findall(r"custom_call.*", module)
    assert "syev" in call and "tensor<3x40x40xf64>" in call


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_no_product_is_rounded_on_a_gpu_or_takes_the_slow_form_on_a_cpu(platform):
    a = np.ones((70, 200), "f")
    inner = jax.jit(lambda x: lax.cond(x[0] > 0, lambda: a @ x, lambda: a @ x**2))
    fun = lambda x: jnp.sum((a @ x) ** 2) + jnp.sum(inner(x) ** 2)
    module = lowered(fun, np.ones(200, "f"), platform, method=jaxcg.methods.auto(memory=3))
    products = re.findall(r"stablehlo\.dot_general.*", module)
    named = jax.__version_info__ >= (0, 12, 2) and platform == "cpu"
    assert any("xf64>" in product for product in products)  # those of the finish
    for product in products:
        dtype = "f64" if "xf64>" in product else "f32"
        own = f"lhs_precision_type = {dtype}, rhs_precision_type = {dtype}"
        assert (own if named else "[HIGHEST, HIGHEST]") in product
