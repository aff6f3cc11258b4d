"""Two processes on loopback, through the launch script."""

import json
import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

from tests.helpers import ROOT, python

SCRIPT = ROOT / "scripts" / "multihost.py"
SMALL = ["--units", "40", "--periods", "6", "--draws", "99", "--chunk-size", "32"]


def launch(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, SCRIPT, *SMALL, *map(str, arguments), "--coordinator", address, "--processes", "2"]
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    pipes = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "text": True,
        "env": environment | {"JAX_PLATFORMS": "cpu"},
    }
    return [subprocess.Popen([*command, "--process-id", str(index)], **pipes) for index in range(2)]


def finish(processes):
    try:
        return [(*process.communicate(timeout=200), process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_two_processes_agree_with_one_and_resume_after_a_loss(tmp_path):
    size, path = ["--replications", 6000], tmp_path / "run.npz"
    alone = json.loads(python(SCRIPT, *SMALL, *size, JAX_PLATFORMS="cpu").stdout)

    processes = launch(*size, "--checkpoint", path)
    deadline = time.monotonic() + 200
    while not path.exists() and processes[0].poll() is None and time.monotonic() < deadline:
        time.sleep(0.01)
    processes[1].kill()
    (output, errors, code), _ = finish(processes)
    assert code != 0
    assert "estimates" not in output
    assert 0 < len(np.load(path)["estimates"]) < 6000, errors

    (output, errors, code), (_, _, other) = finish(launch(*size, "--checkpoint", path))
    assert (code, other) == (0, 0), errors
    together = json.loads(output.splitlines()[-1])
    assert (alone.pop("processes"), together.pop("processes")) == (1, 2)
    assert together == alone
