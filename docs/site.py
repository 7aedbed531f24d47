"""What MkDocs needs to build the manual from pages that are written to be read in the repository."""

import re
import tempfile
from pathlib import Path
from typing import Any

import griffe
import nbformat
from mkdocs.structure.files import File, Files
from nbclient import NotebookClient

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
    files.append(File.generated(config, "docs/tutorial.md", content=_with_outputs(_ROOT / "docs" / "tutorial.ipynb")))
    return files


def on_page_markdown(markdown: str, page: Any, **others: Any) -> str:
    """In the site, links to the notebook lead to its page, which offers the notebook itself."""
    return markdown if page.file.src_uri == "docs/tutorial.md" else markdown.replace("tutorial.ipynb)", "tutorial.md)")


def _with_outputs(path: Path) -> str:
    """Run a notebook, and write it as Markdown that holds its pictures and sounds."""
    notebook, parts = nbformat.read(path, 4), []
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=300, resources={"metadata": {"path": folder}}).execute()
    for cell in notebook.cells:
        parts.append(cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```")
        parts += map(_shown, cell.get("outputs", []))
    return "\n\n".join([*parts, f"To run it yourself, [download the notebook]({path.name})."])


def _shown(output: Any) -> str:
    forms = output.get("data", {})
    if "image/png" in forms:
        return f'<img alt="What the code above draws" src="data:image/png;base64,{forms["image/png"]}">'
    if "text/html" in forms:
        return f"<div>{' '.join(forms['text/html'].split())}</div>"
    return f"```text\n{output.get('text') or forms['text/plain']}\n```"


class ArgumentLists(griffe.Extension):
    """Our docstrings describe several arguments in one entry, which Google's style lacks. This makes them lists."""

    def on_instance(self, *, obj: griffe.Object, **others: Any) -> None:
        if obj.docstring:
            obj.docstring.value = _SECTION.sub(_as_list, obj.docstring.value)


def _as_list(section: re.Match[str]) -> str:
    entries = re.sub(r"^(?:    )?(\w[\w, ]*): ", r"- `\1`: ", section[2], flags=re.M)
    return f"**{'Arguments' if section[1] == 'Args' else section[1]}**\n\n{entries}"
