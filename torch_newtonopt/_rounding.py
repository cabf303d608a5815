"""How much rounding to allow for, and when two computations of one tensor agree.

A *rounding* is ``eps`` times the size of a value, where ``eps`` is the machine epsilon of the dtype
that the value was computed in.
"""

import torch

# The roundings in the result of a few operations, such as a residual or a difference.
SHORT_FORMULA = 4
# The roundings in a long sum or a factorisation. They also cover a GPU, which may add the same
# terms in another order each time.
LONG_SUM = 16

# The relative difference up to which two exact routes to one derivative agree. The value for
# float32 leaves room for autocast.
DERIVATIVE_TOLERANCE = {torch.float32: 2e-2, torch.float64: 1e-7}
