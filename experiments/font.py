"""Table 7 of Vrahatis, Androulakis, Lambrinos and Magoulas: the 64-6-10 network on ten digits."""

from .methods import EXTRAS
from .stepsize_networks import Experiment
from .studies import Size

_EXPERIMENT = Experiment(
    "font",
    "Table 7: the numeric font, to a loss of 0.001",
    step=0.3,
    sizes={
        **dict.fromkeys(("SD", "SDM", "ALS", "FR"), Size(1000, 1000)),
        **dict.fromkeys(EXTRAS, Size(20, 300)),
        "torch-LBFGS": Size(20, 1000),
    },
)
add_arguments, run = _EXPERIMENT.add_arguments, _EXPERIMENT.run
