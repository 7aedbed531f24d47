"""Score a segmenter's boundaries against the label file beside each recording."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning import Trainer
from matplotlib.figure import Figure
from omegaconf import DictConfig

from sepnet.data.audio import find_audio, open_audio
from sepnet.data.corpora.from_config import data_root, named_sources
from sepnet.data.corpora.labelled import with_labels
from sepnet.data.files import RESULTS_VERSION, write_csv, write_json
from sepnet.data.labels.boundaries import read_boundaries
from sepnet.data.labels.columns import LabelSettings
from sepnet.evaluation.scorer import Scorer
from sepnet.inference.segmenting import segment_blocks, segment_file
from sepnet.metrics import boundary_scores, summarise
from sepnet.models import OnsetSegmenter
from sepnet.report import board
from sepnet.report.figures import save_figure, segments_figure
from sepnet.report.page import Page, best_median_worst
from sepnet.report.tables import summary_rows, table
from sepnet.validation.errors import require_positive

METRONOME = 0.08  # seconds between the ticks of a baseline that never listens


def metronome(duration: float) -> list[float]:
    return [METRONOME * tick for tick in range(1, int(duration / METRONOME) + 1)]


def evaluate_segmenter(config: DictConfig, model: OnsetSegmenter, trainer: Trainer) -> dict[str, Any] | None:
    require_positive(tolerance=config.tolerance)
    settings = LabelSettings(**config.get("labels", {}))
    root = data_root(config.data)
    recordings = [file for name in named_sources(config.data) or [""] for file in find_audio(root / name)]
    pairs = with_labels(root, recordings, settings)

    def score(index: int) -> dict[str, Any]:
        path, labels = pairs[index]
        with open_audio(path) as file:
            reference = read_boundaries(labels, file.sample_rate, file.length / file.sample_rate, settings)
            result = segment_blocks(model, file.blocks(), file.sample_rate, file.length)
        return {
            "model": boundary_scores(result.times, reference, config.tolerance),
            "metronome": boundary_scores(metronome(result.duration), reference, config.tolerance),
            "counts": {"found": len(result.times), "labelled": len(reference)},
        }

    scorer = Scorer(model, score, len(pairs), (path for pair in pairs for path in pair), config)
    results = scorer.results(trainer)
    if results is None:
        return None

    output = Path(config.output)
    ours, baseline = (
        {name: summarise([result[system][name] for result in results]) for name in results[0][system]}
        for system in ("model", "metronome")
    )
    summary = {
        "format_version": RESULTS_VERSION,
        "weights": model.weights_used,
        "recordings": len(pairs),
        "unlabelled": len(recordings) - len(pairs),
        "metrics": ours,
        "baselines": {"metronome": baseline},
    }
    rows = [{"file": str(path), **r["model"], **r["counts"]} for (path, _), r in zip(pairs, results, strict=True)]
    write_csv(output / "scores.csv", rows)
    write_json(output / "summary.json", summary)

    @functools.cache
    def picture(index: int) -> Figure:
        return segments_figure(segment_file(model, pairs[index][0]))

    with board.open_board(output) as writer:
        board.add_results(writer, scorer.resolved, ours)
        for index in range(len(pairs))[: config.examples]:
            writer.add_figure(f"recording_{index}/onsets", picture(index))
    overview = summary_rows({"model": ours, "metronome": baseline})
    _report(rows, overview, picture, output).write(output)
    scorer.journal.discard()
    if config.progress:
        print(f"{table(overview)}\n\nListen at {output / 'report.html'}")
    return summary


def _report(
    rows: list[dict[str, Any]], overview: list[dict[str, Any]], picture: Callable[[int], Figure], output: Path
) -> Page:
    page = Page(f"Boundaries of {len(rows)} recordings")
    page.table(overview)
    for stale in ("best", "median", "worst"):
        (output / f"{stale}.png").unlink(missing_ok=True)
    for index, case in best_median_worst([row["f_measure"] for row in rows]).items():
        save_figure(picture(index), output / f"{case.lower()}.png")
        page.heading(case)
        page.table([rows[index]])
        page.files(output, {"recording": Path(rows[index]["file"])}, output / f"{case.lower()}.png")
    return page
