"""A MkDocs hook for the site's two generated pages: the README as its home, and the API reference."""

import inspect
import re
from pathlib import Path

from mkdocs.structure.files import File

import torch_hpss
from torch_hpss import features, functional, jobs
from torch_hpss.bss.spatial import SpatialSeparator
from torch_hpss.hpss.masking import MaskingSeparator
from torch_hpss.librosa import decompose, effects
from torch_hpss.ops.layer import Separator

SHARED = {
    "Every separating layer": (Separator, ["forward", "reset_parameters"]),
    "Single-channel layers": (MaskingSeparator, ["masks", "spectrograms"]),
    "Multichannel layers": (SpatialSeparator, ["demixing", "demix", "spectrograms", "masks"]),
}
OWN_METHODS = {
    "StreamingHPSS": ["warm_up", "process", "flush", "reset", "latency"],
    "NeuralHPSS": ["reset_parameters"],
    "FrontEnd": ["frame_counts"],
}


def _entry(path, members=None):
    options = "" if members is None else f"\n      members: {members or 'false'}"
    return f"::: {path}\n    options:\n      heading_level: 3{options}\n"


def api_page():
    lines = ["# API reference\n"]
    for module in (torch_hpss, features, functional, jobs, effects, decompose):
        lines.append(f"## `{module.__name__}`\n")
        for name in sorted(module.__all__, key=str.lower):
            public = getattr(module, name)
            if not inspect.ismodule(public):
                is_layer = inspect.isclass(public) and hasattr(public, "forward")
                members = OWN_METHODS.get(name, []) if is_layer else None
                lines.append(_entry(f"{public.__module__}.{public.__name__}", members))
    for title, (base, methods) in SHARED.items():
        lines += [f"## {title}\n", *(_entry(f"{base.__module__}.{base.__name__}.{name}") for name in methods)]
    return "\n".join(lines)


def on_files(files, config):
    readme = (Path(__file__).parent.parent / "README.md").read_text(encoding="utf-8")
    # Files outside docs/ are not on the site, so their links become plain text.
    home = re.sub(r"\[([^]]*)\]\((?!docs/|#)[^)]*\)", r"\1", readme).replace("](docs/", "](")
    for name, content in {"index.md": home, "api.md": api_page()}.items():
        files.append(File.generated(config, name, content=content))
    return files
