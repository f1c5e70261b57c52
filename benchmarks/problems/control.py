"""Optimal control by single shooting: bounded controls, and constraints on the trajectory."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.problems.constrained import Problem


def shooting(rate, start, steps, dt):
    """u -> the states after each step of the midpoint rule."""

    def step(state, u):
        state = state + dt * rate(state + dt / 2 * rate(state, u), u)
        return state, state

    return lambda u: lax.scan(step, jnp.array(start, u.dtype), u.reshape(steps, -1))[1]


def posed(fun, size, limit, equal=None, above=None):
    return Problem(fun, np.zeros(size), equal, above, (np.full(size, -limit), np.full(size, limit)))


def pendulum():
    """Swing up with a torque too weak to lift it at once."""

    def step(state, u):
        speed = state[1] + 0.1 * (u - jnp.sin(state[0]))
        return jnp.stack([state[0] + 0.1 * speed, speed]), None

    end = lambda u: lax.scan(step, jnp.zeros(2, u.dtype), u)[0] - jnp.array([np.pi, 0], u.dtype)
    return posed(lambda u: 0.1 * u @ u, 60, 0.9, end)


def cart_pole():
    def rate(state, u):
        _, angle, speed, spin = state
        sin, cos = jnp.sin(angle), jnp.cos(angle)
        push = (u[0] + 0.3 * sin * (0.5 * spin**2 + 9.81 * cos)) / (1 + 0.3 * sin**2)
        return jnp.stack([speed, spin, push, -(push * cos + 9.81 * sin) / 0.5])

    path = shooting(rate, [0, 0, 0, 0], 100, 0.02)
    end = lambda u: path(u)[-1] - jnp.array([1, np.pi, 0, 0])
    return posed(lambda u: 0.02 * u @ u, 100, 10.0, end)


def van_der_pol():
    rate = lambda s, u: jnp.stack([(1 - s[1] ** 2) * s[0] - s[1] + u[0], s[0]])
    path = shooting(rate, [0, 1], 100, 0.05)
    cost = lambda u: 0.05 * (jnp.sum(path(u) ** 2) + u @ u)
    return posed(cost, 100, 0.75, lambda u: path(u)[-1])


def parking():
    """A unicycle moves sideways and turns."""
    rate = lambda s, u: jnp.stack([u[0] * jnp.cos(s[2]), u[0] * jnp.sin(s[2]), u[1]])
    path = shooting(rate, [0, 0, 0], 50, 0.1)
    end = lambda u: path(u)[-1] - jnp.array([1, 2, -0.5])
    return posed(lambda u: 0.1 * u @ u, 100, 0.8, end)


def orbit():
    """The largest circular orbit that a steered thrust reaches, after Bryson and Ho (1975)."""

    def rate(state, u):
        radius, out, along, t = state
        thrust = 0.1405 / (1 - 0.0749 * t)
        outwards = along**2 / radius - 1 / radius**2 + thrust * jnp.sin(u[0])
        return jnp.stack([out, outwards, -out * along / radius + thrust * jnp.cos(u[0]), 1])

    path = shooting(rate, [1, 0, 1, 0], 50, 3.32 / 50)

    def circular(u):
        radius, out, along, _ = path(u)[-1]
        return jnp.stack([out, along - radius**-0.5])

    return posed(lambda u: -path(u)[-1, 0], 50, 2 * np.pi, circular)


def quadrotor():
    """A planar one flies to a point and hovers. The controls are its rotors' spare thrusts."""

    def rate(state, u):
        thrust, tilt = 9.81 + u[0] + u[1], state[2]
        pushes = -thrust * jnp.sin(tilt), thrust * jnp.cos(tilt) - 9.81, 5 * (u[0] - u[1])
        return jnp.concatenate([state[3:], jnp.stack(pushes)])

    path = shooting(rate, [0] * 6, 100, 0.02)
    end = lambda u: path(u)[-1] - jnp.array([2, 1, 0, 0, 0, 0])
    return posed(lambda u: 0.02 * u @ u, 200, 1.0, end)


def wall():
    """A mass with drag turns back short of a wall, after Bryson, Denham and Dreyfus (1963)."""
    path = shooting(lambda s, u: jnp.stack([s[1], u[0] - s[1] ** 3]), [0, 1], 50, 0.02)
    end = lambda u: path(u)[-1] - jnp.array([0, -1])
    return posed(lambda u: 0.01 * u @ u, 50, 5.0, end, lambda u: 0.125 - path(u)[:, 0])


PROBLEMS = {
    make.__name__.replace("_", " "): make
    for make in (pendulum, cart_pole, van_der_pol, parking, orbit, quadrotor, wall)
}


def starts(problem):
    """Constant controls, and a seeded random one, as shares of the limit."""
    limit, size = min(problem.bounds[1][0], 1 / 0.9), problem.x0.size
    rough = np.random.default_rng(0).uniform(-0.5, 0.5, size)
    return [limit * v for v in (np.full(size, 0.01), np.full(size, 0.1), np.full(size, 0.5), rough)]
