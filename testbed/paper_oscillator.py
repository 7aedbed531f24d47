"""The map and window for each of Rouat and Pichevar's intrusions, which they too choose by hand."""

from typing import Any

SETTINGS: dict[str, dict[str, Any]] = {
    "tone": {"image": "csm"},
    "siren": {"image": "csm"},
    "ring": {"image": "csm", "window": 0.004, "emphasis": 12.0, "map_range": 15.0},
    "white noise": {"image": "csm", "emphasis": 0.0, "map_range": 16.0},
    "syllables": {"image": "cam", "map_range": 4.0, "second_coupling": 1.5, "second_selectivity": 8.0, "groups": 6},
}
