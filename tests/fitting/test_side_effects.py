"""A call leaves the user's things as they were, and survives Ctrl-C and a second process."""

import json
import os
import signal
import subprocess
import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytensor.graph.traversal import ancestors
from support import COUNTS, QUIET, ROOT, expected_fit, grouped_fitter, shared_fitter

import pymc_dm as dm
from pymc_dm.objective.on_cells import OnCells


def build(k, data):
    with pm.Model(coords={"kind": range(k)}) as model:
        w = pm.Dirichlet("w", np.ones(k), dims="kind")
        lam = pm.Gamma("lam", 1, 0.1, dims="kind", initval=np.arange(1.0, k + 1))
        pm.Deterministic("mean", w @ lam)
        pm.Mixture("y", w, pm.Poisson.dist(lam), observed=pm.Data("counts", data))
    return model


def state(model):
    graph = list(ancestors([*model.named_vars.values(), *model.value_vars]))
    shared = [each.get_value() for each in graph if hasattr(each, "get_value")]
    # Reading every flag makes PyTensor look for a BLAS.
    with warnings.catch_warnings(action="ignore"):
        flags = str(pytensor.config)
    return {
        "graph": [(each, each.name, each.owner and list(each.owner.inputs)) for each in graph],
        "shared": [
            getattr(each, "bit_generator", None) and each.bit_generator.state for each in shared
        ],
        "data": [each.tolist() for each in shared if isinstance(each, np.ndarray)],
        "model": {name: repr(each) for name, each in vars(model).items()},
        "flags": flags,
        "numpy": (np.geterr(), np.random.get_state()[1].tolist()),  # noqa: NPY002
        "context": pm.Model.get_context(error_if_none=False),
    }


def test_no_call_changes_the_model_the_data_or_the_settings():
    data, frequencies = np.append(COUNTS, 90), np.ones(len(COUNTS) + 1)
    model, given = build(2, data), {"lam": np.array([9.0, 1.0])}
    before, own = state(model), {"model": model}
    idata = dm.fit(**own, **QUIET)
    fitter, point = dm.DMFit(**own), model.initial_point()
    calls = [
        lambda: fitter.fit(data, frequencies=frequencies, initvals=given, **QUIET),
        lambda: (fitter.step(point), fitter.objective(point), fitter.surrogate(point, point)),
        lambda: dm.fit_many({"all": data}, **own, **QUIET),
        lambda: dm.select_components(
            lambda k, _: model if k == 2 else build(k, data), data, max_components=2, **QUIET
        ),
        lambda: dm.bootstrap(idata, replicates=3, **own, **QUIET),
        lambda: (dm.wilks_test(idata, {"lam[1]": 10}, **own), dm.wald_test(idata, {"mean": 6})),
        lambda: (dm.responsibilities(idata, data, **own), dm.influence(idata, data[:3], **own)),
        lambda: dm.contamination_curve(idata, 50, [0.1], **own),
        lambda: (dm.summary(idata), dm.outliers(idata), dm.diagnostics(idata), dm.initvals(idata)),
        lambda: plt.close(dm.plot_fit(idata, **own).figure),
    ]
    plt.switch_backend("agg")
    for call in calls:
        call()
        assert state(model) == before
    with pytest.raises(dm.InvalidDataError):
        dm.fit(data=data / 2, **own)
    assert state(model) == before
    assert_array_equal(data, np.append(COUNTS, 90))
    assert (frequencies == 1).all()
    assert_array_equal(given["lam"], [9, 1])

    briefly = {"tune": 20, "chains": 1, "compute_convergence_checks": False, **own, **QUIET}
    # What PyMC warns of, such as a missing BLAS, is not under test.
    with warnings.catch_warnings(action="ignore"):
        dm.sample(5, **briefly)
        assert state(model) == before
        uncompiled = {"compile_kwargs": {"mode": "FAST_COMPILE"}, **briefly}
        trace = pm.sample(20, initvals=dm.initvals(idata), **uncompiled)
    assert_allclose(trace["posterior"]["mean"].mean(), data.mean(), rtol=0.1)


@pytest.mark.parametrize("make", [shared_fitter, grouped_fitter])
@pytest.mark.parametrize("fraction", [0.05, 0.5, 0.97])
def test_ctrl_c_stops_at_once_and_leaves_the_fitter_usable(make, fraction, monkeypatch):
    fitter, calls, evaluate, stop = make(), [], OnCells.divergence, None

    def counted(self, x):
        calls.append(x)
        if len(calls) == stop:
            signal.raise_signal(signal.SIGINT)
        return evaluate(self, x)

    monkeypatch.setattr(OnCells, "divergence", counted)
    expected = dm.summary(fitter.fit(**QUIET))
    stop = int(fraction * len(calls)) + 1
    calls.clear()
    # A job in the background begins with the signal ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            fitter.fit(**QUIET)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert len(calls) == stop
    assert_array_equal(dm.summary(fitter.fit(**QUIET)), expected)


def test_two_processes_fill_one_compile_cache(tmp_path):
    script = (
        "from support import *; idata = shared_fitter().fit(**QUIET); "
        "assert idata['fit'].attrs['backend'] == 'c'; print(theta_of(idata).tolist())"
    )
    environment = {**os.environ, "PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
    environment["PYTHONPATH"] = str(ROOT)
    keywords = {"cwd": ROOT / "tests", "env": environment, "stdout": subprocess.PIPE}
    with (
        subprocess.Popen([sys.executable, "-c", script], **keywords) as first,
        subprocess.Popen([sys.executable, "-c", script], **keywords) as second,
    ):
        for process in (first, second):
            printed, _ = process.communicate(timeout=600)
            assert process.returncode == 0
            assert_allclose(json.loads(printed), expected_fit()[0], rtol=1e-5)
