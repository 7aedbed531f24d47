"""From the `data` config to recordings."""

from pathlib import Path

from omegaconf import DictConfig

from sepnet.config.values import as_list
from sepnet.data.audio import find_audio
from sepnet.data.audio.decoding import stated_length
from sepnet.data.corpora.download import download
from sepnet.data.corpora.layouts import Corpus, read_corpus
from sepnet.data.corpora.premixed import Premixed, find_premixed
from sepnet.validation.errors import require, require_count

_HEADER_BYTES = 4096  # a larger file with no length was written to a pipe


def data_root(data: DictConfig) -> Path:
    require(data.root, "no data: pass --data FOLDER, or set SEPNET_DATA")
    if data.download:
        download(data.download, Path(str(data.root)), named_sources(data) or ["bdl", "slt"])
    return Path(str(data.root))


def named_sources(data: DictConfig) -> list[str] | None:
    return [str(name) for name in as_list(data.sources)] or None


def premixed_set(data: DictConfig, split: str) -> list[Premixed]:
    return find_premixed(data_root(data), split, data.mix, [str(name) for name in as_list(data.get("subset"))])


def training_corpus(data: DictConfig) -> Corpus:
    if premixed := premixed_set(data, "train"):
        # Training mixes afresh, so only the sources are of use; each is its own talker.
        return {str(file): [file] for mixture in premixed for file in mixture.sources}
    return read_corpus(data_root(data), "train", named_sources(data))


def noise_files(data: DictConfig) -> list[Path]:
    return _audio_under(data.noise)


def room_files(data: DictConfig) -> list[Path]:
    return with_samples(_audio_under(data.get("rooms")))


def with_samples(files: list[Path]) -> list[Path]:
    """Refuse the empty ones now, by their headers, since training may first draw one after hours."""
    empty = [file for file in files if _is_empty(file)]
    require(not empty, f"{len(empty)} files hold no samples: {', '.join(map(str, empty[:5]))}")
    return files


def _is_empty(path: Path) -> bool:
    size = path.stat().st_size
    return not size or (size < _HEADER_BYTES and stated_length(path) == 0)


def _audio_under(setting: object) -> list[Path]:
    files = [file for path in as_list(setting) for file in find_audio(Path(str(path)))]
    require(files or not setting, f"{setting}: holds no audio")
    return files


def talker_count(data: DictConfig) -> int:
    count = data.talkers if data.talkers is not None else 1 if data.noise else 2
    require_count(1, **{"data.talkers": count})
    return count


def talker_pools(corpus: Corpus, talkers: int) -> list[Corpus]:
    """Who may be each talker of a mixture: the sources in their order if there are just enough, else anyone."""
    return [{name: files} for name, files in corpus.items()] if len(corpus) == talkers else [corpus] * talkers
