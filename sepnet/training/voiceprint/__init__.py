"""Train the voiceprint network, with a pretrained speaker encoder for a teacher."""
