"""mclust's fits to many samples of numbers, from one R process."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

# With noise, the rows in the thinnest tenth by their nearest neighbours start as that.
SCRIPT = """
suppressMessages(library(mclust))
arguments <- commandArgs(TRUE)
for (line in readLines(arguments[1])) {
  y <- as.numeric(strsplit(line, " ")[[1]])
  start <- list()
  if (arguments[3] == "True") {
    sorted <- sort(y); n <- length(y); reach <- ceiling(sqrt(n) / 2); at <- rank(y, ties = "first")
    gap <- sorted[pmin(at + reach, n)] - sorted[pmax(at - reach, 1)]
    start <- list(noise = gap > quantile(gap, 0.9))
  }
  fit <- try(Mclust(y, G = eval(parse(text = arguments[2])), modelNames = "V",
                    initialization = start, verbose = FALSE), silent = TRUE)
  cat(if (is.list(fit)) sort(fit$parameters$mean) else "nan", "\\n")
}
"""


def is_installed() -> bool:
    command = ["Rscript", "-e", "library(mclust)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def means(samples: list[Any], orders: str, *, noise: bool) -> list[Any]:
    """Each sample's sorted means, at the best by BIC of `orders`, such as "2" or "1:4"."""
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "data"), Path(folder, "fit.R")
        data.write_text("".join(" ".join(map(str, each)) + "\n" for each in samples))
        script.write_text(SCRIPT)
        command = ["Rscript", str(script), str(data), orders, str(noise)]
        lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [np.array(each.split(), dtype=float) for each in lines.splitlines()]
