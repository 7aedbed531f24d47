"""Quote the values that Hydra's grammar would reject or misread, such as names with `é` or `=`."""

import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from sepnet.config.quoting import quote

# Their values are names, even where they look like numbers: 1.10 is not 1.1.
_NAMES = {
    *("inputs", "output", "checkpoint", "anchor", "voice", "estimates", "references", "mixtures"),
    *("data.root", "data.noise", "data.rooms", "data.sources", "data.mix", "data.subset"),
    *("labels.start", "labels.end", "labels.tier", "hydra.run.dir", "hydra.sweep.dir"),
}
_SWEEP = re.compile(r"(glob|choice|range|interval|sort|shuffle|tag)\(.*\)", re.DOTALL)


def quoted_where_needed(override: str) -> str:
    """The override as it is if Hydra reads it as meant, and else with its items quoted."""
    key, has_value, value = override.partition("=")
    if not has_value or key.lstrip("+~") not in _NAMES:
        return override
    if _parses(override) and (_SWEEP.fullmatch(value) or "${" in value):
        return override
    return f"{key}={_quoted_items(value)}"


def _quoted_items(text: str) -> str:
    return ",".join(_quoted(item.strip()) for item in _items(text))


def _quoted(item: str) -> str:
    if item.startswith("[") and item.endswith("]"):
        return f"[{_quoted_items(item[1:-1])}]"
    is_quoted = len(item) > 1 and item[0] == item[-1] and item[0] in "'\"" and _parses(f"key={item}")
    is_whole_number = re.fullmatch(r"0|[1-9][0-9]*", item)
    is_escaped = "\\" in item and _parses(f"key={item}")  # by Hydra's own rules, as in a\=b
    return item if item in ("", "null") or is_quoted or is_whole_number or is_escaped else quote(item, literal=False)


def _items(text: str) -> list[str]:
    """Split at the commas that are in no brackets or quotes."""
    items, depth = [""], 0
    for piece in re.findall(r"""(?<![^\[,\s])(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|\\,|.""", text, re.DOTALL):
        depth += (piece == "[") - (piece == "]")
        if piece == "," and depth <= 0:
            items.append("")
        else:
            items[-1] += piece
    return items


def _parses(override: str) -> bool:
    try:
        OverridesParser.create().parse_override(override)
    except HydraException:
        return False
    return True
