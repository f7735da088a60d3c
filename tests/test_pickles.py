"""Pickles of this release name no private module, and those of earlier releases still load."""

import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pytest
from support import QUIET, ROOT, TRUTH, shared_fitter, theta_of

import pymc_dm as dm


@pytest.mark.parametrize("name", [each for each in dm.__all__ if each != "__version__"])
def test_public_names_pickle_under_the_package(name):
    assert pickle.dumps(getattr(dm, name), 0).startswith(b"cpymc_dm\n")


def test_fitter_and_verdict_name_no_private_module():
    verdict = dm.wald_test(shared_fitter().fit(**QUIET), {"lam[0]": 0.5})
    for each in (shared_fitter(), verdict, dm.KDE(), dm.NED()):
        texts = [str(argument) for _, argument, _ in pickletools.genops(pickle.dumps(each))]
        assert "pymc_dm" in texts
        assert not any("pymc_dm." in text for text in texts)


def test_objects_pickled_by_the_first_release_load():
    verdict, segmentation, fit, kde, ned = pickle.loads(
        (ROOT / "tests/first_release.pickle").read_bytes()
    )
    assert (verdict.statistic, verdict.df, segmentation.labels) == (4.0, 1, [0, 1])
    assert (fit, kde, type(ned)) == (dm.fit, dm.KDE("gaussian", 0.5), dm.NED)


def test_fitter_loads_from_the_first_releases_path():
    # A PyMC model's pickle suits one stack only, so the old paths are written into a new one.
    _, (recipe,) = shared_fitter().__reduce__()
    old = b"cpymc_dm.fitting\n_unpickled\n(" + pickle.dumps(recipe, 3)[2:-1] + b"tR."
    assert pickle.loads(b"cpymc_dm.fitting\nDMFit\n.") is dm.DMFit
    np.testing.assert_allclose(theta_of(pickle.loads(old).fit(**QUIET)), TRUTH, rtol=0.15)


def test_import_survives_the_loss_of_pymcs_private_names():
    code = """
import pymc as pm
from pymc.distributions import transforms
from pymc.sampling import parallel
del parallel._cpu_count
kept = vars(transforms).pop("_default_transform")
import pymc_dm as dm
transforms._default_transform = kept
with pm.Model():
    pm.Poisson("y", pm.HalfNormal("lam"), observed=[1, 2, 3])
    try:
        dm.sample()
    except ImportError as error:
        print(error)
"""
    found = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "needs pymc.sampling.parallel._cpu_count" in found.stdout
