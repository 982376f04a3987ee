import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ["PARDFT_CACHE"] = str(Path(__file__).parents[1] / ".pytest_cache" / "pardft")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def shared():
    """Other people's files, which are not part of the repository."""
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the folder ../shared with other people's pseudopotentials is absent")
    return folder


@pytest.fixture
def common_path(tmp_path):
    """A folder that all ranks agree on."""
    from pardft.parallel.comm import Comm

    return Comm.world().decide(lambda: tmp_path)
