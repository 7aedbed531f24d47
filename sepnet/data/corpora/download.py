"""Fetch a free corpus through torchaudio."""

import shutil
import tarfile
import uuid
from collections.abc import Sequence
from pathlib import Path

from sepnet.runtime.torchaudio_check import import_torchaudio
from sepnet.validation.errors import SepnetError, require_choice


def download(name: str, root: Path, speakers: Sequence[str]) -> None:
    """CMU ARCTIC, about 100 MB a speaker. Speakers and archives already under `root` are not fetched again."""
    require_choice("data.download", name, ["cmu_arctic"])
    root.mkdir(parents=True, exist_ok=True)
    for speaker in speakers:
        folder = root / "ARCTIC" / f"cmu_us_{speaker}_arctic"
        if folder.is_dir():
            continue
        # A folder of its own, since other ranks and jobs may be doing the same.
        archive, scratch = root / f"{folder.name}.tar.bz2", root / f".unpacking-{uuid.uuid4().hex}"
        scratch.mkdir()
        try:
            if archive.is_file():
                shutil.copy(archive, scratch)
            # Unpacked aside, so that an interrupted run leaves no half corpus to be taken for a whole one.
            import_torchaudio().datasets.CMUARCTIC(root, speaker, folder_in_archive=scratch.name, download=True)
        except (OSError, RuntimeError, EOFError, tarfile.TarError, ValueError) as error:
            raise SepnetError(
                f"cannot get the CMU ARCTIC speaker '{speaker}' ({error}); check the name and the connection, or put "
                f"{folder.name}.tar.bz2 in {root}"
            ) from error
        else:
            folder.parent.mkdir(exist_ok=True)
            try:
                (scratch / folder.name).rename(folder)
            except OSError:
                if not folder.is_dir():  # else another was quicker
                    raise
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
