"""What is kept on disk between runs: each recording's traces and reference, and what networks made of it."""
