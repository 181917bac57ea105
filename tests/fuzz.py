"""Open mutated copies of the audio files in a folder, under caps on time and memory.

    python tests/fuzz.py FOLDER COPIES_OF_EACH [SEED]

It prints how many were read and how many refused. Anything but audio or a one-line `HPSSError` ends it, and the
file that did so is left in the folder as `.mutated`.
"""

import random
import re
import resource
import signal
import sys
from pathlib import Path

from torch_hpss import HPSSError
from torch_hpss.audio.reading import open_audio
from torch_hpss.ops.blocks import spans

SECONDS_EACH, SPARE_BYTES = 20, 2**30
SIZES = [0, 1, 7, 8, 24, 0x7FFFFFFF, 0x80000000, 0xFFFFFFF0, 0xFFFFFFFF]


def mutate(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 4])):
        place = rng.randrange(max(1, min(len(data), rng.choice([64, 256, len(data)]))))
        kind = rng.randrange(6)
        if kind == 0:
            data[place : place + 1] = rng.randbytes(1)
        elif kind == 1:
            data[place : place + 4] = rng.choice(SIZES).to_bytes(4, rng.choice(["little", "big"]))
        elif kind == 2:
            data[place : place + 8] = rng.choice([b"\xff", b"\0", b"\x7f"]) * 8
        elif kind == 3:
            del data[place : place + rng.choice([1, 16, len(data)])]
        elif kind == 4:
            data[place:place] = data[: rng.choice([4, 12, 64])] * rng.choice([1, 200])
        else:
            data += data[: rng.choice([place, len(data)])]
    return data


def main(folder, copies, seed=0):
    used = 1024 * int(re.search(r"VmSize:\s+(\d+)", Path("/proc/self/status").read_text())[1])
    resource.setrlimit(resource.RLIMIT_AS, (used + SPARE_BYTES,) * 2)
    target, read, refused = Path(folder, ".mutated"), 0, 0
    for path in sorted(Path(folder).glob("[!.]*")):
        rng = random.Random(f"{path.name} {seed}")
        for _ in range(int(copies)):
            target.write_bytes(mutate(path.read_bytes(), rng))
            signal.alarm(SECONDS_EACH)  # which ends the process, even inside a decoder
            try:
                source = open_audio(target)
                assert sum(piece.shape[1] for piece in source.pieces(spans(source.length, 2**18))) == source.length
                read += 1
            except HPSSError as error:
                assert str(error).startswith(f"{target}: ") and "\n" not in str(error), error
                refused += 1
    print(read, refused)


if __name__ == "__main__":
    main(*sys.argv[1:])
