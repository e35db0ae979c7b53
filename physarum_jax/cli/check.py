"""physarum-jax check"""

import sys

from ..gpu import trust
from ..gpu.nvrtc import CompileError


def command() -> int:
    """Try the kernel on this machine's device, and show whether it agrees with XLA's program."""
    print("Trying the kernel. This takes a minute or two.", file=sys.stderr, flush=True)
    try:
        verdict = trust.renewed() if trust.has_cuda() else trust.run_trial()
    except CompileError as error:
        verdict = trust.Verdict(str(error), "")
    print(verdict.report, end="")
    if verdict.failure:
        print(
            f"physarum-jax: the kernel is not trusted, because {verdict.failure}.", file=sys.stderr
        )
    return int(bool(verdict.failure))
