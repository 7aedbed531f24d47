"""Limits well above real use. Past them, sepnet refuses before it allocates."""

from sepnet.validation.errors import require

SAMPLE_RATES = (1000, 768_000)  # Hz
CHANNELS = 64
DURATION = 24 * 3600  # seconds, for work in chunks
WHOLE_SAMPLES = 1 << 29  # of a file that is held in memory, over all its channels
ONE_CALL = 300  # seconds in one call of a separator's forward

# Each stage or model checks the sizes that it allocates by.
BANDS = 1 << 14  # of a filter bank, a map or a layer whose weights join every pair
FFT_SIZE = 1 << 22  # samples in a frame
DENSE_BINS = (1 << 15) + 1  # of a spectrum whose every bin meets every other bin, or every state
STREAMS = 16
STATES, CANDIDATES, STACK = 1 << 16, 8192, 16
WIDTH, BLOCKS = 4096, 256


def check_audio(name: object, samples: int, channels: int, sample_rate: int) -> None:
    low, high = SAMPLE_RATES
    require(low <= sample_rate <= high, f"{name}: its rate of {sample_rate} Hz is outside {low} to {high} Hz")
    require(channels, f"{name}: has no channels")
    require(channels <= CHANNELS, f"{name}: has {channels} channels, and the limit is {CHANNELS}")
    require(samples <= DURATION * sample_rate, f"{name}: lasts over the limit of {DURATION // 3600} hours; split it")


def at_most(limit: float, **sizes: float) -> None:
    for name, size in sizes.items():
        require(size <= limit, f"{name}={size} is over the limit of {limit:g}")
