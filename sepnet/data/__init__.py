"""Audio files, corpora, mixtures and synthetic sound."""
