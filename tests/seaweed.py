"""A real S3 server on loopback: SeaweedFS, from conda-forge."""

import json
import shutil
import socket
import subprocess
import time
from contextlib import suppress

import pytest
import s3fs
from helpers import ROOT, free_port

KEY, SECRET = "tests-access-key", "tests/secret+key"


class Server:
    def __init__(self, folder):
        self._program = shutil.which("weed") or shutil.which("weed", path=ROOT / ".tools/bin")
        if self._program is None:
            pytest.skip("SeaweedFS is not installed; conda-forge has it as seaweedfs")
        self._folder, self._ports = folder, {}
        for name in (f"{part}.port{kind}" for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")):
            self._ports[name] = next(x for x in iter(free_port, None) if x not in self._ports.values())
        self.endpoint = f"http://127.0.0.1:{self._ports['s3.port']}"
        user = {"name": "tests", "credentials": [{"accessKey": KEY, "secretKey": SECRET}], "actions": ["Admin"]}
        (folder / "s3.json").write_text(json.dumps({"identities": [user]}))

    def environment(self):
        """With these, no client reads a file of the user's, or asks any other address."""
        return {
            "AWS_ENDPOINT_URL": self.endpoint,
            "FSSPEC_S3_ENDPOINT_URL": self.endpoint,
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": str(self._folder / "none"),
            "AWS_SHARED_CREDENTIALS_FILE": str(self._folder / "none"),
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }

    def client(self):
        return s3fs.S3FileSystem(key=KEY, secret=SECRET, endpoint_url=self.endpoint, use_listings_cache=False)

    def start(self):
        flags = self._ports | {"ip": "127.0.0.1", "ip.bind": "127.0.0.1", "dir": ".", "s3.config": "s3.json"}
        flags |= {"master.telemetry": "false", "s3.port.iceberg": 0, "master.volumeSizeLimitMB": 64, "volume.max": 200}
        flags |= {"master.raftHashicorp": "true", "volume.minFreeSpace": 0}
        command = [self._program, "server", "-s3", *(f"-{name}={value}" for name, value in flags.items())]
        with (self._folder / "log").open("ab") as log:
            self._process = subprocess.Popen(command, cwd=self._folder, stdout=log, stderr=log)
        deadline = time.monotonic() + 120
        while not self._answers():
            assert self._process.poll() is None, (self._folder / "log").read_text()
            assert time.monotonic() < deadline
            time.sleep(0.2)

    def _answers(self):
        with suppress(Exception):
            socket.create_connection(("127.0.0.1", self._ports["s3.port"])).close()
            (client := self.client()).makedirs("bucket", exist_ok=True)
            client.pipe("bucket/ready", b"yes")
            return client.cat("bucket/ready") == b"yes"
        return False

    def stop(self):
        self._process.kill()
        self._process.wait()
