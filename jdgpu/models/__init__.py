"""Jump laws, volatilities, the model, the market, and model files."""
