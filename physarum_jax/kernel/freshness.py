"""Whether a built kernel still takes the decisions that the Python source defines."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
GENERATED = _PACKAGE / "kernel/src/generated"
SOURCES_DIGEST = _PACKAGE / "kernel/printed-from.sha256"
_SOURCES = "decisions/*.py precision.py status.py kernel/records.py kernel/operations.py"


def _digest(texts: Iterable[str]) -> str:
    return hashlib.sha256("".join(texts).encode()).hexdigest()


def _digest_of(paths: Iterable[Path]) -> str:
    return _digest(path.read_text(encoding="utf-8") for path in sorted(paths))


def sources_digest() -> str:
    return _digest_of(path for pattern in _SOURCES.split() for path in _PACKAGE.glob(pattern))


def is_fresh(built_from: str) -> bool:
    """Given the digest of the headers it was built from. Printing is slow, so it comes last."""
    unchanged = SOURCES_DIGEST.read_text(encoding="utf-8").strip() == sources_digest()
    if unchanged and built_from == _digest_of(GENERATED.glob("*.h")):
        return True
    from .headers import printed

    return built_from == _digest(text for _, text in sorted(printed().items()))
