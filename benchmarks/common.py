"""What the benchmarks share: a command line, tables, plots and a description of the machine."""

import argparse
import platform
from collections.abc import Callable
from pathlib import Path

import matplotlib
import numpy as np
import scipy

from napari_deconvolve.model.slabs import core_count

matplotlib.use("Agg")

ROOT = Path(__file__).resolve().parents[1]
SHARED_DATA = ROOT.parent / "shared" / "data"


def run_parts(description: str | None, *functions: Callable[[bool], None]) -> None:
    """Run the parts that the command line names, or all; each is told whether to be quick."""
    parts = {part.__name__: part for part in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--quick", action="store_true", help="fewer scenes")
    options = parser.parse_args()
    for name in options.parts or parts:
        parts[name](options.quick)


def table(title: str, header: list[str], rows: list[list[object]]) -> None:
    """Print a Markdown table."""
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def machine() -> str:
    """Describe the hardware and the numerical libraries."""
    cpu_info = Path("/proc/cpuinfo")
    lines = cpu_info.read_text().splitlines() if cpu_info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return (
        f"{names[0] if names else platform.processor()}, {core_count()} cores, "
        f"Python {platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}"
    )
