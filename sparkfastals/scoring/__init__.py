"""All that uses a model: predictions, errors, recommendations, folding in and completing."""
