"""Reading `{cells: …}`: an array, or a .npy, image or CSV file."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps
from torch import Tensor

from ndtnn.errors import InputError, excerpt
from ndtnn.problem.cells import Cells
from ndtnn.problem.domain import Domain
from ndtnn.problem.entries import about, constant, entries_of
from ndtnn.problem.grid_tables import read_grid
from ndtnn.problem.text import existing_spelling

MAX_CELLS = 2**22
IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm", ".ppm")
IMAGE_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM")
LUMA = (299, 587, 114)  # Thousandths of red, green and blue in a grey, by ITU-R BT.601.
PHOTOMETRIC = 262  # The TIFF tag that is 0 if zero stands for white.


def is_cells(value: Any) -> bool:
    """Whether a datum is `{cells: …}`, an array, or a file that can hold nothing else."""
    if isinstance(value, Mapping):
        return "cells" in (str(key).strip().lower() for key in value)
    if isinstance(value, str | os.PathLike):
        return _suffix(value) in (".npy", *IMAGE_SUFFIXES)
    return isinstance(value, list | tuple | Image.Image) or getattr(value, "ndim", 0) > 0


def read_cells(
    value: Any, name: str, domain: Domain, folder: Path, *, is_curved: bool = False
) -> Cells:
    """In a curved domain, which cells must be finite is known only once it is laid out."""
    if isinstance(value, Mapping):
        value = entries_of(value, ["cells"])["cells"]
    elif not isinstance(value, str | os.PathLike | Image.Image):
        raise InputError(
            "an array may be read in two ways; write {cells: array} for one value in each cell of "
            "an even grid, or {samples: array} for rows of coordinates and a value"
        )
    if value is None:
        raise InputError("'cells' has no array; write {cells: values.npy}")
    if isinstance(value, str | os.PathLike):
        path = existing_spelling(folder / Path(os.fspath(value).replace("\\", "/")).expanduser())
        name, array = f"{name} ({path.name})", _from_file(path)
        if _suffix(path) != ".npy" and domain.dim == 1 and 1 in array.shape:
            array = array.ravel()
    else:
        array = _brightness(value) if isinstance(value, Image.Image) else _numbers(value)
    if array.ndim != domain.dim or not array.size:
        fix = "give it an axis for each of the domain's, of length 1 where the datum does not vary"
        if array.ndim > domain.dim:
            fix = "take a slice of it, or the mean of a picture's colours"
        raise InputError(
            f"the cells have shape {array.shape}, but the domain has {domain.dim} axes; "
            f"check 'dim', or {fix}"
        )
    cells = Cells(name, array, domain.bounds)
    return cells if is_curved else cells.on(domain)


def _suffix(path: str | os.PathLike[str]) -> str:
    return Path(path).suffix.lower()


def _from_file(path: Path) -> np.ndarray:
    if _suffix(path) not in (".npy", ".npz", *IMAGE_SUFFIXES):
        return _numbers(read_grid(path, MAX_CELLS))
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    with about(str(path)):
        return _from_image(path) if _suffix(path) in IMAGE_SUFFIXES else _from_npy(path)


def _from_npy(path: Path) -> np.ndarray:
    try:  # A memory map unpickles nothing, and shows the size before anything is read.
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OSError, EOFError, OverflowError):
        raise InputError(
            "it is not one whole array of numbers; write it with numpy.save(file, array), "
            "from an array that holds no Python objects"
        ) from None
    return _numbers(array)


def _from_image(path: Path) -> np.ndarray:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # Ours is lower.
            # Given a path, Pillow maps a turned TIFF into memory with its sides swapped.
            with path.open("rb") as file, Image.open(file, formats=IMAGE_FORMATS) as image:
                return _brightness(image)
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise InputError(f"it has more cells than the limit of {MAX_CELLS}; shrink it") from None
    except (OSError, ValueError, SyntaxError, EOFError):
        raise InputError("it is not an image, or is damaged; save it again as a PNG") from None


def _brightness(image: Image.Image) -> np.ndarray:
    """(width, height) greys from 0 to 1, with y upwards, as the image looks on a white page."""
    _check_size(image.size)
    # A camera's JPEG, which Pillow calls MPO, carries its previews as further frames.
    if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":
        raise InputError("it has several frames; save one, or the whole stack as a .npy file")
    is_negative = getattr(image, "tag_v2", {}).get(PHOTOMETRIC) == 0
    image = ImageOps.exif_transpose(image)
    if image.mode == "F" or image.mode.startswith("I"):  # Pillow would clip these to 8 bits.
        levels = np.asarray(image, dtype=np.float64)
        grey = levels / (1 if image.mode == "F" else 2**16 - 1)
        if (grey < 0).any() or (grey > 1).any():
            raise InputError(
                f"its values, from {np.nanmin(levels):g} to {np.nanmax(levels):g}, are not shades "
                "from black to white; save them as a .npy file"
            )
        grey = 1 - grey if is_negative else grey
        grey[levels == image.info.get("transparency")] = 1
    else:
        pixels = np.asarray(image.convert("RGBA"))
        opacity = pixels[..., 3] / 255
        grey = opacity * (pixels[..., :3] @ np.array(LUMA) / (255 * sum(LUMA))) + (1 - opacity)
    return grey[::-1].T


def _numbers(given: Any) -> np.ndarray:
    """A float64 copy of an array, a tensor, a data frame or nested lists. Masked cells are NaN."""
    if isinstance(given, Tensor):
        _check_size(given.shape)
        given = given.detach().cpu().tolist()
    try:
        array = given if isinstance(given, np.ndarray) else np.ma.asarray(given)
    except (ValueError, TypeError, RuntimeError):
        raise InputError("the cells' rows differ in length; complete them") from None
    _check_size(array.shape)
    if array.dtype.kind == "U":  # A problem file's numbers are text, and may be formulas.
        return np.reshape([constant(str(cell)) for cell in array.flat], array.shape)
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"expected a file's name or an array of real numbers, not {excerpt(given)}"
        )
    return np.array(np.ma.filled(array.astype(np.float64), math.nan))


def _check_size(shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_CELLS:
        raise InputError(
            f"it has {' × '.join(map(str, shape))} cells; the limit is {MAX_CELLS}, as in "
            f"{math.isqrt(MAX_CELLS)} × {math.isqrt(MAX_CELLS)}; average it over blocks"
        )
