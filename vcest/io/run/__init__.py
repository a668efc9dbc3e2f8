"""What a run leaves on disk: its results folder, summary and checkpoints."""
