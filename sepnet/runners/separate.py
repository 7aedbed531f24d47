"""`sepnet separate`."""

from pathlib import Path

from omegaconf import DictConfig
from tqdm import tqdm

from sepnet.data.anchors import Anchor
from sepnet.data.audio import find_audio, read_audio, write_audio
from sepnet.data.files import write_json
from sepnet.errors import require
from sepnet.models import Separator
from sepnet.report.figures import Example, masks_figure, save_figure
from sepnet.runners.datasets import as_list
from sepnet.runners.examples import mask_views, source_names
from sepnet.runners.inference import separate_piece
from sepnet.runners.setup import pick_device, ready_model, record_config


def run(config: DictConfig) -> None:
    files = [file for path in as_list(config.inputs) for file in find_audio(Path(str(path)))]
    require(files, "no audio to separate: name files or folders")
    model = ready_model(config).to(pick_device(config.device))
    assert isinstance(model, Separator)
    anchor = Anchor.read(str(config.anchor), config.anchor_rate) if config.anchor else None
    record_config(config, model)
    for file in tqdm(files, unit="file", disable=not config.progress):
        separate_file(model, file, Path(config.output) / file.stem, anchor)


def separate_file(model: Separator, file: Path, folder: Path, anchor: Anchor | None = None) -> None:
    audio, rate = read_audio(file)
    cues = {"anchor": anchor.aligned(audio.shape[-1], rate)} if anchor else {}
    result = separate_piece(model, audio, rate, **cues)
    entries = []
    for index, source in enumerate(result.sources[0]):
        write_audio(folder / f"source_{index + 1}.wav", source, rate)
        label = {"label": model.labels[index]} if index < len(model.labels) else {}
        attributes = {name: float(values[0, index]) for name, values in result.attributes.items()}
        entries.append({"file": f"source_{index + 1}.wav", **label, **attributes})
    masks = mask_views(model, result, source_names(model.labels, len(entries)))
    save_figure(masks_figure(Example(audio, rate, {}, masks)), folder / "masks.png")
    score = None if result.score is None else float(result.score[0])
    write_json(
        folder / "result.json", {"format_version": 1, "input": str(file), "score": score, "sources": entries}
    )
