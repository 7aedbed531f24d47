"""`sepnet score`."""

import logging
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from sepnet.data.corpora.pairing import pair_up
from sepnet.evaluation.given_estimates import Given, score_given
from sepnet.evaluation.results import chosen_metrics, write_results
from sepnet.report.figures import Example
from sepnet.runtime.progress import progress_bar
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
        for index, pair in enumerate(progress_bar(pairs, unit="mixture", shown=config.progress))
    ]

    def example(index: int, insides: bool) -> Example | None:
        return Given.read(pairs[index]).example() if any(row["estimate"] for row in results[index]) else None

    summary = write_results(str(estimates), results, example, config, resolved)
    unscored = [row for rows in results for row in rows if not row["estimate"]]
    noted = [own[0] for rows in results if (own := [row for row in rows if row["notes"]])]
    if strays:
        _LOG.warning("sepnet: %d estimates have no references, such as %s", len(strays), strays[0])
    if noted:
        _LOG.warning(
            "sepnet: %d of %d mixtures have notes in scores.csv, such as: %s", len(noted), len(pairs), noted[0]["notes"]
        )
    sources = sum(map(len, results))
    for row in unscored[:1]:
        reason = row["model"]["reasons"][metrics[0]]
        require(len(unscored) < sources, f"no mixture could be scored; for {row['file']}, {reason}")
        _LOG.warning("sepnet: %d of %d sources are not scored; for %s, %s", len(unscored), sources, row["file"], reason)
    return summary
