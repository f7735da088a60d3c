"""Models whose rows share a latent value, each with a way to draw its data."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc_extras.distributions import DiscreteMarkovChain

from pymc_dm.arrays import Array

Data = dict[str, Array]


class Design(NamedTuple):
    # From a number of classes and some data.
    build: Callable[[int, Data], pm.Model]
    draw: Callable[[np.random.Generator], Data]
    # The free variables. The first has the classes' locations.
    truth: dict[str, Any]
    k: int
    marginalize: bool = False


def chain(n: int, locations: list[float], *, counts: bool = False) -> Design:
    """A chain that stays in its state 88% of the time, and else draws one at random."""
    k = len(locations)
    moves = 0.88 * np.eye(k) + 0.12 / k

    def draw(rng: np.random.Generator) -> Data:
        last_draw = np.maximum.accumulate(np.arange(n) * (rng.random(n) < 0.12))
        mu = np.array(locations)[rng.integers(k, size=n)[last_draw]]
        return {"y": rng.poisson(np.exp(mu)) if counts else rng.normal(mu)}

    def build(k: int, data: Data) -> pm.Model:
        with pm.Model() as model:
            mu, first = pm.Normal("mu", 0, 10, shape=k), pm.Categorical.dist(np.ones(k) / k)
            moves = pm.Dirichlet("P", np.ones((k, k)))
            z = DiscreteMarkovChain("z", P=moves, init_dist=first, shape=n)
            if counts:
                pm.Poisson("y", pm.math.exp(mu[z]), observed=data["y"])
            else:
                pm.Normal("y", mu[z], pm.HalfNormal("sigma", 3, shape=k)[z], observed=data["y"])
        return model

    spreads = {} if counts else {"sigma": np.ones(k)}
    return Design(build, draw, {"mu": np.array(locations, float), "P": moves, **spreads}, k)


def _visits(rng: np.random.Generator, n: int, rows: int | None) -> Data:
    subject = np.repeat(np.arange(n), rows or rng.integers(2, 10, n))
    return {"subject": subject, "x": rng.normal(size=len(subject))}


def subjects(n: int = 120, rows: int | None = None, *, rare_events: bool = False) -> Design:
    """Two classes of lines, with 2 to 9 rows for each subject unless `rows` says otherwise."""
    w = np.array([0.35, 0.65])
    b = np.array([[-0.7, 0.5], [-3.5, 0]] if rare_events else [[0, -1], [1.5, 0.5]])

    def draw(rng: np.random.Generator) -> Data:
        data = _visits(rng, n, rows)
        own = b[rng.choice(2, n, p=w)[data["subject"]]]
        eta = own[:, 0] + own[:, 1] * data["x"]
        return {**data, "y": rng.poisson(np.exp(eta)) if rare_events else rng.normal(eta)}

    def build(k: int, data: Data) -> pm.Model:
        with pm.Model() as model:
            b = pm.Normal("b", 0, 5, shape=(k, 2))
            z = pm.Categorical("z", pm.Dirichlet("w", np.ones(k)), shape=n)
            own = z[pm.Data("subject", data["subject"])]
            eta = b[:, 0][own] + b[:, 1][own] * pm.Data("x", data["x"])
            if rare_events:
                pm.Poisson("y", pm.math.exp(eta), observed=data["y"])
            else:
                pm.Normal("y", eta, pm.HalfNormal("sigma", 3, shape=k)[own], observed=data["y"])
        return model

    return Design(
        build, draw, {"b": b, "w": w, **({} if rare_events else {"sigma": np.ones(2)})}, 2
    )


def items(n: int = 500) -> Design:
    """Six answers and a score. 30% of the answers are missing, more of them at a high score."""
    w, mu = np.array([0.4, 0.6]), np.array([0.0, 1.5])
    p = np.array([[0.2, 0.2, 0.3, 0.3, 0.7, 0.8], [0.8, 0.7, 0.8, 0.7, 0.2, 0.3]])

    def draw(rng: np.random.Generator) -> Data:
        z = rng.choice(2, n, p=w)
        score, answers = rng.normal(mu[z]), 1.0 * (rng.random((n, 6)) < p[z])
        answers[rng.random((n, 6)) < np.where(score > np.median(score), 0.5, 0.1)[:, None]] = np.nan
        return {"y": score, "answers": answers}

    def build(k: int, data: Data) -> pm.Model:
        with pm.Model() as model, warnings.catch_warnings(action="ignore"):
            mu, p = pm.Normal("mu", 0, 5, shape=k), pm.Beta("p", 1, 1, shape=(k, 6))
            z = pm.Categorical("z", pm.Dirichlet("w", np.ones(k)), shape=n)
            pm.Normal("y", mu[z], pm.HalfNormal("sigma", 3, shape=k)[z], observed=data["y"])
            pm.Bernoulli("answers", p[z], observed=data["answers"])
        return model

    return Design(build, draw, {"mu": mu, "p": p, "w": w, "sigma": np.ones(2)}, 2)


def intercepts(family: str, n: int = 60, rows: int | None = None) -> Design:
    """A line with a normal intercept for each subject."""
    b, tau = {"normal": ([1, 2], 1.2), "poisson": ([1, 0.5], 0.5), "binary": ([-0.5, 1], 1.2)}[
        family
    ]

    def draw(rng: np.random.Generator) -> Data:
        data = _visits(rng, n, rows)
        eta = b[0] + b[1] * data["x"] + rng.normal(0, tau, n)[data["subject"]]
        if family == "binary":
            return {**data, "y": 1 * (rng.logistic(size=len(eta)) < eta)}
        return {**data, "y": rng.normal(eta) if family == "normal" else rng.poisson(np.exp(eta))}

    def build(k: int, data: Data) -> pm.Model:
        with pm.Model() as model:
            b, u = pm.Normal("b", 0, 5, shape=2), pm.Normal("u", 0, pm.HalfNormal("tau"), shape=n)
            eta = b[0] + b[1] * pm.Data("x", data["x"]) + u[pm.Data("subject", data["subject"])]
            if family == "normal":
                pm.Normal("y", eta, pm.HalfNormal("sigma", 3), observed=data["y"])
            elif family == "poisson":
                pm.Poisson("y", pm.math.exp(eta), observed=data["y"])
            else:
                pm.Bernoulli("y", logit_p=eta, observed=data["y"])
        return model

    spread = {"sigma": 1.0} if family == "normal" else {}
    return Design(build, draw, {"b": np.array(b, float), "tau": tau, **spread}, 1, True)


def spoil(rng: np.random.Generator, data: Data, errors: str) -> Array:
    """Make a tenth of the outcomes wrong, in place, and return their mask."""
    y, is_count = data["y"], data["y"].dtype.kind == "i"
    is_wrong = rng.random(len(y)) < 0.1 * bool(errors)
    if errors == "bursts":
        firsts = rng.choice(len(y) - 5, len(y) // 50)
        is_wrong = np.isin(np.arange(len(y)), firsts[:, None] + np.arange(5))
    elif errors in ("far", "noisy"):
        is_wrong = data["subject"] < 0.1 * (data["subject"].max() + 1)
    own = y[is_wrong]
    if errors == "far":
        y[is_wrong] = rng.poisson(30 * (own + 1)) if is_count else own + 10
    elif errors == "noisy":
        y[is_wrong] = rng.normal(own, 3)
    elif errors == "one value":
        y[is_wrong] = 30
    else:
        y[is_wrong] = (
            rng.integers(200, size=len(own)) if is_count else rng.uniform(-30, 30, len(own))
        )
    return is_wrong
