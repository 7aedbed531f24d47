"""From masked sources to multichannel filters, which can cancel a source where a mask can only turn it down."""

from sepnet.frontend.spatial.refinement import SpatialFilter

__all__ = ["SpatialFilter"]
