"""Ways to evaluate a model at given (co)variances, and the choice among them."""
