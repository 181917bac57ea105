import os
from contextlib import suppress
from pathlib import Path

import pytest
import torch

with suppress(ImportError):  # tests/gpu runs with only pytest and what the layers need
    from hypothesis import settings

    settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
    settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def _caches_of_their_own(tmp_path_factory):
    """The workers of one run share them, so that each kernel is built once."""
    run = tmp_path_factory.getbasetemp()
    run = run.parent if "PYTEST_XDIST_WORKER" in os.environ else run
    with pytest.MonkeyPatch.context() as patch:
        for name in ("TORCH_HPSS_CACHE", "TRITON_CACHE_DIR"):
            patch.setenv(name, str(run / name.lower()))
        yield


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data():
    """The folder of real songs, rooms, one-shots and formats."""
    if not os.environ.get("TORCH_HPSS_DATA"):
        pytest.skip("TORCH_HPSS_DATA is not set")
    return Path(os.environ["TORCH_HPSS_DATA"])


@pytest.fixture
def cli(capsys):
    """Run the program in this process. Gives its exit status, standard output and standard error."""
    from torch_hpss.cli.main import main

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code, *capsys.readouterr())

    return run
