"""The pulse as a train of single beats, each with its own time and height."""
