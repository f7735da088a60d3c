"""A zero-inflated Poisson regression with an exposure, in which 99 stands for "not known"."""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_dm as dm

rng = np.random.default_rng(0)
age, years = rng.normal(size=800), rng.uniform(0.5, 3, 800)
claims = rng.poisson(years * np.exp(0.2 - 0.5 * age)) * rng.binomial(1, 0.7, 800)
claims[rng.random(800) < 0.05] = 99

with pm.Model():
    log_rate = pm.Normal("intercept", 0, 5) + pm.Normal("age", 0, 5) * age
    at_risk = pm.Beta("at_risk", 1, 1)
    pm.ZeroInflatedPoisson("claims", at_risk, years * pm.math.exp(log_rate), observed=claims)
    fits = {name: dm.fit(name, random_seed=0) for name in ("kl", "ned")}

table = pd.DataFrame({name: dm.summary(each)["estimate"] for name, each in fits.items()})
print(table.assign(truth=pd.Series({"intercept": 0.2, "age": -0.5, "at_risk": 0.7})).round(2))
print("Ignored:", dm.outliers(fits["ned"])["value"].value_counts().to_dict())
