"""The process that runs a stage's checks. It reads a check's name on each line, and answers with a line of JSON."""

import gc
import json
import os
import sys
import time
import traceback
import warnings

import torch

from ..host.torch_state import NO_KERNELS
from ..kernels import backends
from .results import FAILED, PASSED, SKIPPED, Check, Figures, Result, Skipped, Wrong
from .stages import STAGES
from .subjects import NAMES


def result_of(stage: str, name: str, check: Check, device: torch.device) -> Result:
    """A fall-back to the tensor forms is a failure too, and comes before whatever it may have caused."""
    figures, start = Figures(), time.perf_counter()
    status, reason, details = PASSED, "", ""
    backends.forget_failures()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            check(device, figures)
        except Skipped as why:
            status, reason = SKIPPED, str(why)
        except Wrong as why:
            status, reason = FAILED, str(why)
        except Exception as error:
            first_line = str(error).strip().partition("\n")[0]
            status, reason, details = FAILED, f"{type(error).__name__}: {first_line}", traceback.format_exc()
    if fall_backs := [text for text in (str(x.message) for x in caught) if text.startswith(NO_KERNELS)]:
        status, reason = FAILED, " ".join([fall_backs[0].removeprefix("torch_hpss: "), reason * (status == FAILED)])
    return Result(stage, name, status, reason.strip(), figures, round(time.perf_counter() - start, 2), details)


def main(stage: str, device: torch.device) -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # so that nothing else that is printed gets among the answers
    backends.check_every_kernel()
    if device.type == "cuda":
        torch.cuda.set_device(device)
    checks = STAGES[stage].checks(NAMES)
    for name in map(str.strip, sys.stdin):
        print(json.dumps(result_of(stage, name, checks[name], device)), file=answers, flush=True)
        if device.type == "cuda":  # other workers share it
            gc.collect()
            torch.cuda.empty_cache()


if __name__ == "__main__":
    main(sys.argv[1], torch.device(sys.argv[2]))
