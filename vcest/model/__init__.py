"""The mixed model y = Xb + Zu + e: its terms, residuals and covariance structures."""
