"""Map what a dynamical system does across a plane of parameters.

Names are imported on first use, so that the command line can answer `--help` without loading JAX.
"""

import os as _os

import lazy_loader

from jaxscan import collector as _collector

# Otherwise JAX would take three quarters of a GPU's memory as soon as it traces a model, and leave the kernel the rest.
_os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("open")  # Otherwise `from jaxscan import *` would hide Python's own.


def __getattr__(name: str) -> object:
    with _collector.paused():
        return _load(name)
