"""Follow a face or a region from frame to frame."""
