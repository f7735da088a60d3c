"""The generated C under clang, the compiler on a Mac, and on processors with narrower vectors."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [
    pytest.mark.clang,
    pytest.mark.skipif(not shutil.which("clang++"), reason="clang is not installed"),
]

CODE = """
import numpy as np, pymc as pm, pymc_dm as dm
y = np.random.default_rng(0).normal(np.repeat([0, 8, 16], [100, 200, 300]))
with pm.Model():
    parts = [pm.Normal.dist(pm.Normal(f"mu{k}"), pm.HalfNormal(f"sd{k}")) for k in range(3)]
    pm.Mixture("y", pm.Dirichlet("w", np.ones(3)), parts, observed=y)
    estimate = dm.fit(backend="c", random_seed=0)["estimate"]
print(sorted(round(float(estimate[f"mu{k}"])) for k in range(3)))
"""


def run_with_clang(cache, arguments, *flags):
    flags = [f"cxx={shutil.which('clang++')}", f"base_compiledir={cache}", *flags]
    environment = {**os.environ, "PYTENSOR_FLAGS": ",".join(flags)}
    done = subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_three_listed_components_are_fitted(tmp_path):
    assert run_with_clang(tmp_path, ["-c", CODE]).strip() == "[0, 8, 16]"
    assert list(tmp_path.glob("*/pymc_dm/*.so"))


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flag names an x86 processor")
def test_vectors_of_two_rows_give_numpys_values(tmp_path):
    tests = [
        str(Path(__file__).with_name("test_c.py")),
        "-k",
        "exponentials or equal_scipys or equals",
    ]
    run_with_clang(tmp_path, ["-m", "pytest", *tests], "gcc__cxxflags=-march=x86-64")
