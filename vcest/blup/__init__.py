"""Solutions at given (co)variances."""
