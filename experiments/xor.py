"""Table 4 of Vrahatis, Androulakis, Lambrinos and Magoulas: the 2-2-1 network on XOR."""

from .stepsize_networks import Experiment
from .studies import Size

_EXPERIMENT = Experiment(
    "xor",
    "Table 4: XOR, to a loss of 0.04",
    step=2.0,
    sizes={
        **dict.fromkeys(("ALS", "FR", "PR", "PR-FR"), Size(1000, 500)),
        **dict.fromkeys(("Shamanskii", "RegularizedNewton", "TruncatedNewton"), Size(1000, 300)),
        "torch-LBFGS": Size(200, 1000),
    },
)
add_arguments, run = _EXPERIMENT.add_arguments, _EXPERIMENT.run
