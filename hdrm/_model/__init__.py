"""The linear model, fitted at every measurement."""
