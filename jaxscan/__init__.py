"""Map what a dynamical system does across a plane of parameters.

Names are imported on first use, so that the command line can answer `--help` without loading JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
