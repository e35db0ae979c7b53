import pytest

from physarum_jax.engine import fused
from physarum_jax.gpu import launch


@pytest.fixture(autouse=True)
def _warns_anew():
    fused.report.cache_clear()


@pytest.fixture
def launches(monkeypatch):
    """Emulates the GPU. Gains the source and the inputs of each launch that is traced."""
    seen, launched = [], launch._launched

    def noted(source, emulated, *inputs):
        seen.append((source, inputs))
        return launched(source, emulated, *inputs)

    monkeypatch.setenv("PHYSARUM_JAX_EMULATE_GPU", "1")
    monkeypatch.setattr(launch, "_launched", noted)
    return seen
