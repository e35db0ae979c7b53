"""A, b and c as arrays: NumPy's .npz, MATLAB's .mat and Matrix Market. Nothing is unpickled."""

import io
import math
import re
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np

from ..problems.problem import Problem
from . import text
from .document import Document
from .options import Options
from .text import FileError

_DAMAGE = (
    ValueError,
    OSError,
    EOFError,
    KeyError,
    IndexError,
    TypeError,
    zipfile.BadZipFile,
    zlib.error,
)


def _roles(names: Collection[str]) -> dict[str, str]:
    """The file's name for each array. Another letter case serves only if the exact one is absent,
    since `a` beside `A` is something else: the reactivities, usually."""
    return {
        role: role if role in names else alike[0]
        for role in ("A", "b", "c", "directed")
        if (alike := [name for name in names if name.lower() == role.lower()])
    }


def _document(path: Path, arrays: dict[str, Any], options: Options) -> Document:
    options.refuse("a file of matrices", "source", "target")
    found = {role: arrays[name] for role, name in _roles(arrays).items()}
    if not {"A", "b"} <= set(found):
        raise FileError(
            path, None, f"it must hold A, b and optionally c, but holds {sorted(arrays)}."
        )
    A = found["A"]
    vectors = []
    for name, size in (("b", A.shape[-2:-1]), ("c", A.shape[-1:])):
        vector = found.get(name)
        if vector is not None:
            vector = vector.toarray() if hasattr(vector, "toarray") else vector
            vector = vector.ravel() if vector.shape in ((*size, 1), (1, *size)) else vector
        vectors.append(vector)
    b, c = cast(list[Any], vectors)
    try:
        problem = Problem(A, b, c, options.one_way(bool(np.all(found.get("directed", False)))))
    except ValueError as error:
        raise FileError(path, None, str(error)) from None
    for name, values in zip("Abc", jax.tree.leaves(problem), strict=True):
        if not problem.batch_shape and not np.isfinite(values).all():
            raise FileError(path, None, f"{name} has an entry that is missing or infinite.")
    return Document(problem)


def _unreadable(path: Path, error: Exception) -> FileError:
    if isinstance(error, FileError):
        return error
    return FileError(path, None, f"it is truncated, damaged or of another format ({error}).")


def _check_shape(path: Path, shape: Any, entries: int) -> None:
    text.within_limit(path, None, int(entries), "entries")
    for size, what in zip(shape[::-1], ("edges", "nodes"), strict=False):
        text.within_limit(path, None, int(size), what)


