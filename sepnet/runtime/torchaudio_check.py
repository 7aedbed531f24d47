"""Import torchaudio only when it is needed, and explain the usual reason why that fails."""

from importlib.metadata import version
from types import ModuleType

from sepnet.validation.errors import SepnetError


def import_torchaudio() -> ModuleType:
    try:
        import torchaudio
    except (ImportError, OSError, RuntimeError) as error:
        raise SepnetError(
            f"torchaudio does not load beside torch {version('torch')} ({str(error).splitlines()[0][:80]}); their "
            "builds must match, so install both from one index: pip install --force-reinstall torch torchaudio"
        ) from error
    return torchaudio
