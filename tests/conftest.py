"""Sets PyTensor and Python up for many small fits, most of whose time goes into their graphs."""

import gc
import os

# PyTensor's own modules then take half as long to build. The package's are built as a user's are.
flags = ["gcc__cxxflags=-O0"]
# PyTensor would record where each variable of each graph was made.
flags.append("traceback__limit=0")
if (worker := os.environ.get("PYTEST_XDIST_WORKER", "gw0")) != "gw0":
    # PyTensor locks a cache as it compiles, so each further worker has its own.
    flags.append(f"compiledir_format=compiledir_%(short_platform)s-%(python_version)s-{worker}")
os.environ["PYTENSOR_FLAGS"] = ",".join([*flags, os.environ.get("PYTENSOR_FLAGS", "")]).rstrip(",")


def pytest_collection_finish():
    """Keep the cycle collector from walking all that was imported, again and again."""
    gc.freeze()
    gc.set_threshold(50_000, 10, 10)
