"""Figures, tables and TensorBoard summaries."""
