"""The commands that show the prepared inputs: renumber and makeG."""
