"""Judging an evaluation: by the LR method, and against the previous evaluation."""
