from lcrjax.filling.bank import from_array
from lcrjax.filling.procedure import Procedure
def impute(data, *, max_gap=None, coverage=None, missing=None, time_axis=-1, **k):
    return Procedure(from_array(data, missing, time_axis), **k).impute(max_gap, coverage)
def evaluate(data, *, pattern="gaps", **k):
    return Procedure(from_array(data, None, -1), **k).evaluate(pattern)
