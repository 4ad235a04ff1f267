"""One orbit, curve or series in depth. The names here are what the tools in the subpackages share."""

from jaxscan.analysis.jacobian import eigenvalues, linearise
from jaxscan.analysis.remaining import Remaining
from jaxscan.analysis.study import Study, blank_result, check_step, labels, refuse_delays_and_noise, refuse_jumps
