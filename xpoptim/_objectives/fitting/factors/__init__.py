"""The linear model of a fit's residuals, in forms that suit the shape of its Jacobian."""
