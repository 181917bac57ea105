"""What holds for the tests and for the docstrings' examples."""

import os

import pytest

# Without these, an S3 client that has no keys asks a cloud's metadata address, and `datasets` reports its use.
os.environ |= {"AWS_EC2_METADATA_DISABLED": "true", "HF_UPDATE_DOWNLOAD_COUNTS": "0", "HF_HUB_DISABLE_TELEMETRY": "1"}


@pytest.fixture(autouse=True)
def _examples_in_an_empty_folder(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
