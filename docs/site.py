"""What MkDocs needs to build the manual from pages that are written to be read in the repository."""

import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).parents[1]
_PUBLISHED = (
    "README.md", "LICENSE", "CITATION.cff", "docs/*.md", "docs/*.ipynb", "docs/figures/*", "conf/**/*.yaml",
    "sepnet/validation/limits.py", "sepnet/weights/*.md", "sepnet/weights/*.csv", "sepnet/weights/*.txt",
)  # fmt: skip
_SECTION = re.compile(r"^(Args|Attributes):\n((?:(?:    |\w[\w, ]*: ).*\n?)+)", re.M)


def on_files(files: Files, config: Any) -> Files:
    """Root the site at the repository and not at docs/, so that the links to configs and model cards hold."""
    for file in [file for file in files if file.src_dir == config.docs_dir]:
        files.remove(file)
    for path in (path for pattern in _PUBLISHED for path in sorted(_ROOT.glob(pattern))):
        files.append(File(path.relative_to(_ROOT).as_posix(), str(_ROOT), config.site_dir, config.use_directory_urls))
    return files


class ArgumentLists(griffe.Extension):
    """Our docstrings describe several arguments in one entry, which Google's style lacks. This makes them lists."""

    def on_instance(self, *, obj: griffe.Object, **others: Any) -> None:
        if obj.docstring:
            obj.docstring.value = _SECTION.sub(_as_list, obj.docstring.value)


def _as_list(section: re.Match[str]) -> str:
    entries = re.sub(r"^(?:    )?(\w[\w, ]*): ", r"- `\1`: ", section[2], flags=re.M)
    return f"**{'Arguments' if section[1] == 'Args' else section[1]}**\n\n{entries}"
