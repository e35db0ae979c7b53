"""What a study adds to the bare call, and its memory at a million instances."""

import tempfile
import time
from pathlib import Path

import numpy as np
from common import heading, in_fresh_process, target

import physarum_jax as pj
from physarum_jax.bench import timed
from physarum_jax.study.calls import Call


def overhead(n: int, instances: int, **keys: str) -> None:
    study = pj.study.Study(
        **keys,
        instances=instances,
        problem={"family": "gaussian", "n": n, "m": 4 * n},
        dynamics={"kind": "non-uniform"},
    )
    problem, dynamics = study.settings[0].draw(np.arange(instances))
    bare, drawing, whole, call = [], [], [], Call.of(study.call, study.settings[0].arguments)
    for _ in range(4):
        bare.append(timed(lambda: call.result(problem, dynamics), 1).seconds)
        drawing.append(timed(lambda: study.settings[0].draw(np.arange(instances)), 1).seconds)
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            pj.study.run(study, folder, report=False, progress=False)
            whole.append(time.perf_counter() - began)
            files = list(Path(folder).glob("results/*"))
            size = sum(file.stat().st_size for file in files)
    print(
        f"{study.call}, {n} × {4 * n}: {instances / min(whole):,.0f} runs a second, "
        f"{size / instances:.0f} "
        f"bytes a run, {len(files)} shards"
    )
    target("share of bare throughput", np.median(np.divide(bare, whole)[1:]), 0.9)
    both = np.divide(np.add(bare, drawing), whole)
    target("the same, where the bare call draws its instances too", np.median(both[1:]), 0.9)


def driver_cost() -> None:
    """Shards so small that only Dask's and the disk's cost is left."""
    study = pj.study.Study(instances=400, gaps=[0.9], problem={"family": "parallel_links", "m": 1})
    stamps: list[tuple[float, float]] = []
    with tempfile.TemporaryDirectory() as folder:
        pj.study.run(
            study,
            folder,
            workers=2,
            shard_size=1,
            report=False,
            progress=False,
            on_shard=lambda _: stamps.append((time.perf_counter(), time.process_time())),
        )
    wall, cpu = np.subtract(stamps[-1], stamps[100]) / (len(stamps) - 101)
    print(
        f"an empty shard through Dask: {wall * 1e3:.1f} ms, with {cpu * 1e3:.1f} ms of the "
        "driver's and scheduler's CPU"
    )


if __name__ == "__main__":
    heading(__doc__)
    overhead(4, 32_768)
    overhead(8, 16_384)
    overhead(8, 65_536, call="solve", measure="support")
    driver_cost()
    million = in_fresh_process("""
import tempfile
family = {"family": "gaussian", "n": 4, "m": 16}
study = pj.study.Study(instances=10**6, problem=family, dynamics={"kind": "non-uniform"})
with tempfile.TemporaryDirectory() as folder:
    began = time.perf_counter()
    pj.study.run(study, folder, progress=False)
    result["seconds"] = time.perf_counter() - began
""")
    print(f"a million instances at 4 × 16, with the report: {million['seconds']:.0f} s")
    target("gigabytes", million["gigabytes"], most=2)
