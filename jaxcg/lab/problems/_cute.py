"""Problems with CUTE names. Where the versions differ, the source says whose this is."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.lab.problems._blocks import freudenstein_roth
from jaxcg.lab.problems._definition import (
    ANDREI,
    CUTEST,
    OTHER_MINIMA,
    Section,
    Sizes,
    indices,
    neighbours,
    sum_of_squares,
)

problems = Section()

_BOTH = f"{ANDREI}; {CUTEST}"
_BOUNDS = "CUTEst's has bounds."
_THREE_OR_MORE = Sizes(least=3)


@problems.add(_BOTH, x0=1, minimum=0)
def arwhead(x: Array) -> Array:
    return jnp.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3)


@problems.add(
    ANDREI,
    x0=1,
    minimum=None,
    sizes=_THREE_OR_MORE,
    note=f"Unbounded below, though from x0 it decays towards 0. {_BOUNDS}",
)
def bdexp(x: Array) -> Array:
    s = x[:-2] + x[1:-1]
    return jnp.sum(s * jnp.exp(-x[2:] * s))


@problems.add(ANDREI, x0=0, minimum=0, note=_BOUNDS)
def biggsb1(x: Array) -> Array:
    return (x[0] - 1) ** 2 + sum_of_squares(x[1:] - x[:-1]) + (1 - x[-1]) ** 2


@problems.add(
    CUTEST,
    x0=1,
    minimum=None,
    sizes=Sizes(multiple_of=2),
    note="Has many local minima. A variant with (3 - x/2) and x0 = -1 is also in use.",
)
def broydn7d(x: Array) -> Array:
    before, after = neighbours(x)
    band = (3 - 2 * x) * x - before - 2 * after + 1
    halves = x[: x.size // 2] + x[x.size // 2 :]
    return jnp.sum(jnp.abs(band) ** (7 / 3)) + jnp.sum(jnp.abs(halves) ** (7 / 3))


@problems.add(_BOTH, x0=1, minimum=lambda n: 1 - n)
def cosine(x: Array) -> Array:
    return jnp.sum(jnp.cos(x[:-1] ** 2 - x[1:] / 2))


@problems.add(
    CUTEST,
    x0=lambda i: np.where(i == 1, 1.0, 2.0),
    minimum={500: 167.45, 1000: 336.42, 5000: 1688.2},
    kind="local",
    sizes=Sizes(least=4, multiple_of=2),
)
def cragglvy(x: Array) -> Array:
    odd, even = x.reshape(-1, 2).T
    a, b, c, d = odd[:-1], even[:-1], odd[1:], even[1:]
    coupled = (jnp.exp(a) - b) ** 4 + 100 * (b - c) ** 6 + (jnp.tan(c - d) + c - d) ** 4
    return jnp.sum(coupled + a**8 + (d - 1) ** 2)


@problems.add(ANDREI, x0=-1, minimum=0, note="CUTEst's sum starts at i = 2.")
def dixon3dq(x: Array) -> Array:
    return (x[0] - 1) ** 2 + sum_of_squares(x[:-1] - x[1:]) + (x[-1] - 1) ** 2


@problems.add(_BOTH, x0=3, minimum=0, sizes=_THREE_OR_MORE)
def dqdrtic(x: Array) -> Array:
    return jnp.sum(x[:-2] ** 2 + 100 * x[1:-1] ** 2 + 100 * x[2:] ** 2)


@problems.add(CUTEST, x0=2, minimum=0)
def dqrtic(x: Array) -> Array:
    return jnp.sum((x - indices(x)) ** 4)


@problems.add(
    ANDREI,
    x0=0,
    minimum={36: 219.28, 2000: 12003.3},
    kind="approximate",
    note="CUTEst's starts at 8.",
)
def edensch(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return 16 + jnp.sum((a - 2) ** 4 + (a * b - 2 * b) ** 2 + (b + 1) ** 2)


@problems.add(ANDREI, x0=1, minimum=lambda n: 0.5 - n, note=f"{OTHER_MINIMA} CUTEst's starts at 0.")
def eg2(x: Array) -> Array:
    return jnp.sum(jnp.sin(x[0] + x[:-1] ** 2 - 1)) + jnp.sin(x[-1] ** 2) / 2


@problems.add(_BOTH, x0=2, minimum={2: 0})
def engval1(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum((a**2 + b**2) ** 2 - 4 * a + 3)


@problems.add(ANDREI, x0=0, minimum=0, note="CUTEst's is gen_rosenbrock, started at 0.")
def fletchcr(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return 100 * sum_of_squares(b - a + 1 - a**2)


@problems.add(
    CUTEST,
    x0=lambda i: np.select([i == 1, i == 2], [0.5, -2.0]),
    minimum={2: 48.984, 10: 1014.1, 50: 5881.0},
    kind="local",
    note="Andrei's is ext_freudenstein_roth.",
)
def freuroth(x: Array) -> Array:
    return jnp.sum(freudenstein_roth(x[:-1], x[1:]))


@problems.add(
    ANDREI,
    x0=lambda i: np.where(i == 1, -506.0, -506.2),
    minimum=0,
    note="The frequency is 2, where CUTEst's is 20. The signs in x0 are CUTEst's.",
)
def genhumps(x: Array) -> Array:
    humps = jnp.sin(2 * x) ** 2
    return jnp.sum(humps[:-1] * humps[1:] + 0.05 * (x[:-1] ** 2 + x[1:] ** 2))


@problems.add(_BOTH, x0=4, minimum=0)
def liarwhd(x: Array) -> Array:
    return jnp.sum(4 * (x**2 - x[0]) ** 2 + (x - 1) ** 2)


@problems.add(
    CUTEST, x0=lambda i: i, minimum=lambda n: 2.3168084 * n, kind="approximate", note=OTHER_MINIMA
)
def noncvxu2(x: Array) -> Array:
    i = jnp.arange(1, x.size + 1)
    s = x + x[(3 * i - 2) % x.size] + x[(7 * i - 3) % x.size]
    return jnp.sum(s**2 + 4 * jnp.cos(s))


@problems.add(_BOTH, x0=-1, minimum=0, note=f"{OTHER_MINIMA} The last variable is unused.")
def nondia(x: Array) -> Array:
    return (x[0] - 1) ** 2 + 100 * sum_of_squares(x[0] - x[:-1] ** 2)


@problems.add(
    ANDREI,
    x0=(1, -1),
    minimum=0,
    sizes=_THREE_OR_MORE,
    note="CUTEst's last term has a difference in place of the sum.",
)
def nondquar(x: Array) -> Array:
    return (x[0] - x[1]) ** 2 + jnp.sum((x[:-2] + x[1:-1] + x[-1]) ** 4) + (x[-2] + x[-1]) ** 2


@problems.add(ANDREI, x0=3, minimum=0, note=_BOUNDS)
def nonscomp(x: Array) -> Array:
    return (x[0] - 1) ** 2 + 4 * sum_of_squares(x[1:] - x[:-1] ** 2)


@problems.add(ANDREI, x0=1, minimum=0, note="A quadratic, where CUTEst's is a quartic.")
def power(x: Array) -> Array:
    return sum_of_squares(indices(x) * x)


@problems.add(ANDREI, x0=2, minimum=0, note="CUTEst's is dqrtic.")
def quartc(x: Array) -> Array:
    return jnp.sum((x - 1) ** 4)


@problems.add(ANDREI, x0=0.1, minimum=0, sizes=_THREE_OR_MORE, note="CUTEst calls it SINQUAD2.")
def sinquad(x: Array) -> Array:
    first, middle, last = x[0], x[1:-1], x[-1]
    r = jnp.sin(middle - last) - first**2 + middle**2
    return (first - 1) ** 4 + sum_of_squares(r) + (last**2 - first**2) ** 2


@problems.add(_BOTH, x0=1, minimum=0)
def tridia(x: Array) -> Array:
    return (x[0] - 1) ** 2 + jnp.sum(indices(x)[1:] * (2 * x[1:] - x[:-1]) ** 2)


def _add_dixmaan(letter: str, beta: float, gamma: float, k: int) -> None:
    def dixmaan(x: Array) -> Array:
        q = x.size // 3
        w = (indices(x) / x.size) ** k
        return (
            1
            + jnp.sum(w * x**2)
            + beta * jnp.sum(x[:-1] ** 2 * (x[1:] + x[1:] ** 2) ** 2)
            + gamma * jnp.sum(x[: 2 * q] ** 2 * x[q:] ** 4)
            + gamma * jnp.sum(w[:q] * x[:q] * x[2 * q :])
        )

    dixmaan.__name__ += letter
    problems.add(CUTEST, x0=2, minimum=1, sizes=Sizes(least=3, multiple_of=3, default=90))(dixmaan)


_add_dixmaan("a", beta=0, gamma=0.125, k=0)
_add_dixmaan("b", beta=0.0625, gamma=0.0625, k=0)
_add_dixmaan("c", beta=0.125, gamma=0.125, k=0)
_add_dixmaan("e", beta=0, gamma=0.125, k=1)
_add_dixmaan("f", beta=0.0625, gamma=0.0625, k=1)
_add_dixmaan("g", beta=0.125, gamma=0.125, k=1)
_add_dixmaan("i", beta=0, gamma=0.125, k=2)
_add_dixmaan("j", beta=0.0625, gamma=0.0625, k=2)
_add_dixmaan("k", beta=0.125, gamma=0.125, k=2)
_add_dixmaan("l", beta=0.26, gamma=0.26, k=2)
