"""A short text that changes whenever a problem does, in any number, loss or function.

Saved sweeps hold it, so for a problem that a file can state it must never change between releases.
"""

import hashlib
import sys
import sysconfig
from collections.abc import Iterator, Mapping, Set
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from finetti.component import Component
from finetti.errors import InputError


def fingerprint(item: Any) -> str:
    try:
        return _digest(item, ())[:16]
    except (TypeError, ValueError, RecursionError) as failure:
        raise InputError(
            f"this problem holds something that cannot be told from another of its kind ({failure}), "
            "so a saved sweep could be mistaken for it; leave this out, and save the result's to_csv()",
            "out",
        ) from None


def _digest(item: Any, within: tuple[int, ...]) -> str:
    if id(item) in within:
        return "itself"
    if item is None or isinstance(item, (str, bytes, int, float, complex, np.generic)):
        data = repr(item.item() if isinstance(item, np.generic) else item).encode()
    elif isinstance(item, np.ndarray) and item.dtype.kind in "biuf":
        data = repr(item.shape).encode() + item.astype("<f8").tobytes()
    elif isinstance(item, Set):
        data = " ".join(sorted(_digest(each, within) for each in item)).encode()
    else:
        data = " ".join(_digest(part, (*within, id(item))) for part in _parts(item)).encode()
    return hashlib.sha256(data).hexdigest()


def _parts(item: Any) -> Iterator[Any]:
    if isinstance(item, Component):
        yield item.kind if item.is_built_in and item.kind else type(item)
        # Defaults are left out, so that a key which a later release adds changes nothing.
        for name, field in sorted(type(item).model_fields.items()):
            value, default = getattr(item, name), field.get_default(call_default_factory=True)
            if not item.is_built_in or _digest(value, (id(item),)) != _digest(default, ()):
                yield name, value
    elif isinstance(item, Mapping):
        yield from item.items()
    elif isinstance(item, (tuple, list)):
        yield from item
    elif isinstance(item, ModuleType):
        yield item.__name__
    elif isinstance(item, CodeType):
        yield from (item.co_code, item.co_consts, item.co_names)
    elif isinstance(item, FunctionType):
        yield from _function_parts(item)
    elif isinstance(item, type):
        yield item.__qualname__
        own = [vars(each) for each in item.__mro__ if not _is_library(each.__module__)]
        yield from ({name: part for name, part in each.items() if _is_behaviour(name)} for each in own)
    elif isinstance(item, property):
        yield item.fget
    elif isinstance(item, (np.random.RandomState, np.random.Generator)):
        yield "generator"  # SciPy's laws carry the global one, which is never drawn from.
    elif hasattr(item, "__wrapped__"):
        yield item.__wrapped__
    elif type(item).__name__ == "cached_property":
        yield item.func
    elif isinstance(item, (BuiltinFunctionType, np.ufunc)):
        yield item.__name__
    elif hasattr(item, "__array__") and not isinstance(item, np.ndarray):
        yield np.asarray(item)
    else:
        reduced = item.__reduce_ex__(4)
        yield from [reduced] if isinstance(reduced, str) else (_listed(part) for part in reduced)


def _listed(part: Any) -> Any:
    return list(part) if isinstance(part, Iterator) else part


def _function_parts(function: FunctionType) -> Iterator[Any]:
    """Its code, and every value that the code reads from outside."""
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    if _is_library(function.__globals__.get("__name__", "")):
        yield function.__qualname__
        yield getattr(function, "__wrapped__", cells)
        return
    names = sorted(set(_names(function.__code__)))
    outside = {name: function.__globals__[name] for name in names if name in function.__globals__}
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__, cells, outside)
    modules = [each for each in (*cells, *outside.values()) if _is_own_module(each)]
    for module in modules:
        read = {name: vars(module)[name] for name in names if name in vars(module)}
        modules += [each for each in read.values() if _is_own_module(each) and each not in modules]
        yield read


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_behaviour(name: str) -> bool:
    return name in ("__call__", "__init__") or not name.startswith(("__", "_abc_", "model_"))


def _is_own_module(item: Any) -> bool:
    return isinstance(item, ModuleType) and not _is_library(item.__name__)


def _is_library(module: str) -> bool:
    """Whether it is installed code, which is known by its name."""
    if module.partition(".")[0] in (*sys.stdlib_module_names, "finetti"):
        return module != "__main__"
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return module != "__main__" and (file.startswith(sysconfig.get_path("purelib")) or "-packages" in file)
