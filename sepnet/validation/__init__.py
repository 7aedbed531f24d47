"""What a user may pass, and the error for what they may not."""
