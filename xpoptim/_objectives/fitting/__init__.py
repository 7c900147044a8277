"""Sums of squared residuals, their Gauss-Newton factor, and the parameters' covariance."""
