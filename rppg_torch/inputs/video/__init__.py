"""Decode and write video files, and read folders of frames."""
