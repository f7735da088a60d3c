"""Segmentation of grey-level images."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import QUIET

import pymc_dm as dm

MEANS = np.array([30, 90, 160])
QUICK = {"backend": "python", "draws": 0, **QUIET}


@pytest.fixture(scope="module")
def phantom():
    """The classes, a mask of the noise, and the image."""
    rng = np.random.default_rng(0)
    classes = np.broadcast_to(np.arange(776) * 3 // 776, (770, 776))
    is_noise = rng.random(classes.shape) < 0.3
    image = rng.poisson(np.where(is_noise, 250, MEANS[classes])).clip(max=255).astype(np.uint8)
    image.flags.writeable = False
    return classes, is_noise, image


@pytest.mark.parametrize("divergence", ["hellinger", "vned", "ned"])
def test_robust_fits_recover_the_classes_and_mark_the_noise(phantom, divergence):
    classes, is_noise, image = phantom
    labels, outliers, idata = dm.segment(image, divergence=divergence, **QUICK)
    assert_allclose(idata["estimate"]["lam"], MEANS, rtol=0.01)
    assert outliers[is_noise].mean() > 0.98
    assert outliers[~is_noise].mean() < 0.001
    assert (labels == classes)[~is_noise].mean() > 0.995


def test_likelihood_loses_a_class(phantom):
    _, outliers, idata = dm.segment(phantom[2], divergence="kl", **QUICK)
    assert idata["estimate"]["lam"][2] > 200
    assert not outliers.any()


def test_sixteen_bit_volume_is_labelled_darkest_first():
    # The weights fall as the means rise, so the usual order by weight would be the reverse.
    rng, means = np.random.default_rng(1), np.array([2000, 9000, 40_000])
    classes = rng.choice(3, (5, 20, 20), p=[0.5, 0.3, 0.2])
    volume = rng.poisson(means[classes]).astype(">u2")
    volume[0, 0, 0] = 65_535
    labels, outliers, idata = dm.segment(volume, **QUICK)
    assert_allclose(idata["estimate"]["lam"], means, rtol=0.01)
    assert_allclose(idata["estimate"]["w"], np.bincount(classes.ravel()) / 2000, atol=0.01)
    assert_array_equal(labels[1:], classes[1:])
    assert outliers[0, 0, 0]
    assert outliers.sum() < 5


def test_image_far_wider_than_a_poisson_is_warned_about():
    image = np.random.default_rng(2).integers(0, 256, (100, 100))
    with pytest.warns(dm.DataWarning, match="pixels are outliers"):
        dm.segment(image, 1, **QUICK)


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (np.zeros((8, 8, 3), np.uint8), "colour.*rgb2gray"),
        (np.zeros((8, 8, 4)), "colour.*rgb2gray"),
        (np.zeros((8, 8)), "float64.*img_as_ubyte"),
        (np.zeros((8, 8), bool), "integer"),
        (np.arange(9), "two axes"),
        ("image.png", "two axes"),
        (np.zeros((0, 8), int), "two axes"),
        ([[-1, 2, 3]], "from -1 to 3"),
        ([[0, 2, 70_000]], "65,535"),
        (np.ma.masked_equal([[0, 1, 2, 3]], 0), "masked"),
        ([[7, 7, 9]], "2 grey level"),
    ],
)
def test_bad_image_is_refused(image, message):
    with pytest.raises(dm.InvalidDataError, match=message):
        dm.segment(image)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="n_components"):
        dm.segment([[1, 2, 3]], 0)
    with pytest.raises(TypeError, match="data"):
        dm.segment([[1, 2, 3]], data=[1])
