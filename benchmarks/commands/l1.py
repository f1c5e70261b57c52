"""L1 terms: scikit-learn's answers, at what cost against splitting x into two bounded halves."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets, linear_model

import jaxcg
from benchmarks.commands.warm import path
from benchmarks.timing import evaluations, milliseconds, once, race, table

GTOL = 1e-8


def squares(p, features, targets):
    return jnp.mean((features @ p["w"] + p["b"] - targets) ** 2) / 2


def log_loss(p, features, signs):
    return jnp.mean(jnp.logaddexp(0, -signs * (features @ p["w"] + p["b"])))


def sparse_data(rows=400, columns=1000, used=25):
    """Centred. Neighbouring features have a correlation of a half."""
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(rows, columns + 1))
    features = (noise[:, 1:] + noise[:, :-1]) / np.sqrt(2)
    targets = features[:, rng.choice(columns, used, replace=False)] @ rng.normal(size=used)
    targets += 0.5 * rng.normal(size=rows)
    return features - features.mean(axis=0), targets - targets.mean()


def lasso(weight=0.05):
    """The loss, the data, the weight and scikit-learn's model of the same problem."""
    return squares, sparse_data(), weight, linear_model.Lasso(weight, tol=1e-12, max_iter=10**5)


def logistic(weight=0.01):
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    data = (features - features.mean(axis=0)) / features.std(axis=0), 2.0 * labels - 1
    options = dict(l1_ratio=1, solver="saga", tol=1e-10, max_iter=10**5, random_state=0)
    model = linear_model.LogisticRegression(**options)
    recent = "alpha" in model.get_params()  # scikit-learn 1.10 replaces C
    alpha = weight * len(labels)
    model.set_params(**{"alpha": alpha} if recent else {"C": 1 / alpha})
    return log_loss, data, weight, model


def zeros(features):
    return {"w": np.zeros(features.shape[1]), "b": np.zeros(())}


def with_l1(loss, data, weight):
    """The coefficients, and the result."""
    result = jaxcg.minimize(loss, zeros(data[0]), data, l1={"w": weight, "b": 0.0}, gtol=GTOL)
    return result.x["w"], result


def split_by_hand(loss, data, weight):
    def fun(p, *data):
        return loss({**p, "w": p["w"][0] - p["w"][1]}, *data) + weight * jnp.sum(p["w"])

    start = {"w": np.zeros((2, data[0].shape[1])), "b": np.zeros(())}
    bounds = jaxcg.Bounds(lower={"w": 0.0, "b": -np.inf})
    result = jaxcg.minimize(fun, start, data, bounds=bounds, gtol=GTOL)
    return result.x["w"][0] - result.x["w"][1], result


def agreement(ours, theirs):
    """How many coefficients are zero in just one of the two, and the largest gap."""
    return int(np.sum((ours == 0) != (theirs == 0))), f"{np.max(np.abs(ours - theirs)):.0e}"


AGREEMENT = ["support differs from scikit-learn's in", "largest gap to it"]


def fit(name, make):
    loss, data, weight, model = make()
    theirs, rows = model.fit(*data).coef_.ravel(), []
    for label, solve in {"l1=": with_l1, "split by hand": split_by_hand}.items():
        w, result = solve(loss, data, weight)
        counts = bool(result.success), evaluations(result), np.count_nonzero(w)
        rows.append([label, *counts, *agreement(np.asarray(w), theirs)])
    table([name, "success", "evaluations", "non-zeros", *AGREEMENT], rows)


def lasso_path():
    """The rival is timed at the loosest tolerance that meets our test of the subgradient."""
    features, targets = data = sparse_data()
    weights = np.max(np.abs(targets @ features)) / len(targets) * np.geomspace(0.99, 0.01, 50)
    columns = np.asfortranarray(features)

    def scikit_learn(tol):
        return linear_model.lasso_path(columns, targets, alphas=weights, tol=tol, max_iter=10**5)[
            1
        ].T

    def subgradient(w):
        g, weight = (w @ features.T - targets) @ features / len(targets), weights[:, None]
        return np.max(np.where(w == 0, np.abs(g) - weight, np.abs(g + weight * np.sign(w))))

    tol = next(t for t in np.logspace(-4, -14, 11) if subgradient(scikit_learn(t)) <= GTOL)
    theirs = scikit_learn(1e-14)

    def pose(weight, *data):
        return jaxcg.Solver(squares, l1={"w": weight, "b": 0.0}, gtol=GTOL), data

    ours = functools.partial(path(pose), weights, *jax.device_put((zeros(features), *data)))
    first, results = once(ours)
    times = race({"ours": ours, "theirs": lambda: scikit_learn(tol)})
    paths = {"ours": np.array([r.x["w"] for r in results]), "theirs": scikit_learn(tol)}
    cells = {
        name: [milliseconds(times[name]), f"{subgradient(w):.0e}", *agreement(w, theirs)]
        for name, w in paths.items()
    }
    rows = [
        ["Solver, with warm=", f"{first:.2f}", sum(map(evaluations, results)), *cells["ours"]],
        [f"scikit-learn, tol={tol:.0e}", "-", "-", *cells["theirs"]],
    ]
    header = ["a path of 50 weights", "first call, s", "evaluations", "warm, ms", "subgradient"]
    table([*header, *AGREEMENT], rows)


WORKLOADS = {
    "lasso": lambda: fit("lasso", lasso),
    "logistic": lambda: fit("logistic regression", logistic),
    "path": lasso_path,
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    for name in parser.parse_args(argv).workloads:
        WORKLOADS[name]()
