"""Count what a model asks of a GPU, with no GPU: fake CUDA tensors take the path that real ones would."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from importlib.util import find_spec
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor, nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import sepnet

# Each model, its settings, and the answer to every yes-or-no question about its fake values.
MODELS: dict[str, tuple[str, dict[str, Any], bool]] = {
    "coherence": ("coherence", {}, False),
    "coherence_untrained": ("coherence_untrained", {}, False),
    "coherence_paper": ("coherence_paper", {}, False),
    "fhmm": ("fhmm", {}, True),
    "fhmm_paper": ("fhmm_paper", {}, True),
    "oscillator, CAM": ("oscillator", {"image": "cam"}, True),
    "oscillator, CSM": ("oscillator", {"image": "csm"}, True),
    "oscillator_learned": ("oscillator_learned", {}, True),
    "oscillator_paper": ("oscillator_paper", {}, True),
    "binaural": ("binaural", {}, True),
    "masknet": ("masknet", {}, True),
    "onsets": ("onsets", {}, True),
    "onsets_speech": ("onsets_speech", {}, True),
}
_READS = (torch.ops.aten._local_scalar_dense.default, torch.ops.aten.is_nonzero.default)


def can_pretend() -> bool:
    """Older PyTorch, and a build with no CUDA, cannot index a fake CUDA tensor."""
    try:
        with FakeTensorMode():
            torch.empty(2, 2, device="cuda")[:, None]
    except (RuntimeError, AssertionError):
        return False
    return find_spec("triton") is not None


def on_fake_gpu(model: nn.Module, mode: FakeTensorMode) -> Any:
    for module in model.modules():
        for store in (module._buffers, module._parameters):
            for name, value in store.items():
                if value is not None:  # as the bias of a layer without one is
                    with mode:
                        store[name] = torch.empty(value.shape, dtype=value.dtype, device="cuda")  # type: ignore[assignment]
    return model


class Answers(TorchDispatchMode):
    """Counts launches and reads. Fake tensors hold no values, so this answers each read, and so picks the branch."""

    def __init__(self, truth: bool | None) -> None:
        super().__init__()
        self.truth, self.counts = truth, Counter[str]()

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in _READS:
            assert self.truth is not None, "a value was read back to the host"
            self.counts["reads"] += 1
            return self.truth if args[0].dtype == torch.bool else 1e-4 if args[0].is_floating_point() else 2
        result = function(*args, **(kwargs or {}))
        first = result[0] if isinstance(result, list | tuple) and result else result
        self.counts["launches"] += isinstance(first, Tensor) and first.is_cuda and not function.is_view
        return result


@contextmanager
def pretend_gpu(on_launch: Callable[[Any, tuple, dict], None]) -> Iterator[None]:
    """Within the block a Triton kernel does nothing but call `on_launch(kernel, arguments, constants)`."""
    import triton

    def run(kernel: Any, *arguments: Any, grid: Any, warmup: bool, **constants: Any) -> None:
        on_launch(kernel, arguments, constants)

    with patch.object(triton.JITFunction, "run", run), patch("torch.cuda.device", lambda device: nullcontext()):
        yield


def run_on_pretend_gpu(
    name: str, batch: int, seconds: float, on_launch: Callable[..., None] | None = None
) -> Counter[str]:
    """The `launches` and host `reads` of one of `MODELS`, for a batch of that size and length."""
    config, settings, truth = MODELS[name]
    model, mode, answers = sepnet.create(config, **settings), FakeTensorMode(), Answers(truth)
    model.labels = ["a", "b"]  # so that binaural names its sources

    def launched(*launch: Any) -> None:
        answers.counts["launches"] += 1
        if on_launch:
            on_launch(*launch)

    def as_list(tensor: Tensor) -> list:
        answers.counts["reads"] += 1
        return [name != "oscillator, CSM"] * len(tensor)

    on_fake_gpu(model, mode)
    with mode, answers, pretend_gpu(launched), patch("torch._subclasses.FakeTensor.tolist", as_list), torch.no_grad():
        sound = torch.empty(batch, 2, round(seconds * model.sample_rate), device="cuda")
        result = model.feed(sound, last=True)[0].onsets if "onsets" in config else model.estimate(sound)
    assert result.is_cuda
    return answers.counts
