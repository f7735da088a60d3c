"""Find how large the brightest class must be for a fit to keep it, and not the noise.

Each 770 by 776 phantom has class means 30, 90 and 160, and 30% of its pixels replaced by
Poisson(250) values clipped at 255. The two darker classes are of equal size.
"""

import numpy as np
import pandas as pd

import pymc_dm as dm

MEANS = np.array([30, 90, 160])
SHAPE = (770, 776)


def main() -> None:
    rng, rows = np.random.default_rng(0), []
    fits = {name: {"divergence": name} for name in ("kl", "hellinger", "vned", "ned")}
    fits["ned, from near the means"] = {"initvals": {"lam": [40.0, 100.0, 150.0]}, "starts": 1}
    for share in (1 / 3, 0.3, 0.25, 0.2):
        classes = rng.choice(3, SHAPE, p=[(1 - share) / 2, (1 - share) / 2, share])
        is_noise = rng.random(SHAPE) < 0.3
        image = rng.poisson(np.where(is_noise, 250, MEANS[classes])).clip(max=255)
        for name, keywords in fits.items():
            labels, outliers, idata = dm.segment(
                image, draws=0, random_seed=1, progressbar=False, **keywords
            )
            means = idata["estimate"]["lam"].values
            rows.append(
                {
                    "brightest class, %": 100 * share,
                    "fit": name,
                    "means": means.round(1),
                    "largest error, %": 100 * np.abs(means / MEANS - 1).max(),
                    "noise marked, %": 100 * outliers[is_noise].mean(),
                    "others marked, %": 100 * outliers[~is_noise].mean(),
                    "others right, %": 100 * (labels == classes)[~is_noise].mean(),
                }
            )
    print(pd.DataFrame(rows).round(2).to_string(index=False))


if __name__ == "__main__":
    main()
