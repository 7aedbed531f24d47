"""Values on their way into and out of Hydra's configs."""
