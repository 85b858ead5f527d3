"""What every ADMM here shares: y-updates, penalty rules, acceleration and residuals."""
