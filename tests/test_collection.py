"""Parallel workers collect the tests separately, and refuse to run unless they agree on every id."""

import os
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def collected(hash_seed):
    command = [sys.executable, "-m", "pytest", "--collect-only", "-q", "-p", "no:cacheprovider"]
    environment = {**os.environ, "PYTHONHASHSEED": hash_seed, "PYTEST_ADDOPTS": ""}
    run = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-2000:] + run.stderr[-2000:]
    return [line for line in run.stdout.splitlines() if "::" in line]


def test_ids_depend_on_neither_the_clock_nor_the_process():
    first = collected("1")
    time.sleep(2)  # Zip stamps its members to two seconds, and gzip to one.
    second = collected("2")
    assert any(line.startswith("tests/test_collection.py::") for line in first)
    assert [pair for pair in zip(first, second, strict=True) if pair[0] != pair[1]] == []
