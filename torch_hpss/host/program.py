"""Whether this process is our command line, and not a program that uses the library."""

import os
import sys


def is_the_program() -> bool:
    """Started as `torch-hpss` or as `python -m torch_hpss`. It is asked while the package is being imported."""
    started_as = sys.argv[0] if getattr(sys, "argv", None) else ""
    if started_as == "-m":  # Python has yet to find the module, whose name comes just before its arguments
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "torch_hpss"
    return os.path.basename(started_as).removesuffix(".exe") == "torch-hpss"
