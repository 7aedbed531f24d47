"""Find recordings in the layouts in which corpora come."""
