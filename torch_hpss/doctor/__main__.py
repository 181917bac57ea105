"""`python -m torch_hpss.doctor`, which is `torch-hpss doctor` without the packages of the command line."""

import argparse
import sys
from pathlib import Path

from ..host.errors import HPSSError
from ..runs.outcome import UsageError
from .examination import examine
from .options import HELP, SUMMARY


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m torch_hpss.doctor", description=SUMMARY)
    parser.add_argument("--device", metavar="D", help=HELP["device"])
    parser.add_argument("--full", action="store_true", help=HELP["full"])
    parser.add_argument("--stage", dest="stages", action="append", default=[], metavar="NAME", help=HELP["stage"])
    parser.add_argument("--method", dest="methods", action="append", default=[], metavar="NAME", help=HELP["method"])
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help=HELP["time-limit"])
    parser.add_argument("--json", dest="path", type=Path, metavar="FILE", help=HELP["json"])
    try:
        return 0 if examine(**vars(parser.parse_args())) else 1
    except (HPSSError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
