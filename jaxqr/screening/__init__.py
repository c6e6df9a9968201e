"""Safe rules: bounds on |X_jᵀθ*| that prove a coefficient is zero."""
