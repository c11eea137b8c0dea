"""Time one contender, on request: each line of standard input asks for one call.

Usage: worker.py MODULE JOB MODEL DATA.npy ROWS NUMBER...
"""

import importlib
import sys
import time

import numpy as np

module, job, model, data, n_rows, *numbers = sys.argv[1:]
prepare = getattr(importlib.import_module(module), job)
call = prepare(model, np.load(data)[: int(n_rows)], *map(int, numbers))
print("ready", flush=True)
for _ in sys.stdin:
    start = time.perf_counter()
    answer = call()
    print(time.perf_counter() - start, float(answer), flush=True)
