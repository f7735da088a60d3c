"""The figures that the paper prints.

Li and Vidyashankar, "Divergence-Minimization for Latent-Structure Models: Monotone Operators,
Contraction Guarantees, and Robust Inference". Its EM, HMIX and vNEDMIX are "kl", "hellinger" and
"vned" here.
"""

import io

import pandas as pd


def _moments(keys: str, parameters: str, text: str) -> pd.DataFrame:
    """Each line has its keys, then each parameter's mean and standard deviation."""
    index = list(range(len(keys.split())))
    table = pd.read_csv(io.StringIO(text), sep=r"\s+", header=None, index_col=index)
    table.index.names = keys.split()
    table.columns = pd.MultiIndex.from_product([parameters.split(), ["mean", "sd"]])
    return table.swaplevel(axis=1)


POISSON = _moments(
    "n density divergence",
    "w1 lam1 lam2",
    """
20  empirical         kl        0.409 0.113  0.544 0.282  9.904 1.007
20  empirical         hellinger 0.507 0.148  0.410 0.249  9.605 1.087
20  empirical         vned      0.449 0.135  0.456 0.268  9.556 1.120
20  triangular-1      hellinger 0.488 0.176  0.487 0.270  9.604 1.145
20  triangular-1      vned      0.413 0.155  0.589 0.292  9.639 1.146
20  triangular-2      hellinger 0.467 0.183  0.498 0.300  9.578 1.144
20  triangular-2      vned      0.391 0.157  0.631 0.349  9.638 1.135
20  binomial          hellinger 0.517 0.176  0.354 0.225  9.441 1.210
20  binomial          vned      0.425 0.153  0.408 0.230  9.453 1.234
20  poisson           hellinger 0.565 0.183  0.426 0.252  9.380 1.221
20  poisson           vned      0.473 0.165  0.519 0.255  9.396 1.220
20  negative-binomial hellinger 0.636 0.171  0.466 0.268  9.400 1.270
20  negative-binomial vned      0.563 0.164  0.565 0.287  9.366 1.511
50  empirical         kl        0.397 0.074  0.490 0.173  10.01 0.548
50  empirical         hellinger 0.435 0.083  0.442 0.171  9.788 0.598
50  empirical         vned      0.423 0.079  0.463 0.175  9.866 0.598
50  triangular-1      hellinger 0.406 0.089  0.570 0.211  9.772 0.599
50  triangular-1      vned      0.390 0.083  0.621 0.216  9.873 0.582
50  triangular-2      hellinger 0.401 0.091  0.572 0.221  9.768 0.599
50  triangular-2      vned      0.385 0.085  0.620 0.227  9.873 0.583
50  binomial          hellinger 0.389 0.090  0.438 0.153  9.503 0.635
50  binomial          vned      0.368 0.081  0.463 0.144  9.554 0.614
50  poisson           hellinger 0.466 0.095  0.604 0.213  9.582 0.727
50  poisson           vned      0.447 0.086  0.651 0.191  9.649 0.733
50  negative-binomial hellinger 0.532 0.093  0.681 0.255  9.586 0.805
50  negative-binomial vned      0.521 0.084  0.732 0.230  9.618 0.896
100 empirical         kl        0.399 0.050  0.502 0.113  10.02 0.415
100 empirical         hellinger 0.417 0.053  0.478 0.114  9.849 0.462
100 empirical         vned      0.415 0.052  0.482 0.110  9.917 0.463
100 triangular-1      hellinger 0.398 0.056  0.584 0.152  9.841 0.473
100 triangular-1      vned      0.395 0.054  0.600 0.147  9.922 0.464
100 triangular-2      hellinger 0.397 0.057  0.584 0.152  9.835 0.474
100 triangular-2      vned      0.394 0.055  0.598 0.145  9.915 0.464
100 binomial          hellinger 0.363 0.053  0.492 0.111  9.510 0.522
100 binomial          vned      0.357 0.050  0.502 0.101  9.562 0.498
100 poisson           hellinger 0.451 0.058  0.765 0.196  9.752 0.576
100 poisson           vned      0.448 0.054  0.777 0.168  9.818 0.552
100 negative-binomial hellinger 0.517 0.060  0.903 0.260  9.812 0.630
100 negative-binomial vned      0.519 0.055  0.912 0.224  9.832 0.646
200 empirical         kl        0.398 0.032  0.502 0.073  10.07 0.296
200 empirical         hellinger 0.407 0.033  0.489 0.074  9.879 0.305
200 empirical         vned      0.408 0.033  0.488 0.070  9.941 0.299
200 triangular-1      hellinger 0.397 0.035  0.551 0.085  9.875 0.307
200 triangular-1      vned      0.398 0.035  0.553 0.082  9.942 0.300
200 triangular-2      hellinger 0.396 0.035  0.553 0.087  9.869 0.307
200 triangular-2      vned      0.397 0.035  0.554 0.084  9.934 0.300
200 binomial          hellinger 0.350 0.031  0.513 0.072  9.491 0.322
200 binomial          vned      0.350 0.031  0.515 0.067  9.547 0.310
200 poisson           hellinger 0.448 0.035  0.878 0.125  9.911 0.374
200 poisson           vned      0.449 0.034  0.861 0.104  9.942 0.353
200 negative-binomial hellinger 0.517 0.035  1.089 0.177  10.09 0.445
200 negative-binomial vned      0.520 0.033  1.055 0.148  10.05 0.438
""",
)

