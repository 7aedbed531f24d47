"""Work through input files: a folder of outputs for each, never a mixture of old and new."""

import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from omegaconf import DictConfig
from tqdm import tqdm

from sepnet.config.values import as_list
from sepnet.data.audio import find_audio
from sepnet.data.files import PARTIAL
from sepnet.inference.output_folders import Origin, OutputFolders, folder_names
from sepnet.runtime.progress import progress_bar
from sepnet.validation.errors import NO_ROOM, SepnetError, describe_os_error, require

__all__ = ["Result", "find_inputs", "folder_names", "for_each_input"]

Result = TypeVar("Result")


def find_inputs(config: DictConfig) -> list[Path]:
    """The files named, and the audio in the folders named, less earlier outputs; each once."""
    paths, output = [Path(str(path)) for path in as_list(config.inputs)], Path(config.output).resolve()
    require(paths, "no input: name audio files or folders")
    files: dict[Path, Path] = {}
    for path in paths:
        found = find_audio(path) if path.is_dir() else [path]
        # A folder that holds nothing but outputs was named for them, unless it is where this run writes.
        recordings = [file for file in found if not _is_output(file)]
        is_own = any(file.resolve().parent.parent == output != path.resolve().parent for file in found)
        if path.is_dir() and (recordings or is_own):
            found = recordings
        for file in found or [path]:
            files.setdefault(file.resolve(), file)
    return list(files.values())


def _is_output(file: Path) -> bool:
    return file.match("source_*.*") and (file.parent / "result.json").exists()


def for_each_input(
    config: DictConfig,
    files: Sequence[Path],
    products: Sequence[str],
    work: Callable[[Path, Path], Result],
    also_read: Sequence[Path] = (),
) -> tuple[dict[str, Result], SepnetError | None]:
    """Call `work(file, scratch folder)` and move what it wrote into place.

    Returns the results by folder name, and the error to end with if some input failed. `products` are the
    patterns of the command's files; the last marks a finished folder.
    """
    output = Path(config.output)
    inputs = {file.resolve() for file in (*files, *also_read)}
    results, errors = {}, []
    progress = progress_bar(files, unit="file", shown=config.progress and len(files) > 1)
    track = config.get("track")
    folders = OutputFolders(output, files, products, track)
    for file, name in zip(progress, folders.names, strict=True):
        try:
            require(not file.is_dir(), f"{file}: holds no audio files")
            with tempfile.TemporaryDirectory(prefix=PARTIAL, dir=output) as scratch:
                result, origin = work(file, Path(scratch)), Origin.of(file, track)
                folder = folders.claim(file, name)
                _replace(Path(scratch), folder, origin, products, inputs)
            results[folder.name] = result
        except OSError as error:
            if error.errno in NO_ROOM:  # the next input would fare no better
                raise SepnetError(f"{file}: {describe_os_error(error)}") from error
            errors.append(describe_os_error(error))
        except SepnetError as error:
            errors.append(str(error) if f"{file}: " in str(error) else f"{file}: {error}")
        except Exception as error:  # a bug of ours, or of a library; the other inputs are still worth doing
            if os.environ.get("SEPNET_DEBUG"):
                raise
            errors.append(f"{file}: {type(error).__name__}: {error}; SEPNET_DEBUG=1 shows where")
        else:
            continue
        if len(files) > 1:
            tqdm.write(f"sepnet: error: {' '.join(errors[-1].splitlines())}", sys.stderr)
    summary = errors[0] if len(files) == 1 and errors else f"{len(errors)} of {len(files)} inputs failed"
    return results, SepnetError(summary) if errors else None


def _replace(scratch: Path, folder: Path, origin: Origin, products: Sequence[str], inputs: set[Path]) -> None:
    stale = [old for pattern in reversed(products) for old in folder.glob(pattern)]
    fresh = [new for pattern in products for new in scratch.glob(pattern)]
    for old in stale:
        require(old.resolve() not in inputs, f"its outputs would replace the input {old}; change -o")
    origin.record(folder, [new.name for new in fresh])
    for old in stale:
        old.unlink()
    for new in fresh:
        shutil.move(new, folder / new.name)
