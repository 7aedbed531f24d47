"""`sepnet score`."""

import logging
from pathlib import Path
from typing import Any

from omegaconf import DictConfig
from tqdm import tqdm

from sepnet.data.corpora.pairing import pair_up
from sepnet.evaluation.given_estimates import Given, score_given
from sepnet.evaluation.results import chosen_metrics, write_results
from sepnet.report.figures import Example
from sepnet.store.run_config import record_config
from sepnet.validation.errors import require

_LOG = logging.getLogger("sepnet")


def run(config: DictConfig) -> dict[str, Any]:
    """Score `config.estimates` against `config.references`, write what `evaluate` writes, and return the summary."""
    require(config.estimates and config.references, "name the folder of estimates, and then that of references")
    estimates, references = Path(str(config.estimates)), Path(str(config.references))
    mixtures, metrics = Path(str(config.mixtures)) if config.mixtures else None, chosen_metrics(config)
    pairs, strays = pair_up(estimates, references, mixtures, (config.layout.estimates, config.layout.references))
    resolved = record_config(config)
    results = [
        [{"index": index, **row} for row in score_given(pair, metrics)]
        for index, pair in enumerate(tqdm(pairs, unit="mixture", disable=not config.progress))
    ]

    def example(index: int, insides: bool) -> Example | None:
        return Given.read(pairs[index]).example() if results[index][0]["estimate"] else None

    summary = write_results(str(estimates), results, example, config, resolved)
    unscored = [rows[0] for rows in results if not rows[0]["estimate"]]
    noted = [rows[0] for rows in results if rows[0]["notes"]]
    if strays:
        _LOG.warning("sepnet: %d estimates have no references, such as %s", len(strays), strays[0])
    if noted:
        _LOG.warning(
            "sepnet: %d of %d mixtures have notes in scores.csv, such as: %s", len(noted), len(pairs), noted[0]["notes"]
        )
    for row in unscored[:1]:
        reason = row["model"]["reasons"][metrics[0]]
        require(len(unscored) < len(pairs), f"no mixture could be scored; for {row['file']}, {reason}")
        _LOG.warning(
            "sepnet: %d of %d mixtures are not scored; for %s, %s", len(unscored), len(pairs), row["file"], reason
        )
    return summary
