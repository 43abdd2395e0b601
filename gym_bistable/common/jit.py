"""Compiles functions with Numba, and caches them on disk safely.

Numba's own cache has five weaknesses, which this module works around:

- It notices edits to a function's own file only, though other files are compiled into it. So each
  function's name gets a digest of every file of the package that its file imports, directly or not.
- It names a symbol by counters of the process, so code that two processes cached for two
  structures can collide in a third (numba#10486). So a symbol gets a digest of its argument types.
- A function's signatures share an index that has no lock, so processes that compile at once can
  swap their code. So each signature gets an index of its own.
- A damaged file or a full disk raises an error. Here the function is compiled again instead.
- Its files' names can take a path past Windows' limit of 259 characters. So ours are short.

A helper under `register_jitable` has none of this, and must not take a model's handle.
"""

import hashlib
import pickle
import re
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler import Compiler
from numba.core.serialize import dumps

F = TypeVar("F", bound=Callable[..., object])

_NAME_LENGTH = 10  # how much of a function's name goes into the names of its cache files

# These are patterns, since parsing the files would take ten times as long at every import.
_TYPE_CHECKING_BLOCK = re.compile(r"^if TYPE_CHECKING:\n(?:(?: .*)?\n)+", re.MULTILINE)
_IMPORT = re.compile(r"^ *(?:from ([\w.]+) )?import (\([^)]*|.*)", re.MULTILINE)


def compiled(allocates: bool = True, **options: bool | str | set[str]) -> Callable[[F], F]:
    """Return a decorator like `numba.njit`: cached, without the GIL or checks for division by zero.

    Args:
        allocates: Whether the function makes arrays. One that makes none needs no reference
            counts, and compiles far sooner without them.
        **options: Further options of `numba.njit`.
    """
    settings = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    if not allocates:
        settings["_nrt"] = False

    def decorate(function: F) -> F:
        function.__qualname__ += f"_{_digest(function.__module__)}"
        dispatcher = numba.njit(pipeline_class=_NamingCompiler, **settings)(function)
        with suppress(RuntimeError):  # no folder is writable
            dispatcher._cache = _TolerantCache(function)
        return cast(F, dispatcher)

    return decorate


class _NamingCompiler(Compiler):
    """Puts a digest of the argument types into the name of the compiled symbol."""

    def compile_extra(self, function: FunctionType) -> Any:
        named = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
        named.__qualname__ = f"{function.__qualname__}_{_hash(self.state.args)}"
        return super().compile_extra(named)


class _TolerantCache(FunctionCache):
    """A function's cache, whose failures cost time but never stop a program."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        self._cache_file = _IndexPerSignature(self)

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise nearly anything
            return None

    def save_overload(self, signature: object, code: object) -> None:
        with suppress(OSError):  # the disk is full, or no longer writable
            super().save_overload(signature, code)


class _IndexPerSignature:
    """Stores each signature's code under an index of its own, with a checksum."""

    def __init__(self, owner: FunctionCache) -> None:
        self._folder = owner.cache_path
        self._short_name = owner._py_func.__name__[:_NAME_LENGTH]
        self._full_name = owner._impl.filename_base
        self._source_stamp = owner._impl.locator.get_source_stamp()

    def _index(self, key: object) -> IndexDataCacheFile:
        digest = _hash((self._full_name, key, numba.__version__))
        return IndexDataCacheFile(self._folder, f"{self._short_name}-{digest}", self._source_stamp)

    def load(self, key: object) -> object:
        stored = self._index(key).load(key)
        if stored is None:
            return None
        checksum, pickled = stored
        # Damaged machine code would unpickle without complaint, and then crash the process.
        if zlib.crc32(pickled) != checksum:
            return None
        return pickle.loads(pickled)

    def save(self, key: object, code: object) -> None:
        pickled = dumps(code)
        index = self._index(key)
        index.flush()  # Numba reads the index before it saves, and the old one may be damaged
        index.save(key, (zlib.crc32(pickled), pickled))


def _hash(value: object) -> str:
    return hashlib.blake2b(repr(value).encode(), digest_size=8).hexdigest()


@cache
def _digest(module: str) -> str:
    """Hash the source of `module`, and of all that it imports from its package, directly or not."""
    reached: set[str] = set()
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in reached:
            reached.add(name)
            waiting.extend(_read(name).imports)
    return _hash([_read(name).text_hash for name in sorted(reached)])


class _Source(NamedTuple):
    text_hash: str
    imports: set[str]  # dotted names within the same package, not all of which are modules


@cache
def _read(module: str) -> _Source:
    """Read a module's source. The result is empty for a name that is not a module."""
    package, *parts = module.split(".")
    stem = Path(sys.modules[package].__file__ or "").parent.joinpath(*parts)
    if (stem / "__init__.py").is_file():
        path = stem / "__init__.py"
        parent = module
    elif Path(f"{stem}.py").is_file():
        path = Path(f"{stem}.py")
        parent = module.rpartition(".")[0]
    else:
        return _Source(text_hash="", imports=set())
    text = path.read_text(encoding="utf-8")
    imports = {name for name in _imported_names(text, parent) if name.startswith(f"{package}.")}
    return _Source(text_hash=_hash(text), imports=imports)


def _imported_names(text: str, parent: str) -> list[str]:
    """List the absolute names that a source imports. Relative imports start from `parent`."""
    found = []
    for origin, listed in _IMPORT.findall(_TYPE_CHECKING_BLOCK.sub("", text)):
        names = re.findall(r"[\w.]+", listed)
        if origin:
            origin = resolve_name(origin, parent)
            found.append(origin)
            found.extend(f"{origin}.{name}" for name in names)
        else:
            found.extend(names)
    return found
