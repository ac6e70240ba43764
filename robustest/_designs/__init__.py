"""One module per method: a model and its uncertainty go in, an estimator comes out."""
