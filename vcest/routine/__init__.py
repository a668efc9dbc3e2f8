"""What surrounds an evaluation: checking it beforehand, and judging it afterwards."""
