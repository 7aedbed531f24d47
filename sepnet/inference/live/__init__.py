"""Separate sound as it comes: a window slides over it, and the newest stretch of each window is given out."""
