"""Today's code against what the release of commit 2f67281 computed and stored."""

import json
import pickle

import chex
import jax
import numpy as np
import pytest
import released
import released_saves

import jaxcg


@pytest.mark.parametrize("name", released.PAPERS)
def test_the_papers_methods_keep_their_iterates_and_counts(name):
    recorded = json.loads(released.ITERATES.read_text())[name]
    np.testing.assert_allclose(released.iterates(name), recorded, rtol=1e-7)


@pytest.mark.parametrize("index", range(len(released.OPTIMISERS)))
@pytest.mark.varied
def test_a_version_1_optax_state_fits_init_and_goes_on(index):
    blank, three_steps = released.loop(*released.OPTIMISERS[index])
    with np.load(released.STATES) as file:
        stored = {name: file[name] for name in file if name.startswith(f"{index} ")}
    wanted = released.named(blank, f"{index} saved")
    assert list(wanted) == [name for name in stored if " saved" in name]
    saved = jax.tree.unflatten(jax.tree.structure(blank), [stored[name] for name in wanted])
    chex.assert_trees_all_equal_shapes_and_dtypes(saved, blank)
    for name, leaf in released.named(three_steps(saved)[0], f"{index} next").items():
        np.testing.assert_allclose(leaf, stored[name], rtol=1e-8)


@pytest.mark.parametrize("name", released_saves.CASES)
@pytest.mark.varied
def test_a_released_save_opens_whole_and_goes_on_to_the_same_minimum(name):
    solver = released_saves.solver(name)
    for version, moment in [
        (v, m) for v, moments in released_saves.MOMENTS.items() for m in moments
    ]:
        saved, end = (released_saves.stored(version, name, m) for m in (moment, "ended"))
        state = solver.load(saved)
        now, last = solver.result(state), solver.result(solver.run(state))
        np.testing.assert_array_equal(now.x, saved["x"])
        assert (now.nit, now.fun) == (saved["nit"], pytest.approx(saved["fun"], rel=1e-14))
        assert last.success and np.abs(last.x - end["x"]).max() < 1e-7
        if moment != "early":  # the curvature and the multipliers came too
            assert last.nit <= end["nit"] + 4


def test_a_pickle_of_an_optax_state_opens_under_the_released_module_name():
    state = jaxcg.nonlinear_cg().init({"value": np.ones(100), "b": np.ones(2)})
    # Protocol 0 writes a module's name as a line of text.
    stored = pickle.dumps(state, protocol=0)
    assert b"jaxcg.formats.optax_state" in stored
    old = stored.replace(b"jaxcg.formats.optax_state", b"jaxcg.api.optax_state")
    chex.assert_trees_all_equal(pickle.loads(old), state)
