"""Reproduce the paper. Finished entries are kept, so an interrupted run goes on where it ended."""

import argparse
import pkgutil
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.paper import fields, network, portland, timing
from benchmarks.paper.study import Study

PARTS = {"portland": portland, "table1": fields, "timing": timing, "table2": network}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--out", type=Path, default=Path("results/paper"), help="the folder")
    parser.add_argument("--quick", action="store_true", help="a sample of each part")
    parser.add_argument("--pems", type=Path, help="a folder with pems-w1.npz to pems-w4.npz")
    parser.add_argument("--method", metavar="MODULE:FUNCTION", help="add method(y) to both tables")
    options = parser.parse_args(arguments)
    extra = {options.method: pkgutil.resolve_name(options.method)} if options.method else {}
    study = Study(options.out, options.quick, options.pems, extra)
    for name in options.parts:
        text = PARTS[name].report(study)
        (options.out / f"{name}.md").write_text(text + "\n", encoding="utf-8")
        print(text, end="\n\n", flush=True)
    for miss in study.misses:
        print(f"Not reproduced: {miss}", file=sys.stderr)
    return int(bool(study.misses))


if __name__ == "__main__":
    sys.exit(main())
