"""A call never gets a stale trace, and an unchanged one is not traced again."""

import dataclasses
import functools
import logging
import subprocess
import sys
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg.tracing import cache

CHEAP = dict(method="cg", gtol=1e-6)


@dataclasses.dataclass
class Target:
    centre: object

    def __call__(self):
        return self.centre

    def read(self):
        return self.centre


@dataclasses.dataclass(frozen=True)
class Frozen:
    inner: object


class Plain:
    def __init__(self, centre):
        self.centre, self.lock, self.log = centre, threading.Lock(), logging.getLogger()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Node:
    inner: object = dataclasses.field(metadata={"static": True})


def test_a_callable_changed_in_place_gives_the_new_answer():
    target, fun = Target(1.0), lambda x, target: (x - target()) ** 2
    for target.centre in (1.0, 5.0):
        assert jaxcg.minimize(fun, 0.0, target, **CHEAP).x == pytest.approx(target.centre)


def builds(tree):
    """Whether the cache would trace this tree."""
    built = []
    cache.remembered(cache.Flat(tree), "test", lambda: (built.append(1), []))
    return bool(built)


@pytest.mark.parametrize("values", [(1.0, 2.0), (0.0, -0.0), (jnp.ones(2), jnp.zeros(2))])
@pytest.mark.parametrize(
    "wrap",
    [
        Target,
        Frozen,
        Node,
        lambda inner: Target(inner).read,
        functools.partial(functools.partial, id),
    ],
)
def test_a_change_at_any_depth_is_seen_and_no_change_is_no_trace(wrap, values):
    inner = Plain({"deep": [values[0], np.zeros(5)]})
    leaf = wrap(inner)
    assert builds(leaf) and not builds(leaf)
    inner.centre["deep"][0] = values[1]
    assert builds(leaf) and not builds(leaf)
    inner.centre["deep"][1][3] = 1
    assert builds(leaf) and not builds(leaf)


def test_what_cannot_be_read_is_traced_each_time():
    for leaf in (Target(x for x in "unreadable"), types.SimpleNamespace()):
        assert builds(leaf) and builds(leaf)


def test_jaxs_settings_and_clear_caches_give_a_new_trace():
    fun = lambda x: x
    assert builds(fun) and not builds(fun)
    for setting in (jax.threefry_partitionable(False), jax.default_matmul_precision("bfloat16")):
        with setting:
            assert builds(fun) and not builds(fun)
    assert not builds(fun)
    jax.clear_caches()
    assert builds(fun)


def test_a_batchs_threads_have_the_callers_settings():
    draw = lambda: jax.random.normal(jax.random.key(0), (3,))
    fun = lambda x: jnp.sum((x - draw()) ** 2)
    usual = draw()
    with jax.threefry_partitionable(False):
        runs = jaxcg.minimize_batch(fun, np.zeros((4, 3)), chunk_size=1, **CHEAP)
        np.testing.assert_allclose(runs.x, [draw()] * 4, atol=1e-6)
    assert not np.allclose(runs.x[0], usual)


def test_a_script_with_two_lambdas_as_beta_exits_in_silence():
    script = """
import jax, jaxcg
fun = lambda x: (x - 1) ** 2
for beta in (lambda p: p.g_y / p.g0_g0, lambda p: p.g_g / p.g0_g0):
    jax.eval_shape(lambda: jaxcg.minimize(fun, 0.0, method=jaxcg.Method(beta), gtol=1e-3))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "") and "Traceback" not in done.stderr
