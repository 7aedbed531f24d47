"""The factorial HMM's training and search against their peers."""

import copy
from collections.abc import Iterator

import torch
from torch import Tensor

from experiments.benchmarks.timing import device, ratio, seconds
from sepnet.data.audio import read_audio
from sepnet.frontend.level import downmix
from testbed.bench import Bench, Row, changed, gain, trained
from testbed.peers import Exhaustive


def em(bench: Bench) -> Iterator[Row]:
    from hmmlearn.hmm import GaussianHMM

    model = trained(bench).to(device())
    files = bench.scenes.speakers("bdl")["bdl"][:3]
    recordings: list[Tensor] = [model.features(downmix(read_audio(file)[0][None].to(device())))[0] for file in files]
    chain, states = model.first, torch.arange(model.first.states, device=device())

    def ours() -> None:
        statistics = chain.expect(recordings, [model.features.power(r) for r in recordings], candidates=8)
        copy.deepcopy(chain).maximise(statistics, transitions=True)

    # `scaling` is the faster of hmmlearn's two forms.
    peer = GaussianHMM(chain.states, "spherical", n_iter=1, init_params="", implementation="scaling")
    peer.startprob_ = (chain.prior.double() / chain.prior.double().sum()).cpu().numpy()
    peer.transmat_ = chain.log_transitions(states, states).double().softmax(1).cpu().numpy()
    peer.means_ = chain.means.double().cpu().numpy()
    peer.covars_ = chain.variance[:1].expand(chain.states).cpu().numpy()
    frames, lengths = torch.cat(recordings).double().cpu().numpy(), [len(r) for r in recordings]
    try:
        theirs = seconds(lambda: copy.deepcopy(peer).fit(frames, lengths), 1, warm_up=False)
    except ValueError:  # its scaled form underflows on many features
        peer.implementation = "log"
        theirs = seconds(lambda: copy.deepcopy(peer).fit(frames, lengths), 1, warm_up=False)
    yield ratio(
        f"EM pass, 1,024 states, {len(frames)} frames", seconds(ours), f"hmmlearn ({peer.implementation})", theirs
    )


def search(bench: Bench) -> Iterator[Row]:
    """The time is that of decoding the first mixture, and the loss is the mean SI-SDRi over all of them."""
    model, mixtures = trained(bench).to(device()), bench.scenes.known_pair("bdl", "slt", count=12)
    exhaustive = changed(model, Exhaustive).to(device())
    observed = model.features(downmix(mixtures[0].audio[None].to(device())))
    gains = model.estimate_gains(observed)
    ours = seconds(lambda: model.decode(observed, gains))
    theirs = seconds(lambda: exhaustive.decode(observed, gains), 1, warm_up=False)
    row = ratio(f"decoding, 1,024 states, {observed.shape[1]} frames", ours, "all pairs in PyTorch", theirs)
    lost = gain(exhaustive, mixtures)["mean"] - gain(model, mixtures)["mean"]
    yield row | {"agreement": f"{lost:.2f} dB less SI-SDRi over {len(mixtures)} mixtures"}
