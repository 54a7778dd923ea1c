"""Several variables at once: loglinear models, principal components, and the agreement of items or raters."""
