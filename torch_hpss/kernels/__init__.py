"""Fast forms for CPUs and CUDA, and the gate to them. The rest of the package imports only these names."""

from . import backends
from .backends import kernels_in_use, use_kernels
from .banded import Banded, with_pooled_results, with_spread_arguments
from .chains.chain import chained, runs_as_chain, unfused
from .formulas import bind, fused, stacked
from .frame_program import FrameProgram, Rows
from .gate import fast_form, is_unaltered, plain_form, settings_of
from .graph import Symbol
from .network import MAX_MEDIAN_SIZE, largest_tile, median_network
from .plans import MAX_LOADS
from .probes import checked
from .tape import Tape

__all__ = [
    "MAX_LOADS",
    "MAX_MEDIAN_SIZE",
    "Banded",
    "FrameProgram",
    "Rows",
    "Symbol",
    "Tape",
    "backends",
    "bind",
    "chained",
    "checked",
    "fast_form",
    "fused",
    "is_unaltered",
    "kernels_in_use",
    "largest_tile",
    "median_network",
    "plain_form",
    "runs_as_chain",
    "settings_of",
    "stacked",
    "unfused",
    "use_kernels",
    "with_pooled_results",
    "with_spread_arguments",
]  # fmt: skip
