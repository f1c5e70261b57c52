"""`intervals` in float32, against profiles that are known in closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg

pytestmark = pytest.mark.usefixtures("single_precision")


def counting(p, on, off):
    """A signal over a background that a second count measures. Rates are per microsecond."""
    signal, background = 1e6 * p["signal"], 1e6 * p["background"]
    return signal + 2 * background - on * jnp.log(signal + background) - off * jnp.log(background)


def exact_end(on, off, sigma, beyond):
    def profile(signal):
        linear = on + off - 2 * signal
        background = (linear + np.sqrt(linear**2 + 8 * off * signal)) / 4
        return signal + 2 * background - on * np.log(signal + background) - off * np.log(background)

    best = max(on - off, 0)
    excess = lambda signal: profile(signal) - profile(best) - sigma**2 / 2
    return 0.0 if excess(beyond) < 0 else 1e-6 * scipy.optimize.brentq(excess, best, beyond)


def signal_interval(x, on, off, sigma=1.0):
    options = dict(bounds=jaxcg.Bounds(0.0), which={"signal": True}, sigma=sigma)
    return jaxcg.intervals(counting, x, (on, off), **options)


# With millions of counts, float32 rounds f itself by more than the rise that is sought.
@pytest.mark.parametrize(
    ("on", "off", "sigma"), [(14.0, 3.0, 1.0), (5.0, 3.0, 2.0), (2.0, 6.0, 1.0), (3e6, 1e6, 1.0)]
)
def test_the_ends_are_those_of_the_exact_profile(on, off, sigma):
    x = {"signal": 1e-6 * max(on - off, 0), "background": 1e-6 * min(off, (on + off) / 2)}
    ends = signal_interval(x, on, off, sigma)
    lower, upper = (exact_end(on, off, sigma, beyond) for beyond in (0, 10 * on + 10))
    found = ends.lower["signal"], ends.upper["signal"]
    np.testing.assert_allclose(found, (lower, upper), rtol=0, atol=1e-3 * (upper - lower))
    assert (found[0] == 0) == (lower == 0)
    assert np.isnan(ends.lower["background"]) and np.isnan(ends.upper["background"])


def test_a_point_that_is_no_minimum_has_no_interval():
    ends = signal_interval({"signal": 30e-6, "background": 3e-6}, 14.0, 3.0)
    assert np.isnan(ends.lower["signal"]) and np.isnan(ends.upper["signal"])


@pytest.mark.slow
def test_a_level_side_is_infinite_and_a_jump_is_not_an_end():
    def residuals(p):
        steps = p["jumps"] + jnp.where(p["jumps"] > 0.5, 3, 0)
        return 0.8 * jnp.expm1(-p["levels"]), steps, p["tied"] - p["held"] - 2 * p["levels"]

    x = {"held": 7.0, "jumps": 0.0, "levels": 0.0, "tied": 7.0}
    lower, upper = jaxcg.intervals(jaxcg.Squares(residuals), x, fixed={"held": True})
    np.testing.assert_allclose(lower["levels"], -np.log(1 + 1 / 0.8), rtol=1e-3)
    np.testing.assert_allclose(lower["jumps"], -1, rtol=1e-3)
    assert upper["levels"] == upper["tied"] == np.inf and np.isnan(upper["jumps"])
    assert lower["held"] == upper["held"] == 7
