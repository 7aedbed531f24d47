"""The auditory stages, trained end to end."""

from sepnet.models.masknet.model import MaskNet

__all__ = ["MaskNet"]
