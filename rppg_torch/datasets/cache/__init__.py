"""What is kept on disk between runs: each recording's traces and reference."""
