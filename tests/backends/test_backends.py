"""Each backend, a missing or broken compiler, and what a fit prints."""

import itertools
import json
import math
import os
import subprocess
import sys
import time

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.compile.builders import OpFromGraph
from pytensor.link.c.basic import CLinker
from pytensor.tensor.blockwise import Blockwise
from support import COUNTS, QUIET, ROOT, expected_fit, poisson_model, shared_fitter, theta_of

import pymc_dm as dm
from pymc_dm.backends import functions
from pymc_dm.backends.functions import interpret

# Compilers are configured on import, so each case needs a process of its own.
SCRIPT = """
import json, warnings
from support import QUIET, dm, poisson_model, theta_of

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    idata = dm.fit(model=poisson_model(), starts=2, **QUIET)
try:
    dm.DMFit(model=poisson_model(), backend="c")
    error = None
except RuntimeError as raised:
    error = str(raised)
print(json.dumps({
    "backend": idata["fit"].attrs["backend"],
    "theta": list(theta_of(idata)),
    "warnings": [str(each.message) for each in caught],
    "error": error,
}))
"""

needs_compiler = pytest.mark.skipif(not pytensor.config.cxx, reason="there is no C++ compiler")


def fit_in_new_process(flags="", **environment):
    flags = ",".join(filter(None, [os.environ.get("PYTENSOR_FLAGS"), flags]))
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        env={**os.environ, "PYTENSOR_FLAGS": flags, "PYTHONPATH": path, **environment},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    outcome = json.loads(done.stdout.splitlines()[-1])
    assert_allclose(outcome["theta"], expected_fit()[0], rtol=1e-5)
    return outcome, done.stderr


@pytest.mark.parametrize("backend", ["python", "numba"])
def test_backend_agrees_with_scipy(backend):
    idata = dm.fit(model=poisson_model(), backend=backend, **QUIET)
    assert idata["fit"].attrs["backend"] == backend
    assert_allclose(theta_of(idata), expected_fit()[0], rtol=1e-5)
    errors = theta_of(shared_fitter().fit(**QUIET), "standard_error")
    assert_allclose(theta_of(idata, "standard_error"), errors, rtol=1e-5)


@needs_compiler
def test_ordinary_fit_runs_on_c_and_says_nothing_of_blas():
    outcome, stderr = fit_in_new_process()
    assert outcome["backend"] == "c"
    assert outcome["warnings"] == []
    assert "blas" not in stderr.lower()


def test_missing_compiler_falls_back_with_one_warning(tmp_path):
    outcome, _ = fit_in_new_process(f"base_compiledir={tmp_path}", PATH=str(tmp_path))
    assert outcome["backend"] == "python"
    (warning,) = outcome["warnings"]
    assert "was not found" in warning
    assert "slower" in warning
    assert "backend='python'" in outcome["error"]


@pytest.mark.skipif(os.name != "posix", reason="the stand-in compiler is a shell script")
def test_broken_compiler_falls_back_with_one_warning(tmp_path):
    compiler = tmp_path / "g++"
    compiler.write_text(
        '#!/bin/sh\ncase "$1" in -v|-dumpversion|--version) echo 12; exit 0;; esac\n'
        'echo "fatal error: Python.h: No such file or directory" >&2\nexit 1\n'
    )
    compiler.chmod(0o755)
    outcome, _ = fit_in_new_process(f"base_compiledir={tmp_path},cxx={compiler}")
    assert outcome["backend"] == "python"
    (warning,) = outcome["warnings"]
    assert "cannot build" in warning
    assert "slower" in warning
    assert "backend='python'" in outcome["error"]


def test_refit_compiles_nothing(monkeypatch):
    fitter = shared_fitter()
    fitter.fit(**QUIET)
    monkeypatch.setattr(functions, "cached", lambda *arguments: pytest.fail("compiled"))
    assert fitter.fit(COUNTS[:777], **QUIET)["fit"]["n_observations"] == 777


@pytest.mark.parametrize(
    ("seconds_a_tick", "progressbar", "shown"),
    [(1, True, True), (1, False, False), (0, True, False)],
)
def test_progress_bar_shows_on_long_fits(seconds_a_tick, progressbar, shown, monkeypatch, capsys):
    fitter, clock = shared_fitter(), itertools.count(0, seconds_a_tick)
    capsys.readouterr()
    with monkeypatch.context() as patch:
        patch.setattr(time, "monotonic", lambda: next(clock))
        fitter.fit(progressbar=progressbar, random_seed=0)
    out, err = capsys.readouterr()
    assert out == ""
    assert f"D = {expected_fit()[1]:.6g}" in err if shown else err == ""


def test_the_interpreter_compiles_no_inner_graph(monkeypatch):
    # A draw from an LKJ prior is such a graph, and every initial point of one has it.
    x, rows = pt.vector("x"), pt.matrix("rows")
    sums = pytensor.scan(
        lambda each, total: total + pt.exp(each), [x], [pt.zeros(())], return_updates=False
    )
    doubled = Blockwise(OpFromGraph([x], [2 * x]), signature="(n)->(n)")(rows)
    outputs = [OpFromGraph([x], [sums])(x), doubled]

    def refuse(*arguments, **keywords):
        raise AssertionError("A C module was asked for.")

    monkeypatch.setattr(CLinker, "cthunk_factory", refuse)
    found = interpret([x, rows], outputs)([0.0, 1.0], [[1.0, 2.0], [3.0, 4.0]])
    assert_allclose(found[0], [1, 1 + math.e])
    assert_allclose(found[1], [[2, 4], [6, 8]])


def test_one_huge_number_does_not_stop_a_cast_to_integers():
    values = pt.dvector()
    (cast,) = interpret([values], [values.astype("int64")])(np.array([2.7, -1.2, 4e47]))
    assert cast[:2].tolist() == [2, -1]