GAMMA = _moments(
    "n density divergence",
    "w1 alpha1 beta1 alpha2 beta2",
    """
1000 empirical         kl        0.298 0.018  10.63 2.827  1.058 0.269  1.091 0.378  2.216 0.938
1000 empirical         hellinger 0.289 0.018  13.60 4.089  1.364 0.391  1.009 0.315  1.985 0.760
1000 empirical         vned      0.289 0.018  12.82 3.876  1.287 0.374  1.043 0.346  2.081 0.845
1000 triangular-1      hellinger 0.292 0.018  13.54 4.033  1.358 0.386  1.079 0.331  2.072 0.776
1000 triangular-1      vned      0.292 0.018  12.68 3.766  1.273 0.363  1.117 0.363  2.175 0.862
1000 triangular-2      hellinger 0.292 0.018  13.89 4.270  1.388 0.407  1.033 0.281  1.865 0.624
1000 triangular-2      vned      0.293 0.018  12.93 3.904  1.293 0.375  1.064 0.299  1.945 0.672
1000 binomial          hellinger 0.272 0.017  14.21 4.622  1.420 0.442  1.226 0.178  1.826 0.368
1000 binomial          vned      0.275 0.017  12.61 3.787  1.262 0.363  1.263 0.182  1.907 0.376
1000 poisson           hellinger 0.209 0.016  15.90 4.911  1.416 0.423  0.865 0.044  0.703 0.069
1000 poisson           vned      0.216 0.016  12.76 3.264  1.146 0.283  0.890 0.042  0.745 0.067
1000 negative-binomial hellinger 0.148 0.014  29.87 16.50  2.346 1.290  0.824 0.029  0.447 0.036
1000 negative-binomial vned      0.152 0.014  23.22 9.331  1.845 0.745  0.834 0.025  0.459 0.031
""",
)

GAMMA_UNKNOWN_K = _moments(
    "density divergence",
    "w1 alpha1 beta1 alpha2 beta2",
    """
empirical kl        0.297 0.004  10.62 0.675  1.054 0.063  0.937 0.078  1.826 0.192
empirical hellinger 0.298 0.004  10.61 0.692  1.060 0.065  0.988 0.083  1.962 0.205
empirical vned      0.298 0.004  10.48 0.698  1.048 0.066  0.996 0.084  1.986 0.209
""",
)
GAMMA_PERCENT_RIGHT_K = [100.0, 98.2, 86.2]

NORMAL = _moments(
    "density divergence",
    "w1 mu1 sigma1 mu2 sigma2",
    """
empirical    kl        0.299 0.032  9.998 0.126  0.986 0.091  0.000 0.086  0.995 0.059
epanechnikov hellinger 0.299 0.032  9.997 0.126  1.236 0.073  0.000 0.086  1.250 0.050
epanechnikov vned      0.299 0.032  9.997 0.126  1.243 0.073  0.000 0.086  1.253 0.050
""",
)
NORMAL_PERCENT_RIGHT_K = [100.0, 100.0, 100.0]

# For K from 1 to 5. The photograph is Lena.
IMAGE_CRITERIA = {
    ("phantom", "kl"): [2.327e7, 1.021e7, 5.584e6, 5.584e6, 5.584e6],
    ("phantom", "hellinger"): [1.353, 0.998, 0.804, 0.804, 0.804],
    ("phantom", "vned"): [0.897, 0.817, 0.768, 0.768, 0.768],
    ("photograph", "kl"): [1.599e7, 8.497e6, 6.965e6, 6.399e6, 6.290e6],
    ("photograph", "hellinger"): [0.689, 0.396, 0.192, 0.062, 0.022],
    ("photograph", "vned"): [0.648, 0.546, 0.479, 0.407, 0.382],
}

# The shares of three classes, then their means.
IMAGE_CLASSES = {
    ("phantom", "kl"): [0.3636, 0.3050, 0.3314, 28.65, 123.5, 219.3],
    ("phantom", "hellinger"): [0.4097, 0.2987, 0.2916, 28.79, 124.0, 218.2],
    ("phantom", "vned"): [0.3851, 0.2857, 0.3291, 28.90, 124.2, 218.7],
    ("photograph", "kl"): [0.2284, 0.3731, 0.3985, 52.03, 108.8, 167.9],
    ("photograph", "hellinger"): [0.2254, 0.2977, 0.4769, 48.77, 96.55, 148.1],
    ("photograph", "vned"): [0.2470, 0.5180, 0.2350, 48.01, 137.2, 189.9],
}
