"""physarum-jax paper"""

import sys
from pathlib import Path


def command(*, out: Path, scale: float = 1.0, seed: int = 0) -> int:
    """Test the paper's claims, probe its open problems, and write the findings as a web page.

    Args:
        out: The folder for index.html, its figures and its data.
        scale: Multiplies the number of instances.
        seed: The source of randomness.
    """
    from ..paper import reproduce

    page, failures = reproduce(out, scale, seed)
    print(page)
    for failure in failures:
        print(f"physarum-jax: this check failed: {failure}", file=sys.stderr)
    return 1 if failures else 0
