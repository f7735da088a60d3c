"""Gives each further worker a compile cache of its own, since PyTensor locks one as it compiles."""

import os

if (worker := os.environ.get("PYTEST_XDIST_WORKER", "gw0")) != "gw0":
    own = f"compiledir_format=compiledir_%(short_platform)s-%(python_version)s-{worker}"
    os.environ["PYTENSOR_FLAGS"] = f"{os.environ.get('PYTENSOR_FLAGS', '')},{own}".lstrip(",")
