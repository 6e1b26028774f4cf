"""Find faces in one frame, and decide when to look for them."""
