"""Read what a contact sensor recorded, find its beats, and judge where it can be trusted."""
