"""What a dynamic factor model says: responses, forecasts, and readings not taken."""
