"""The source files of a user's own modules, found and read without running them."""

import dis
import os
import sys
import sysconfig
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path
from types import CodeType

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def is_users(module: str | None) -> bool:
    """Whether a loaded module is neither ours nor an installed library, and so may be edited between two runs."""
    return _is_editable(str(module), str(getattr(sys.modules.get(str(module)), "__file__", None)))


def compiled_sources(modules: Iterable[str]) -> dict[str, CodeType]:
    """The user's own among `modules`, and among all that those import. Compiling leaves out comments and layout.

    The running script is not among them: it also holds what does not belong to the model, such as the job's arguments.
    """
    found, waiting, seen = {}, set(modules), {"__main__"}
    while waiting := waiting - seen:
        seen.add(name := waiting.pop())
        spec = _spec_of(name)
        if spec and spec.origin and spec.origin.endswith(".py") and _is_editable(name, spec.origin):
            with suppress(OSError, SyntaxError, ValueError), warnings.catch_warnings(action="ignore"):
                found[name] = compile(Path(spec.origin).read_bytes(), name, "exec", dont_inherit=True, optimize=0)
                waiting.update(imports_in(found[name], spec.parent))
    return found


def imports_in(code: CodeType, package: str | None) -> Iterator[str]:
    """Every name that may be a module that `code` imports, in its functions too."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, members, step in zip(steps, steps[1:], steps[2:]):
        if step.opname == "IMPORT_NAME":
            with suppress(ImportError):  # a relative import that leads nowhere
                module = resolve_name("." * level.argval + step.argval, package)
                yield from (module, module.partition(".")[0], *(f"{module}.{x}" for x in members.argval or ()))
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from imports_in(inner, package)


def _spec_of(name: str) -> ModuleSpec | None:
    if name in sys.modules:
        return getattr(sys.modules[name], "__spec__", None)
    package, _, last = name.rpartition(".")
    if not package:
        return find_spec(name) or PathFinder.find_spec(name, [os.getcwd()])
    parent = _spec_of(package)
    for folder in (parent and parent.submodule_search_locations) or ():  # `find_spec` would import the parent
        spec = ModuleSpec(name, None, is_package=Path(folder, last).is_dir())
        if spec.submodule_search_locations is None:
            spec.origin = str(Path(folder, f"{last}.py"))
        else:
            spec.origin = str(Path(folder, last, "__init__.py"))
            spec.submodule_search_locations.append(str(Path(folder, last)))
        if spec.submodule_search_locations or Path(spec.origin).is_file():
            return spec
    return None


def _is_editable(module: str, file: str) -> bool:
    is_installed = file.startswith(_INSTALLED) or not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)
    return not is_installed and module.partition(".")[0] not in ("torch_hpss", *sys.stdlib_module_names)
