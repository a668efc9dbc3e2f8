"""From terms to a design, from relationships to operators, from both to the equations."""
