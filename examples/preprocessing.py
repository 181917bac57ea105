"""Separating a dataset ahead of training: in DataLoader workers, in a process pool and in `datasets.map`.

python examples/preprocessing.py
"""

import multiprocessing

import datasets
import numpy
import torch
from torch.utils.data import DataLoader

import torch_hpss

RATE = 16000
separator = torch_hpss.create("neural", sample_rate=RATE, version=1)


def drums_of(clip: numpy.ndarray) -> numpy.ndarray:
    return separator(torch.tensor(clip, dtype=torch.float32)).percussive.numpy()


if __name__ == "__main__":
    clips = list(torch_hpss.jobs.demo_song(RATE, 8.0).mixture.view(4, -1).numpy())
    # This process works first, on all its threads. Its forked workers then use one each.
    expected = torch_hpss.create("neural", sample_rate=RATE, version=1)(torch.tensor(numpy.stack(clips))).percussive

    results = {"DataLoader": list(DataLoader(clips, batch_size=None, collate_fn=drums_of, num_workers=2))}

    with multiprocessing.Pool(2) as pool:
        results["Pool"] = pool.map(drums_of, clips)

    table = datasets.Dataset.from_dict({"audio": clips})
    results["datasets.map"] = table.map(lambda row: {"drums": drums_of(row["audio"])}, num_proc=2)["drums"]

    for host, drums in results.items():
        numpy.testing.assert_allclose(numpy.stack(list(drums)), expected, atol=1e-5)
        print(f"{host}: {len(drums)} clips")
