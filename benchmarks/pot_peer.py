"""POT's exact network simplex, with one process for each core."""

import os
import time
from typing import Any

import numpy as np


def work(share: list[np.ndarray], start: Any) -> tuple[float, list[float]]:
    os.environ.update(POT_BACKEND_DISABLE_JAX="1", POT_BACKEND_DISABLE_PYTORCH="1")
    import ot

    start.wait()
    began = time.perf_counter()
    found = [ot.emd2(*instance) for instance in zip(*share, strict=True)]
    return time.perf_counter() - began, found
