"""A mixture of regressions, with gross errors and a cluster of bad leverage points.

The likelihood spends one of its two lines on the errors. The robust fit finds both real ones, and
says that the cluster which it ignored could be a third.
"""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_dm as dm

rng = np.random.default_rng(0)
dose = rng.uniform(0, 4, 400)
response = np.where(rng.random(400) < 0.35, 4 - dose, 1 + 2 * dose) + rng.normal(0, 0.5, 400)
response[:20] = rng.uniform(-15, 25, 20)
dose[20:45], response[20:45] = rng.normal(7, 0.2, 25), rng.normal(5, 0.5, 25)

with pm.Model() as model:
    intercept, slope = (pm.Normal(name, 0, 10, shape=2) for name in ("intercept", "slope"))
    means = intercept + slope * pm.Data("dose", dose)[:, None]
    w, sd = pm.Dirichlet("w", [1, 1]), pm.HalfNormal("sd", 5, shape=2)
    pm.NormalMixture("response", w, means, sd, observed=response)

_, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for divergence, ax in zip(("kl", "ned"), axes, strict=True):
    idata = dm.fit(divergence, model=model, random_seed=0)
    print(f"\n{divergence}: {len(dm.outliers(idata))} rows ignored\n{dm.summary(idata).round(2)}")
    dm.plot_fit(idata, model=model, ax=ax).set_title(divergence)
plt.show()
