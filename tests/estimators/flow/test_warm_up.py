import subprocess
import sys

SCRIPT = """
import numpy as np
from numba.core.dispatcher import Dispatcher
from estimators import flow

def loaded():
    modules = flow.leaves, flow.neighbors, flow.reconstruction, flow.states, flow.surrogates
    members = [member for module in modules for member in vars(module).values()]
    return sum(len(member.signatures) for member in members if isinstance(member, Dispatcher))

cold = loaded()
flow.warm_up()
warm = loaded()
counts = np.random.default_rng(0).poisson([0, 0.05, 2, 30, 300], (500, 5))
flow.causal_flow(counts, valid=np.arange(500) != 250)
flow.causal_flow(counts.astype(float), variant="authors", surrogate_kind="shift")
flow.lagged_flow(counts.astype(np.int32), efferents=[2])
print(cold, warm, loaded())
"""


def test_counts_need_no_kernel_beyond_those_warmed_up():
    output = subprocess.check_output([sys.executable, "-c", SCRIPT], encoding="utf-8")
    cold, warm, used = map(int, output.split())
    assert cold == 0 < warm == used
