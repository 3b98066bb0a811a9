"""`python -m faithful_sa.report logs/<sweep> ...`: one table and one figure across runs."""

import argparse
import sys
from datetime import datetime
from pathlib import Path

from faithful_sa.runs.output.encoding import spell_out_missing_symbols
from faithful_sa.runs.output.sweep import report


def main() -> None:
    spell_out_missing_symbols()
    parser = argparse.ArgumentParser("python -m faithful_sa.report", description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, help="runs, or folders that hold runs")
    parser.add_argument("--out", type=Path, help="where to write; by default a new folder in logs/")
    arguments = parser.parse_args()
    out = arguments.out or Path("logs", f"{datetime.now():%Y-%m-%d_%H-%M-%S_%f}_report")
    try:
        report(arguments.folders, out)
    except (ValueError, OSError) as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    main()
