"""The `physarum-jax` command. Exit status: 0 converged or stationary, 1 not, 2 bad input."""

import atexit
import gc
import os
import re
import sys
import warnings
from collections.abc import Sequence

import cyclopts
import jax
import platformdirs

from . import bench, check, info, paper, solve, study


def _configure_jax() -> None:
    jax.config.update("jax_enable_x64", True)
    if jax.config.jax_compilation_cache_dir is not None:  # type: ignore[attr-defined]
        return
    try:
        folder = platformdirs.user_cache_path("physarum-jax", ensure_exists=True)
    except OSError:
        return  # without a cache, a second run is as slow as the first, and no worse
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _app() -> cyclopts.App:
    from ..host.machine import versions

    app = cyclopts.App(
        "physarum-jax",
        "A batched, certified ODE engine for the Physarum dynamics.",
        version=lambda: versions()["physarum-jax"],
        result_action="return_value",
    )
    for module in (solve, study, paper, bench, info, check):
        app.command(module.command, name=module.__name__.rpartition(".")[2])
    return app


def main(arguments: Sequence[str] | None = None) -> int:
    def say(message: object, *_: object, **__: object) -> None:
        print(f"physarum-jax: {message}", file=sys.stderr)

    if hasattr(
        sys.stdout, "reconfigure"
    ):  # a label must not fail on a terminal that lacks its script
        sys.stdout.reconfigure(errors="backslashreplace")
    atexit.register(gc.freeze)  # spares the exit a collection over all that JAX has loaded
    _configure_jax()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = say
            return _app()(arguments, exit_on_error=False, print_error=False) or 0
    except cyclopts.CycloptsError as error:
        error.verbose = False
        say(f"{error} See --help.")
    except (ValueError, ImportError, OSError) as error:
        say(error)
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not (
            isinstance(error, MemoryError) or re.search("RESOURCE_EXH|Out of memory", str(error))
        ):
            raise
        say(
            f"there is not enough memory for this ({error}). Try a smaller problem or --shard-size."
        )
    except KeyboardInterrupt:
        say("interrupted.")
        return 130
    return 2
