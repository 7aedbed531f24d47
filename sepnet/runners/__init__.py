"""Everything that joins models to files, configs and Lightning."""
