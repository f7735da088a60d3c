"""Segments a grey-level image by a Poisson mixture of its intensities."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy.special import xlogy

from pymc_dm.arguments import whole_number
from pymc_dm.arrays import Array
from pymc_dm.backends.lock import builds_graphs
from pymc_dm.errors import (
    AmbiguityWarning,
    DataWarning,
    InvalidDataError,
    MisfitWarning,
    held_warnings,
    warn,
)
from pymc_dm.fitting.fitter import fit
from pymc_dm.fitting.keywords import BY_ROW, Keywords
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.outliers import outliers

_N_LEVELS = 2**16
# np.bincount copies its input to 64 bits, so a large volume is counted in parts.
_CHUNK = 2**22


class Segmentation(NamedTuple):
    """Each pixel's class, a mask of the pixels that the fit ignored, and the fit."""

    labels: Array
    outliers: Array
    idata: Result


def segment(image: Any, n_components: int = 3, **fit_keywords: Any) -> Segmentation:
    """Split a grey-level image into classes, by a robust Poisson mixture of its intensities.

    Only the histogram is fitted, so the size of the image hardly matters, and a pixel's class
    does not depend on its neighbours.

    Parameters
    ----------
    image : array_like
        An image or a volume of integers from 0 to 65,535.
    n_components : int
        The number of classes.
    **fit_keywords
        Keywords of `fit`, such as ``divergence`` and ``random_seed``.

    Returns
    -------
    labels : numpy.ndarray
        Each pixel's likeliest class, in the image's shape. 0 is the darkest.
    outliers : numpy.ndarray
        A mask of the pixels whose intensity has a weight below 0.2 in the fit.
    idata : InferenceData or DataTree
        The fit, with the classes' shares ``w`` and mean intensities ``lam``, darkest first.

    Raises
    ------
    InvalidDataError
        For a colour or floating-point image. The message says how to convert it.

    Examples
    --------
    >>> image = np.random.default_rng(0).poisson([[30] * 40 + [120] * 60] * 50)
    >>> image[0, 0] = 255
    >>> labels, outliers, idata = dm.segment(image, 2)
    >>> labels[1, [0, -1]].tolist(), bool(outliers[0, 0])
    ([0, 1], True)
    """
    k = whole_number("n_components", n_components, 1)
    for name in ("data", "frequencies", "model"):
        if name in fit_keywords:
            raise TypeError(f"segment() makes its own {name} from the image. Use dm.fit for yours.")
    Keywords.of("segment", fit_keywords, without=["data", "model", *BY_ROW])
    pixels = _checked(image)
    histogram = _histogram(pixels)
    levels = np.flatnonzero(histogram)
    if len(levels) < k:
        raise InvalidDataError(
            f"The image has {len(levels)} grey level(s), too few for {k} classes. "
            "Lower n_components."
        )
    with held_warnings() as held:
        idata = fit(model=_model(k, levels), frequencies=histogram[levels], **fit_keywords)

    label_of = np.zeros(_N_LEVELS, dtype=np.min_scalar_type(k - 1))
    label_of[levels] = _likeliest_class(idata, levels)
    is_outlier = np.zeros(_N_LEVELS, dtype=bool)
    is_outlier[outliers(idata)["value"].to_numpy(dtype=int)] = True
    share = histogram[is_outlier].sum() / pixels.size
    for each in held:
        # With most pixels ignored, the warning below names the cause better.
        if share <= 0.5 or not isinstance(each, AmbiguityWarning | MisfitWarning):
            warn(str(each), type(each))
    if share > 0.5:
        warn(
            f"{share:.0%} of the pixels are outliers: the image's classes are more, or much wider, "
            f"than {k} Poisson distributions. Raise n_components, or divide the intensities by "
            "the detector's gain (for a 16-bit photograph, pass image >> 8).",
            DataWarning,
        )
    return Segmentation(label_of[pixels], is_outlier[pixels], idata)


def _checked(image: Any) -> Array:
    if np.ma.is_masked(image):
        raise InvalidDataError(
            "The image has masked pixels. Pass the others as one row: image.compressed()[None]."
        )
    if getattr(image, "mode", None) == "P":
        raise InvalidDataError(
            "The image holds indices into a palette. Convert it to grey levels: image.convert('L')."
        )
    pixels = np.asarray(image)
    if pixels.ndim in (3, 4) and pixels.shape[-1] in (3, 4):
        raise InvalidDataError(
            f"The image has shape {pixels.shape}, so it seems to be in colour. Convert it to grey "
            "levels: skimage.util.img_as_ubyte(skimage.color.rgb2gray(image[..., :3])). If it is "
            "a volume, put its slices first: np.moveaxis(image, -1, 0)."
        )
    if pixels.ndim not in (2, 3) or pixels.size == 0:
        raise InvalidDataError(
            "The image must be an array of pixels with two axes, or three for a volume; got "
            f"{type(image).__name__} of shape {pixels.shape}."
        )
    if pixels.dtype.kind == "f":
        raise InvalidDataError(
            f"The image holds {pixels.dtype} values, and a Poisson mixture needs integers. Convert "
            "values from 0 to 1 with skimage.util.img_as_ubyte(image), and counts with "
            "np.round(image).astype(np.uint16)."
        )
    if pixels.dtype.kind not in "iu":
        raise InvalidDataError(f"The image must hold integer grey levels; got {pixels.dtype}.")
    low, high = int(pixels.min()), int(pixels.max())
    if low < 0 or high >= _N_LEVELS:
        raise InvalidDataError(
            f"The image's grey levels run from {low} to {high}, and must be from 0 to 65,535. "
            "Shift, clip or rescale them."
        )
    return pixels


def _histogram(pixels: Array) -> Array:
    histogram = np.zeros(_N_LEVELS, dtype=np.int64)
    for start in range(0, pixels.size, _CHUNK):
        part = pixels.flat[start : start + _CHUNK].astype(np.intp)
        histogram += np.bincount(part, minlength=_N_LEVELS)
    return histogram


@builds_graphs
def _model(k: int, levels: Array) -> pm.Model:
    with pm.Model(model=None) as model:
        w = pm.Dirichlet("w", np.ones(k))
        # Priors only choose between labellings, and these are highest with the darkest first.
        lam = pm.LogNormal("lam", np.linspace(3, 5, k), 2, shape=k)
        pm.Mixture("intensity", w, pm.Poisson.dist(lam), observed=levels)
    return model


def _likeliest_class(idata: Result, levels: Array) -> Array:
    w, lam = (read_group(idata, "estimate")[name].values for name in ("w", "lam"))
    with np.errstate(divide="ignore"):
        return np.asarray((np.log(w) + xlogy(levels[:, None], lam) - lam).argmax(axis=1))
