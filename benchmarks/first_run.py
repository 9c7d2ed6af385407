"""The first run after installing: the README's command and then its Python example, with no kernel compiled.

Usage: python benchmarks/first_run.py [OTHER_CHECKOUT]

Another checkout is timed in the same way, in turns, and the ratio of the medians is printed.
"""

import compileall
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ROUNDS = 3


def readme_steps() -> dict[str, list[str]]:
    """Python's arguments for each."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    command = re.findall(r"bin/distbp (logdet .*)", readme)[0]
    example = re.findall(r"```python\n(.*?)```", readme, flags=re.S)[0]
    return {"command": ["-m", "distbp", *command.split()], "example": ["-c", example]}


def measure(checkout: Path, runs: int) -> list[dict[str, float]]:
    """The seconds of each step, in a fresh copy: with nothing compiled, and then in each later run."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(
            checkout / "distbp", Path(folder, "distbp"), ignore=shutil.ignore_patterns("__pycache__")
        )
        compileall.compile_dir(folder, quiet=1)  # As pip does.
        environment = {**os.environ, "PYTHONPATH": folder, "NUMBA_CACHE_DIR": os.path.join(folder, "cache")}

        def seconds(arguments: list[str]) -> float:
            started = time.perf_counter()
            subprocess.run(
                [sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True
            )
            return time.perf_counter() - started

        return [{name: seconds(step) for name, step in readme_steps().items()} for _ in range(runs)]


def main() -> None:
    totals: dict[Path, list[float]] = {checkout: [] for checkout in (ROOT, *map(Path, sys.argv[1:]))}
    for _ in range(ROUNDS):
        for checkout, taken in totals.items():
            cold, *warm = measure(checkout, 2 if checkout == ROOT else 1)
            taken.append(sum(cold.values()))
            for name, seconds in cold.items():
                again = "".join(f", and {run[name]:.1f} s again" for run in warm)
                print(f"{checkout} {name}: {seconds:.1f} s{again}", flush=True)
    ours, *others = map(statistics.median, totals.values())
    for theirs in others:
        print(f"medians: {ours:.1f} s against {theirs:.1f} s: {ours / theirs:.2f}")


if __name__ == "__main__":
    main()
