"""physarum-jax bench"""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter


def command(
    *, out: Path = Path("out/bench"), quick: Annotated[bool, Parameter(negative=())] = False
) -> int:
    """Time `solve` on this device, over batch size, problem size, precision and energy solver.

    Args:
        out: The folder for bench.json, the plots and a page that shows them.
        quick: Time only a few small cases.
    """
    from ..bench import sweep

    print(sweep(out, quick))
    return 0