def read_npz(path: Path, options: Options) -> Document:
    """A is dense, or else in the arrays that `scipy.sparse.save_npz` writes."""
    options.refuse("an .npz file", "cost", "supply")
    arrays, data = {}, text.read_bytes(path)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            for entry in archive.infolist():
                with archive.open(entry) as file:
                    old = np.lib.format.read_magic(file) == (1, 0)
                    header = (
                        np.lib.format.read_array_header_1_0
                        if old
                        else np.lib.format.read_array_header_2_0
                    )
                    shape, _, kind = header(file)
                    if kind.hasobject:
                        raise FileError(
                            path,
                            None,
                            f"{entry.filename} is pickled, and is never loaded. Save plain "
                            "numbers.",
                        )
                    _check_shape(path, (), math.prod(shape) * max(kind.itemsize // 8, 1))
                    if math.prod(shape) * kind.itemsize > entry.file_size:
                        raise EOFError(f"{entry.filename} is shorter than its shape {shape}")
                    file.seek(0)
                    arrays[entry.filename.removesuffix(".npy")] = np.lib.format.read_array(
                        file, allow_pickle=False
                    )
        if {"format", "shape", "data"} <= set(arrays):
            from scipy.sparse import load_npz

            _check_shape(path, arrays["shape"], 0)
            arrays["A"] = _checked_sparse(load_npz(io.BytesIO(data)))
    except _DAMAGE as error:
        raise _unreadable(path, error) from None
    return _document(path, arrays, options)


def _checked_sparse(matrix: Any) -> Any:
    if hasattr(matrix, "check_format"):  # an index out of range would crash SciPy's C code
        matrix.check_format(full_check=True)
    return matrix


def read_mat(path: Path, options: Options) -> Document:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    options.refuse("a .mat file", "cost", "supply")
    data = text.read_bytes(path)
    try:
        listed = whosmat(io.BytesIO(data))
        roles = _roles([name for name, _, _ in listed])
        wanted = [entry for entry in listed if entry[0] in roles.values()]
        for name, shape, kind in wanted:
            if kind in ("cell", "struct", "object", "char", "function", "opaque"):
                raise FileError(path, None, f"{name} is a {kind}, but must be a matrix of numbers.")
            stays_sparse = kind == "sparse" and name == roles.get("A")
            _check_shape(path, shape, 0 if stays_sparse else math.prod(shape))
        loaded = loadmat(io.BytesIO(data), variable_names=list(roles.values()), spmatrix=False)
        arrays = {name: _checked_sparse(loaded.get(name)) for name, _, _ in listed}
    except NotImplementedError:
        raise FileError(
            path, None, "MATLAB's -v7.3 files are not read. Save it with -v7."
        ) from None
    except (*_DAMAGE, MatReadError) as error:
        raise _unreadable(path, error) from None
    return _document(path, arrays, options)


def _market_text(path: Path, content: str) -> bytes:
    """With every number checked and respelt: SciPy would read as much as fits, in silence."""
    (first, banner), *lines = [*text.numbered(content)] or [(1, "")]
    words = banner.lower().split()
    if len(words) != 5 or words[:2] != ["%%matrixmarket", "matrix"]:
        raise FileError(path, first, "it must start with `%%MatrixMarket matrix`, and three words.")
    if words[3] not in ("real", "double", "integer", "unsigned-integer", "pattern"):
        raise FileError(path, first, f"its entries are {words[3]}, but must be real numbers.")
    indices, valued = 2 * (words[2] == "coordinate"), words[3] != "pattern"
    out = [f"%%MatrixMarket matrix {words[2]} {'real' if valued else 'pattern'} {words[4]}"]
    places = set()
    for line, row in lines:
        if not (fields := row.partition("%")[0].split()):
            continue
        counts = (2 + bool(indices), 0) if len(out) == 1 else (indices, valued)
        if len(fields) != sum(counts):
            raise FileError(
                path, line, f"there are {len(fields)} fields, but must be {sum(counts)}."
            )
        whole = [
            text.integer(path, line, field, "an index or size") for field in fields[: counts[0]]
        ]
        values = [
            text.real(path, line, text.without_fortran(f), "an entry") for f in fields[counts[0] :]
        ]
        if "integer" in words[3] and not all(value.is_integer() for value in values):
            raise FileError(path, line, f"{fields[-1]} is no integer, as the first line promises.")
        if indices and len(out) > 1 and words[4] != "general":
            if whole[0] != whole[1] and (whole[1], whole[0]) in places:
                raise FileError(path, line, f"a {words[4]} file must hold one triangle, not both.")
            places.add((whole[0], whole[1]))
        out.append(" ".join(map(repr, [*whole, *values])))
    return "\n".join([*out, ""]).encode()


def _market_array(path: Path, options: Options) -> Any:
    from scipy.io import mminfo, mmread

    content = _market_text(path, text.read_text(path, options.encoding))
    try:
        *shape, entries = mminfo(io.BytesIO(content))[:3]
        _check_shape(path, shape, entries)
        if entries > 2 * len(content):
            raise EOFError(f"its header claims {entries} entries")
        return mmread(io.BytesIO(content), spmatrix=False)
    except (*_DAMAGE, OverflowError) as error:
        raise _unreadable(path, error) from None


def read_market(path: Path, options: Options) -> Document:
    """The file is A. For NAME.mtx or NAME_A.mtx, b and c lie beside it as NAME_b.mtx, or b.mtx."""
    stem = re.sub(r"(?i)(_?\bA|_A)?\.(mtx|mm)(\.gz)?$", "", path.name)
    arrays = {"A": _market_array(path, options)}
    for name, given in (("b", options.supply), ("c", options.cost)):
        beside = [f"{prefix}{name}.mtx{gz}" for prefix in (f"{stem}_", "") for gz in ("", ".gz")]
        files = (
            [Path(str(given))]
            if given
            else [p for n in beside if (p := path.with_name(n)).is_file()]
        )
        if files:
            arrays[name] = _market_array(files[0], options)
            _check_shape(files[0], (), math.prod(arrays[name].shape))
        elif name == "b":
            raise FileError(
                path, None, f"b is missing. Put it in {beside[0]}, or name its file with --supply."
            )
    return _document(path, arrays, options)
