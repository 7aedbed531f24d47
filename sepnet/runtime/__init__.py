"""Working with PyTorch's own machinery: the compiler, autocast and torchaudio."""
