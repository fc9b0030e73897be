"""Fails unless a page's example compiles nothing, and is about as quick with an empty cache."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SLOWEST = 2.0  # times the process with a warm cache


def seconds(example: str, cache: str) -> float:
    began = time.perf_counter()
    environment = os.environ | {"TLAMBDA_CACHE_DIR": cache}
    subprocess.run([sys.executable, "-c", example], env=environment, check=True)
    return time.perf_counter() - began


def empty_and_warm(example: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as cache:
        times = seconds(example, cache), seconds(example, cache)
        if compiled := [name for name in os.listdir(cache) if not name.startswith("wisdom-")]:
            sys.exit(f"the example compiled {', '.join(compiled)}")
    return times


def main(page: str) -> None:
    example = "\n".join(re.findall(r"```python\n(.*?)```", Path(page).read_text("utf-8"), re.S))
    empty, warm = map(statistics.median, zip(*map(empty_and_warm, [example] * 5), strict=True))
    print(f"{empty:.2f} s, against {warm:.2f} s with a warm cache")
    if empty > SLOWEST * warm:
        sys.exit(f"that is more than {SLOWEST} times as long")


if __name__ == "__main__":
    main(sys.argv[1])
