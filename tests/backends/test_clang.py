"""clang, the compiler on a Mac, limits how deeply one module's blocks may nest."""

import os
import shutil
import subprocess
import sys

import pytest

CODE = """
import numpy as np, pymc as pm, pymc_dm as dm
y = np.random.default_rng(0).normal(np.repeat([0, 8, 16], [100, 200, 300]))
with pm.Model():
    parts = [pm.Normal.dist(pm.Normal(f"mu{k}"), pm.HalfNormal(f"sd{k}")) for k in range(3)]
    pm.Mixture("y", pm.Dirichlet("w", np.ones(3)), parts, observed=y)
    estimate = dm.fit(backend="c", random_seed=0)["estimate"]
print(sorted(round(float(estimate[f"mu{k}"])) for k in range(3)))
"""


@pytest.mark.clang
@pytest.mark.skipif(not shutil.which("clang++"), reason="clang is not installed")
def test_three_listed_components_make_one_module(tmp_path):
    flags = f"cxx={shutil.which('clang++')},base_compiledir={tmp_path}"
    found = subprocess.run(
        [sys.executable, "-c", CODE],
        env={**os.environ, "PYTENSOR_FLAGS": flags},
        capture_output=True,
        text=True,
        check=True,
    )
    assert found.stdout.strip() == "[0, 8, 16]"
    assert len(list(tmp_path.glob("*/tmp*/*.so"))) == 1
