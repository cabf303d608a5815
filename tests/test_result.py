import copy
import math
import pickle

import torch_newtonopt as no
from torch_newtonopt._result import Term

# Term("square", 3, "rows"), as release 0.3 pickles it.
RELEASED_TERM = (
    b"\x80\x02ctorch_newtonopt._result\nTerm\nX\x06\x00\x00\x00squareK\x03"
    b"X\x04\x00\x00\x00rows\x87\x81."
)


def test_a_term_is_a_tuple_of_three_with_a_weight_and_a_loss():
    term = Term("square", 3, "rows", weight=2.0, loss=0.5)
    assert term == ("square", 3, "rows")
    assert repr(term) == "Term(kind='square', size=3, route='rows', weight=2, loss=0.5)"
    for twin in (pickle.loads(pickle.dumps(term)), copy.deepcopy(term)):
        assert (*twin, twin.weight, twin.loss) == ("square", 3, "rows", 2.0, 0.5)


def test_a_released_term_unpickles():
    term = pickle.loads(RELEASED_TERM)
    assert (*term, term.weight) == ("square", 3, "rows", 1.0)
    assert math.isnan(term.loss)


def test_other_methods_have_no_damping():
    result = no.minimize(lambda x: x.cosh().sum(), [1.0], no.LBFGS)
    assert math.isnan(result.damping)
    assert math.isnan(result.gain_ratio)
