import os

# Before numpy loads: small matrices gain nothing from threads, and the tests already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
