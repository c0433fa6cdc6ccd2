"""One thread for each test process: the arrays are small, and idle threads slow the other processes of `pytest -n`."""

import os

os.environ.update(dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "PJRT_NPROC"], "1"))
