"""One Lightning module for each way of learning, with the trainer and its ranks."""
