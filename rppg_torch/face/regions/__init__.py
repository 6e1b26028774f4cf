"""Regions that are measured in place of a detected face: a user's own, and patches of bare skin."""
