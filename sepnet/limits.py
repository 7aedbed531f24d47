"""Limits well above real use. Past them, sepnet refuses before it allocates."""

from sepnet.errors import require

SAMPLE_RATES = (1000, 768_000)  # Hz
CHANNELS = 64
DURATION = 24 * 3600  # seconds, for work in chunks
WHOLE_SAMPLES = 1 << 29  # of a file that is held in memory, over all its channels
ONE_CALL = 300  # seconds in one call of a separator's forward
MODEL_SIZES = {
    "states": 65536,
    "candidates": 8192,
    "streams": 16,
    "sources": 16,
    "channels": 2048,
    "bins": 1024,
    "neurons": 4096,
    "fft_size": 1 << 16,
    "stack": 16,
    "width": 4096,
    "blocks": 256,
    "sample_rate": SAMPLE_RATES[1],
    "window": 2.0,
    "hop": 1.0,
}


def check_audio(name: object, samples: int, channels: int, sample_rate: int) -> None:
    low, high = SAMPLE_RATES
    require(low <= sample_rate <= high, f"{name}: its rate of {sample_rate} Hz is outside {low} to {high} Hz")
    require(channels <= CHANNELS, f"{name}: has {channels} channels, and the limit is {CHANNELS}")
    require(samples <= DURATION * sample_rate, f"{name}: lasts over the limit of {DURATION // 3600} hours; split it")


def check_settings(settings: dict) -> None:
    for name in settings.keys() & MODEL_SIZES.keys():
        value = settings[name]
        for size in value if isinstance(value, list | tuple) else [value]:
            is_over = isinstance(size, int | float) and size > MODEL_SIZES[name]
            require(not is_over, f"{name}={value} is over the limit of {MODEL_SIZES[name]}")
