"""Clusters Fisher's irises, after ten of their measurements have lost a decimal point."""

import numpy as np
import pandas as pd
import pymc as pm
from sklearn.datasets import load_iris

import pymc_dm as dm

iris, rng = load_iris(), np.random.default_rng(0)
sizes, spoilt = iris.data.copy(), np.sort(rng.choice(150, 10, replace=False))
sizes[spoilt, rng.integers(4, size=10)] *= 10

with pm.Model():
    mu, components = pm.Normal("mu", 0, 10, shape=(3, 4)), []
    for k in range(3):
        root, _, _ = pm.LKJCholeskyCov(f"root{k}", n=4, eta=1, sd_dist=pm.HalfNormal.dist(2))
        components.append(pm.MvNormal.dist(mu[k], chol=root))
    pm.Mixture("sizes", pm.Dirichlet("w", np.ones(3)), components, observed=sizes)
    idata = dm.fit(random_seed=0)

cluster, ignored = dm.responsibilities(idata).values.argmax(axis=1), dm.outliers(idata)["row"]
cluster[ignored] = -1
print(f"Spoilt:  {spoilt}\nIgnored: {ignored.to_numpy()}")
print(
    pd.crosstab(iris.target_names[iris.target], cluster, rownames=["species"], colnames=["cluster"])
)
