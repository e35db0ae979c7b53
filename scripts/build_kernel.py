"""The build hook that compiles the CPU kernel. A failure is logged and never fails the install.

Run it by hand to rebuild the kernel in a checkout after a change to its source.
"""

import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

KERNEL = Path("physarum_jax/kernel")
COMMON = "-std=c++17 -O2 -fpeel-loops -ffp-contract=fast -fno-math-errno -fno-strict-aliasing"
# A loop that the compiler vectorizes loses its fused multiply-adds, so an instance that is solved
# alone would round differently from the same one in a batch.
NO_LOOP_VECTORS = "-fno-tree-vectorize -ftree-slp-vectorize"
LINK = "-shared -fPIC -pthread -fvisibility=hidden"
X86 = {"avx2": "-mavx2 -mfma", "avx512": "-mavx512f -mavx512dq -mavx512vl -mfma"}


def build(root: Path) -> list[Path]:
    """Compile one library for each instruction set, and return the files made."""
    folder = root / KERNEL
    for stale in folder.glob("lib*.so"):
        stale.unlink()
    compiler = shlex.split(os.environ.get("CXX") or "c++")
    jaxlib = importlib.util.find_spec("jaxlib")

    def compile_one(name: str, flags: str) -> str:
        assert jaxlib is not None and jaxlib.origin is not None
        command = [*compiler, *f"{COMMON} {NO_LOOP_VECTORS} {LINK} {flags}".split()]
        command += ["-I", str(Path(jaxlib.origin).parent / "include")]
        command += ["src/kernel.cc", "-o", f"lib{name}.so"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        return f"the {name} build failed: {done.stderr[-2000:]}\n" if done.returncode else ""

    if shutil.which(compiler[0]) is None:
        log = f"no C++ compiler ({compiler[0]}) was found at install time\n"
    elif jaxlib is None:
        log = "jaxlib, which holds the XLA headers, was missing at install time\n"
    else:
        variants = {"baseline": ""} | (X86 if platform.machine() == "x86_64" else {})
        with ThreadPoolExecutor() as pool:
            log = "".join(pool.map(compile_one, variants, variants.values()))
    (folder / "build.log").write_text(log, encoding="utf-8")
    return [folder / "build.log", *folder.glob("lib*.so")]


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        made = build(Path(self.root))
        build_data["artifacts"] += [(KERNEL / file.name).as_posix() for file in made]
        build_data["pure_python"] = False
        build_data["infer_tag"] = True


if __name__ == "__main__":
    print(build(Path(__file__).resolve().parent.parent)[0].read_text(encoding="utf-8"), end="")
