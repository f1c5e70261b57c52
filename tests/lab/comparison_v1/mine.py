import jax.numpy as jnp


def beta(p):
    return p.g_y / p.d_y


def clipped(p, floor=0.0):
    return jnp.maximum(p.g_y / p.g0_g0, floor)
