"""Data loaders whose workers get their dataset as plain bytes."""

import pickle
from typing import Any

from torch.utils.data import DataLoader, Dataset


class _ByValue(Dataset):
    """On its way to a spawned worker, each tensor of a dataset would else take an open file, and there may be
    thousands."""

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: int) -> Any:
        return self.dataset[index]

    def __getstate__(self) -> bytes:
        return pickle.dumps(self.dataset)

    def __setstate__(self, state: bytes) -> None:
        self.dataset = pickle.loads(state)


def loader(batches: Any, workers: int, **options: Any) -> DataLoader:
    """For a dataset whose items are whole batches."""
    return DataLoader(_ByValue(batches), batch_size=None, num_workers=workers, **options)
